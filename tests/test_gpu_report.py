"""The driver of `make gpu-report`. `make check` rehearses the steps themselves."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from bench.report import steps
from bench.report.__main__ import run_all
from bench.report.running import Step

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the report is for Linux")


def step(name, code, limit=60):
    return Step(name, "About it.", limit, [[sys.executable, "-u", "-c", code]], steps.json_rows)


def report_of(plan, folder, seconds=600, rehearsal=False):
    head = {"rehearsal": rehearsal, "card": "?", "driver": "?", "commit": "abc1234", "date": "now"}
    passed = run_all(plan, head, folder, folder, dict(os.environ), seconds)
    page = (folder / "gpu-report.md").read_text()
    return passed, json.loads((folder / "gpu-report.json").read_text()), page


def test_steps_that_fail_or_hang_are_recorded_and_the_rest_go_on(tmp_path):
    plan = [
        step("card", """print('{"card": "Model 9", "driver": "580.1"}')"""),
        step("hangs", """print('{"d": 3}'); import time; time.sleep(600)""", limit=2),
        step("crashes", "print('last words'); import os; os.abort()"),
        step("has a bad row", """print('{"failed": "a | b"}')"""),
        Step("lacks its program", "", 60, [["no-such-program"]]),
        step("tests nothing", """print('{"passed": 0, "failed": 0, "skipped": 6}')"""),
        step("sees the report so far", "assert 'last words' in open('gpu-report.md').read()"),
    ]
    passed, report, page = report_of(plan, tmp_path)
    outcomes = [each["outcome"] for each in report["steps"]]
    assert outcomes == ["passed", "ran out of time", *["failed"] * 3, "skipped", "passed"]
    assert not passed
    assert report["steps"][1]["rows"] == [{"d": 3}]
    assert "| Model 9 | 580.1 | abc1234 |" in page
    assert "rehearsal" not in page


def test_the_whole_report_has_a_deadline(tmp_path):
    plan = [step("hangs", "import time; time.sleep(600)"), step("late", "")]
    report = report_of(plan, tmp_path, seconds=0.2)[1]
    assert [each["outcome"] for each in report["steps"]] == ["ran out of time", "not run"]


def test_every_step_gets_its_turn_within_eight_minutes():
    *limits, _ = (each.limit for each in steps.steps(rehearsal=False))
    assert sum(limits) + 60 <= steps.TOTAL_SECONDS <= 470


def test_a_rehearsal_says_so_and_has_no_times(tmp_path):
    passed, report, page = report_of([step("easy", "")], tmp_path, rehearsal=True)
    assert (passed, report["steps"][0]["seconds"]) == (True, None)
    assert "This is a rehearsal" in page


@pytest.mark.parametrize("workers", ["0", "1"])
def test_the_verdicts_of_pytest_are_counted(tmp_path, workers):
    (tmp_path / "tests").mkdir()
    (tmp_path / "tests" / "test_x.py").write_text(
        "import pytest\ndef test_a(): pass\ndef test_b(): 1 / 0\ndef test_c(): pytest.skip()\n"
    )
    command = [sys.executable, "-m", "pytest", "-v", "-ra", "-p", "no:zarr", "-n", workers]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert steps.rows_of_tests(printed) == [
        {"passed": 1, "failed": 1, "skipped": 1},
        {"failed": "tests/test_x.py::test_b"},
    ]


def test_a_rehearsal_hides_what_a_node_lacks():
    node = Path(steps.__file__).with_name("node")
    code = "from importlib.util import find_spec as f; print(f('dask'), bool(f('numpy')))"
    hidden = os.environ | {"PYTHONPATH": str(node)}
    assert subprocess.check_output([sys.executable, "-c", code], env=hidden) == b"None True\n"
