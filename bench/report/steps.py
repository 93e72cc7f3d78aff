"""The steps of the report, most valuable first."""

import json
import os
import re
import shutil
import sys
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

from bench.report.page import Row
from bench.report.running import Step

TOTAL_SECONDS = 465
"""The limits of all the steps but the last add up to less, so each gets its turn."""

_MOST_WORKERS = 8
"""Each worker of pytest opens a context on the GPU, of some hundreds of MB."""

_NEIGHBOURS = "pytorch or jax"


def steps(*, rehearsal: bool) -> list[Step]:
    soft = ["-m", "tests.softgpu"] * rehearsal

    def table(name: str, limit: float, about: str) -> Step:
        arguments = ["--only", name, "--json"] + ["--rehearsal"] * rehearsal
        command = [sys.executable, *soft, "-m", "bench.gpu", *arguments]
        return Step(name, about, limit, [command], json_rows)

    def tests(name: str, limit: float, about: str, chosen: str, workers: int) -> Step:
        where = ["-m", "gpu and not slow"] if rehearsal else ["-m", "gpu", "--gpu"]
        arguments = ["-v", "--tb=short", "-n", str(workers), "-k", chosen, *where]
        command = [sys.executable, "-m", "pytest", "tests/backends/cuda", *arguments]
        return Step(name, about, limit, [command], rows_of_tests)

    card = [sys.executable, *soft, "-m", "bench.report.card"]
    workers = min(len(os.sched_getaffinity(0)), _MOST_WORKERS)
    return [
        Step("card", "The first GPU.", 15, [card], json_rows),
        Step("build", "Compiling the kernels for the CPU.", 60, _build()),
        table("doctor", 50, "`mvee-gpu doctor` compares each kernel with NumPy."),
        table("proofs", 70, "Each job runs from the device and from the host, and is proved."),
        table("scan", 30, "Each kernel is timed alone. The host's time is the rest of the call."),
        table("jobs", 90, "Whole jobs, warm, beside this machine's CPU on all its threads."),
        table("rates", 20, 'What `backend="auto"` assumes, and what this machine does.'),
        table("strategies", 25, "The paper's strategies, each proved, beside the CPU."),
        *[table("work", 60, "The instructions of all warps, and of the longest ones.")] * rehearsal,
        tests("neighbours", 40, "Arrays of PyTorch and JAX.", _NEIGHBOURS, 0),
        tests("tests", TOTAL_SECONDS, "The other tests on a GPU.", f"not ({_NEIGHBOURS})", workers),
    ]


def _build() -> list[list[str]]:
    """If this fails, the steps that time the CPU refuse to run. A node may lack make."""
    nanobind = find_spec("nanobind")
    settings = {"CMAKE_BUILD_TYPE": "Release", "Python_EXECUTABLE": sys.executable}
    if nanobind and nanobind.origin:
        settings["nanobind_DIR"] = str(Path(nanobind.origin).with_name("cmake"))
    options = [f"-D{name}={value}" for name, value in settings.items()]
    return [
        ["cmake", "-B", "build", *options, *["-GNinja"] * (shutil.which("make") is None)],
        ["cmake", "--build", "build", "--parallel"],
        ["cmake", "--install", "build", "--prefix", "."],
    ]


def json_rows(printed: str) -> list[Row]:
    return [json.loads(line) for line in re.findall(r'^\{".*\}$', printed, re.MULTILINE)]


def rows_of_tests(printed: str) -> list[Row]:
    """Count the verdicts of `pytest -v`, which come before a test's name or, unshared, after it."""
    verdict = "(PASSED|FAILED|ERROR|SKIPPED)"
    found = [each[::-1] for each in re.findall(rf"%\] {verdict} (tests/.*)", printed)]
    found += re.findall(rf"^(tests/.*?) {verdict}\b", printed, re.MULTILINE)
    counts = Counter(verdict for _, verdict in found)
    failures = [name.strip() for name, verdict in found if verdict in ("FAILED", "ERROR")]
    total = {"passed": counts["PASSED"], "failed": len(failures), "skipped": counts["SKIPPED"]}
    return [total, *({"failed": name} for name in failures)]
