"""Running one step, so that neither its failure nor a hang ends the report."""

import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bench.report.page import Row

_LOG_CHARACTERS = 6000


class Step(NamedTuple):
    name: str
    about: str
    limit: float
    """In seconds."""
    commands: Sequence[Sequence[str]]
    rows: Callable[[str], list[Row]] = lambda printed: []
    """Reads what the commands printed, even if they were cut short."""


class Outcome(NamedTuple):
    outcome: str
    seconds: float | None = None
    rows: Sequence[Row] = ()
    log: str = ""
    """The end of what a step printed, unless it passed."""


def run(step: Step, limit: float, folder: Path, environment: dict[str, str]) -> Outcome:
    began, outcome = time.monotonic(), "passed"
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as output:
        for command in step.commands:
            try:
                process = subprocess.Popen(
                    command,
                    cwd=folder,
                    env=environment,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=subprocess.STDOUT,
                    start_new_session=True,
                )
            except OSError as error:
                return Outcome("failed", log=str(error))
            if (outcome := _wait(process, began + limit - time.monotonic())) != "passed":
                break
        output.seek(0)
        printed = output.read()
    rows = step.rows(printed)
    if outcome == "passed" and any(row.get("failed") for row in rows):
        outcome = "failed"
    log = "" if outcome == "passed" else printed[-_LOG_CHARACTERS:].strip()
    if outcome == "passed" and rows and rows[0].get("passed") == 0:
        outcome = "skipped"
    return Outcome(outcome, time.monotonic() - began, rows, log)


def _wait(process: subprocess.Popen[bytes], seconds: float) -> str:
    try:
        return "failed" if process.wait(seconds) else "passed"
    except subprocess.TimeoutExpired:
        return "ran out of time"
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # its workers too
        with suppress(subprocess.TimeoutExpired):  # a process that is stuck in a driver never ends
            process.wait(1)
