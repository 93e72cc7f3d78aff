"""Test and measure this machine's GPU, and write gpu-report.json and gpu-report.md in a folder."""

import argparse
import datetime
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from bench.report import page, running
from bench.report.running import Outcome, Step
from bench.report.steps import TOTAL_SECONDS, steps

ROOT = Path(__file__).parents[2]

_REHEARSAL_PATIENCE = 5
"""A rehearsal has this many times as long, since it runs on two cores and compiles the soft GPU."""


def run_all(
    plan: list[Step],
    report: dict[str, Any],
    out: Path,
    folder: Path,
    environment: dict[str, str],
    seconds: float,
) -> bool:
    """Run the steps in `folder`, save the report after each, and tell whether all went well."""
    deadline = time.monotonic() + seconds
    waiting = Outcome("not run")._asdict()
    report["steps"] = [{"step": step.name, "about": step.about, **waiting} for step in plan]
    page.save(report, out)
    for step, entry in zip(plan, report["steps"], strict=True):
        if (limit := min(step.limit, deadline - time.monotonic())) <= 0:
            break
        found = running.run(step, limit, folder, environment)
        entry.update(found._asdict())
        if report["rehearsal"]:
            entry["seconds"] = None
        if step.name == "card" and found.rows:
            report.update(entry["rows"].pop())
        page.save(report, out)
        print(f"{step.name}: {found.outcome}", flush=True)
    return all(entry["outcome"] in ("passed", "skipped") for entry in report["steps"])


def _commit() -> str:
    try:
        command = ["git", "describe", "--always", "--dirty", "--exclude=*"]
        return subprocess.check_output(command, cwd=ROOT, text=True, stderr=subprocess.PIPE).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown; outside a git checkout, pass COMMIT= to make"


def _copy_checkout(folder: Path) -> None:
    """The kernels are built into this copy, and the checkout stays as it is."""
    leave = shutil.ignore_patterns("__pycache__", "*.so", "results")
    for name in "mvee_gpu", "kernels", "bench", "tests":
        shutil.copytree(ROOT / name, folder / name, ignore=leave)
    for name in "CMakeLists.txt", "pyproject.toml":
        shutil.copy(ROOT / name, folder)


def _environment(folder: Path, *, rehearsal: bool) -> dict[str, str]:
    paths = [folder] + [folder / "bench" / "report" / "node"] * rehearsal
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([*map(str, paths), os.environ.get("PYTHONPATH", "")]),
        "PYTHONUNBUFFERED": "1",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # or JAX takes three quarters of the memory
    }
    return environment | ({"MVEE_GPU_THREADS": "16"} if rehearsal else {})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--commit", help="the commit to name, where git cannot tell")
    parser.add_argument("--rehearsal", action="store_true", help="use the soft GPU, at small sizes")
    arguments = parser.parse_args()
    rehearsal = arguments.rehearsal
    try:
        arguments.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"the report cannot be written there: {error}")
    report = {
        "rehearsal": rehearsal,
        "card": "unknown",
        "driver": "unknown",
        "commit": arguments.commit or _commit(),
        "date": datetime.date.today().isoformat(),
    }
    patience = _REHEARSAL_PATIENCE if rehearsal else 1
    plan = [step._replace(limit=patience * step.limit) for step in steps(rehearsal=rehearsal)]
    with tempfile.TemporaryDirectory(prefix="gpu-report-", ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch, "checkout")
        _copy_checkout(folder)
        environment = _environment(folder, rehearsal=rehearsal)
        passed = run_all(plan, report, arguments.out, folder, environment, patience * TOTAL_SECONDS)
    print(f"The {'rehearsal' if rehearsal else 'report'} is in {arguments.out / 'gpu-report.md'}.")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
