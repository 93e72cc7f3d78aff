"""Each compiled twin really answers. One that declined would leave every other test passing."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest

import mvee_gpu
from mvee_gpu import Ellipsoid, compiled, mvee
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.caratheodory import reduce_support
from tests.clouds import on_sphere

POINTS = clusters(20_000, 3)
SPHERE = on_sphere(np.random.default_rng(0), 1500, 15)
SHELL = SPHERE * np.random.default_rng(1).uniform(1, 1.0001, (1500, 1))


def shape():
    return Ellipsoid([0, 0, 0], [[1, 0, 0], [1, 2, 0], [0, 1, 3]])


def staged():
    return mvee(np.split(POINTS, 2))


JOBS = {
    "sweep": staged,
    "fresh_rows": staged,
    "map_points": staged,
    "mapped_squares": staged,
    "_solve_sparse": staged,
    "measure": lambda: shape().contains(POINTS),
    "_geometry_of": lambda: shape().bounding_box,
    "principal_axes": lambda: shape().radii,
    "secular_roots": lambda: shape().closest_point(POINTS[:9]),
    "spectral": lambda: mvee(SPHERE),
    "momentum": lambda: mvee(SHELL),
    "_reduce_few": lambda: reduce_support(SPHERE[:50, :3], np.full(50, 0.02), Budget()),
    "concentrate": lambda: mvee_gpu.mvee_trimmed(POINTS[::100], 0.9),
    "swap_points": lambda: mvee_gpu.mvee_trimmed(POINTS[::100], 0.9),
    "sweep_groups": lambda: mvee_gpu.mvee_groups([POINTS], np.arange(20_000) % 2),
    "grouped": lambda: mvee_gpu.mvee_groups(POINTS, np.arange(20_000) % 200),
    "outer_voxels": lambda: mvee_gpu.mvee_labels(np.pad(np.ones((4, 5), int), 2)),
    "walk": lambda: mvee_gpu.inscribed_ellipsoid(SPHERE[:50, :3], np.ones(50)),
}


@pytest.fixture
def built(kernels):
    if kernels == "numpy":
        pytest.skip("NumPy has no twins")
    return kernels


def answers_of(name, job):
    """Run a job, and return whether the compiled twin answered at each call of a function."""
    answered = []

    def watch(frame, event, value):
        is_twin = frame.f_code.co_name == "either" and event == "return"
        if is_twin and frame.f_locals["fallback"].__name__ == name:
            answered.append(frame.f_locals["answer"] is not None)

    sys.setprofile(watch)
    try:
        job()
    finally:
        sys.setprofile(None)
    return answered


def test_every_twin_has_a_job():
    paths = Path(mvee_gpu.__file__).parent.rglob("*.py")
    source = "".join(path.read_text(encoding="utf-8") for path in paths)
    assert sorted(re.findall(r"^@twin\(\w+\)\ndef (\w+)", source, re.M)) == sorted(JOBS)


@pytest.mark.parametrize("name", JOBS)
def test_the_twin_answers(built, name):
    assert set(answers_of(name, JOBS[name])) == {True}


def test_a_twin_that_declines_is_seen(built, monkeypatch):
    monkeypatch.setattr(SIZES, "uncached_columns", 0)
    monkeypatch.setattr(SIZES, "blas_columns", 0)
    assert set(answers_of("sweep", staged)) == {False}
    assert staged().stats.kernels == "numpy"


def test_the_direct_fit_answers(built, monkeypatch):
    monkeypatch.setattr("mvee_gpu.strategies.run.Run", None)  # which every other path needs
    assert mvee(POINTS).stats.kernels == built == compiled.active()
    assert len(mvee_gpu.mvee_groups(POINTS, np.arange(20_000) % 50)) == 50
