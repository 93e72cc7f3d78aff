"""Wide clouds, whose solver is made of matrix products in float32."""

import tracemalloc
import warnings

import numpy as np
import pytest

from mvee_gpu import ConvergenceWarning, mvee
from mvee_gpu.backends.rows import Rows
from mvee_gpu.datasets import clusters
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.solvers import dual, whitened
from tests import clouds
from tests.checker import prove

D = 48
"""These tests call so many columns wide, since their proofs are in long double."""


@pytest.fixture(autouse=True)
def anchors(monkeypatch):
    """Lower the thresholds, and list whether each anchor of the wide solver was rough."""
    monkeypatch.setattr(SIZES, "wide_columns", D)
    monkeypatch.setattr(SIZES, "wide_device_columns", D)
    monkeypatch.setattr(SIZES, "blas_columns", D)
    made, anchor = [], whitened._Path._anchor

    def noted(path, *, rough=False):
        made.append(rough)
        anchor(path, rough=rough)

    monkeypatch.setattr(whitened._Path, "_anchor", noted)
    return made


def wide_cloud(kind, n, d=D):
    """Return the points and their rank."""
    random = np.random.default_rng(0)
    x = random.standard_normal((n, d))
    turn = clouds.rotation(random, d)
    makers = {
        "clusters": lambda: clusters(n, d, n_clusters=3),
        "float32": lambda: (x @ random.standard_normal((d, d)) + 100).astype(np.float32),
        "column-major integers": lambda: np.asfortranarray((20 * x).astype(np.int16)),
        "unit vectors": lambda: clouds.on_sphere(random, min(n, 900), d),
        "binary": lambda: x[:900] > 0,
        "heavy tails": lambda: x / np.abs(random.standard_normal((n, 1))),
        "copies": lambda: x[random.integers(0, 8 * d, n)],
        "near copies": lambda: x[random.integers(0, 8 * d, n)] + 1e-3 * x,
        "far off": lambda: x + 5e6,
        "wild units": lambda: x * np.geomspace(1e-90, 1e90, d),
        "thin": lambda: x * np.geomspace(1, 1e-6, d) @ turn,
        "flat": lambda: np.column_stack([x[:, 2:], x[:, 2] + x[:, 3], np.full(n, 7.0)]),
        "a rare column": lambda: np.column_stack([x[:, 1:], np.arange(n) == n // 2]),
        "a far clump": lambda: np.where(np.arange(n)[:, None] % 3, x, x / 1e3 + 40),
        "missing rows": lambda: np.where(np.arange(n)[:, None] % 97, x, np.nan),
    }
    return makers[kind](), d - 2 * (kind == "flat")


KINDS = [
    *("clusters", "float32", "column-major integers", "unit vectors", "binary", "heavy tails"),
    *("copies", "near copies", "far off", "wild units", "thin", "flat", "a rare column"),
    *("a far clump", "missing rows"),
]


@pytest.mark.parametrize("n", [700, 9000])
@pytest.mark.parametrize("kind", KINDS)
def test_awkward_wide_clouds_are_proved(kind, n, anchors):
    points, rank = wide_cloud(kind, n)
    prove(points, mvee(points, nan_policy="omit"), rank=rank)
    assert anchors or kind in ("near copies", "a far clump")  # clumps are solved in float64


@pytest.mark.parametrize("options", [{"centered": True}, {"eps": 1e-9}, {"eps": 100.0}])
def test_options(options, kernels, anchors):
    points = clusters(6000, D)
    prove(points, mvee(points, **options), **options)
    assert anchors


def test_both_sides_of_the_threshold_agree(monkeypatch, anchors):
    points = clusters(6000, D)
    wide, count = mvee(points), len(anchors)
    monkeypatch.setattr(SIZES, "wide_columns", D + 1)
    narrow = mvee(points)
    assert len(anchors) == count
    assert anchors.count(False) <= 2
    assert wide.ellipsoid.log_volume == pytest.approx(narrow.ellipsoid.log_volume, abs=1e-6)


def test_streams_and_warm_starts(anchors):
    points = clusters(9000, D)
    first = mvee(lambda: iter(np.split(points, 9)))
    prove(points, first)
    assert anchors
    again = mvee(points, start=first)
    prove(points, again)
    assert again.stats.iterations < first.stats.iterations / 4


@pytest.mark.parametrize("limit", [{"max_iterations": 3}, {"max_seconds": 1e-6}])
def test_a_fit_that_is_cut_short_is_true_and_reads_little(limit):
    points = clusters(9000, D)
    with pytest.warns(ConvergenceWarning):
        result = mvee(points, **limit)
    prove(points, result, eps=None)
    assert result.stats.passes < 2.2


def test_the_proof_does_not_trust_the_solver(monkeypatch):
    """Every gradient is off by a thousandth, so the solver believes in the wrong weights."""
    forms = Rows.forms
    monkeypatch.setattr(Rows, "forms", lambda *arguments: forms(*arguments) + 1e-3)
    points = clusters(3000, D)
    with warnings.catch_warnings(action="ignore"):
        prove(points, mvee(points))


def test_float32_gradients_sharpen_as_the_weights_settle(random):
    points = clusters(2000, D)
    frame, u = Frame.spanning(points, centered=False).scaled(D**0.5), np.full(2000, 1 / 2000)
    z = dual.lift(frame, points, centered=False)
    quick = whitened.Whitened(Rows(points), frame, u, 1e-9, centered=False)
    weights = (D + 1) * mvee(points).weights
    w = np.bincount(mvee(points).support, weights, 2000)
    np.testing.assert_allclose(quick.evaluate(w)[1], dual.evaluate(z, w)[1], atol=1e-10)


def test_the_cloud_is_not_copied():
    points = np.random.default_rng(0).standard_normal((200_000, D), np.float32)
    mvee(points[:2000])
    tracemalloc.start()
    mvee(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < points.nbytes / 4


def test_threads_do_not_change_the_answer(monkeypatch):
    points, fits = clusters(9000, D), []
    for threads in "12":
        monkeypatch.setenv("MVEE_GPU_THREADS", threads)
        fits.append(mvee(points))
    np.testing.assert_array_equal(fits[0].weights, fits[1].weights)
