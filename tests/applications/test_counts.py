"""`stats` and `Progress` tell what a job has read, by the count of the source itself."""

import numpy as np
import pytest

from mvee_gpu import ConvergenceWarning, mvee, mvee_groups, mvee_trimmed
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.sizes import SIZES
from tests.checker import prove

POINTS = clusters(60_000, 3, seed=1)
LABELS = np.arange(len(POINTS)) % 3
JOBS = {
    "fit": mvee,
    "trimming": lambda points, **options: mvee_trimmed(points, 0.9, **options),
    "groups": lambda points, **options: mvee_groups(points, LABELS, **options)[0],
}

pytestmark = pytest.mark.usefixtures("scaled_down")


def assert_progress_agrees(calls, stats):
    rows = [call.rows_read for call in calls]
    assert rows == sorted(rows)
    assert rows[-1] == pytest.approx(stats.passes * len(POINTS))
    assert calls[-1].n_rows == len(POINTS)


@pytest.mark.parametrize("job", ["trimming", "groups"])
def test_the_passes_are_those_that_the_source_gave(job):
    given, calls = [], []

    def blocks():
        for block in np.split(POINTS, 12):
            given.append(len(block))
            yield block

    stats = JOBS[job](blocks, progress=calls.append).stats
    assert stats.passes == pytest.approx(sum(given) / len(POINTS), abs=0.1)
    assert stats.passes >= 2
    assert_progress_agrees(calls, stats)


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("job", JOBS)
def test_progress_ends_at_the_passes_of_the_stats(monkeypatch, job, in_blocks):
    monkeypatch.setattr(SIZES, "scanned_groups_rows", 10_000)
    calls = []
    stats = JOBS[job](np.split(POINTS, 12) if in_blocks else POINTS, progress=calls.append).stats
    assert stats.passes >= 1
    assert_progress_agrees(calls, stats)


def test_a_fit_that_runs_out_of_second_looks_is_still_proved(monkeypatch):
    monkeypatch.setattr(SIZES, "direct_values", 0)
    monkeypatch.setattr(SIZES, "settling_rounds", 0)
    points = clusters(30_000, 12)
    with pytest.warns(ConvergenceWarning):
        result = mvee(points)
    assert not result.converged
    prove(points, result, eps=None)
