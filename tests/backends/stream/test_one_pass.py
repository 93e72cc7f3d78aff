"""An iterator is read once, and that is always enough."""

import tempfile
import tracemalloc

import numpy as np
import pytest

import mvee_gpu
from mvee_gpu import ConvergenceWarning, Result, mvee
from mvee_gpu.runtime.sizes import SIZES
from tests import checker, clouds

pytestmark = pytest.mark.filterwarnings("ignore::mvee_gpu.ConvergenceWarning")


@pytest.fixture(autouse=True)
def small_reserve(monkeypatch, scaled_down):
    monkeypatch.setattr(SIZES, "reserve_bytes", 40_000)


def once(points, count=40):
    """Yield the blocks in one buffer, as a driver of a sensor would."""
    buffer = np.empty_like(points[: -(-len(points) // count)])
    for block in np.array_split(points, count):
        buffer[: len(block)] = block
        yield buffer[: len(block)]
        buffer[:] = 99


def stream(kind, d, n=40_000):
    random = np.random.default_rng(d)
    normal, times = random.standard_normal((n, d)), np.linspace(0, 1, n)[:, None]
    flat = normal * (np.arange(d) > 0) @ clouds.rotation(random, d)
    return {
        "shuffled": normal,
        "sorted": normal[normal[:, 0].argsort()],
        "growing": normal * 1e6**times,
        "shrinking": normal / 1e6**times,
        "walk": normal.cumsum(axis=0),
        "shell": clouds.on_sphere(random, n, d) * (1 + 1e-3 * normal[:, :1]),
        "sphere": clouds.on_sphere(random, n, d),
        "ratings": random.integers(0, 3, (n, d)).astype(float),
        "idle at first": normal * (times > 0.7),
        "constant": 0 * normal + 5,
        "flat and growing": flat * 1e6**times + 3,
        "flat at first": np.where(times < 0.8, flat, normal),
        "rounded plane": flat.round(12),
        "missing": np.where((times < 0.3) | (normal[:, :1] > 1), np.nan, normal),
    }[kind]


KINDS = [
    *("shuffled", "sorted", "growing", "shrinking", "walk", "shell", "sphere", "ratings"),
    *("idle at first", "constant", "flat and growing", "flat at first", "rounded plane", "missing"),
]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("d", "options"),
    [
        (2, {}),
        (3, {"centered": True}),
        (3, {"min_radius": 0.5}),
        (4, {"max_iterations": 5}),
        (8, {}),
    ],
)
def test_every_point_is_inside_and_the_gap_is_true(kind, d, options):
    points = stream(kind, d)
    fit = mvee(once(points), nan_policy="omit", **options)
    if radius := options.get("min_radius"):
        checker.prove_floored(points, fit, radius, eps=None)
    else:
        checker.prove(points, fit, eps=None, centered=fit.centered, sparse=False, thickness=1e-6)
    assert fit.gap < 5 or kind == "walk" or "max_iterations" in options
    assert fit.stats.passes == 1


def test_the_status_tells_that_a_second_pass_would_reach_eps():
    points = stream("shell", 8)
    with pytest.warns(ConvergenceWarning, match="can be read again"):
        fit = mvee(once(points))
    assert Result.from_json(fit.to_json()).status == "one_pass"
    assert fit.gap < 0.1
    checker.prove(points, mvee(lambda: once(points)))
    same = once(points)
    assert mvee(lambda: same).ellipsoid.contains(points).all()


def test_memory_does_not_grow_with_the_stream():
    def peak(count):
        random = np.random.default_rng(0)
        tracemalloc.start()
        mvee(random.standard_normal((400, 6)) + 0.05 * at for at in range(count))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(5)
    assert peak(900) < 1.3 * peak(200)


def test_jobs_of_several_passes_copy_an_iterator_and_leave_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    points, labels = stream("sorted", 3), np.array([object(), "b", 3] * 13_334)[:40_000]
    checker.prove_trimming(points, mvee_gpu.mvee_trimmed(once(points), 0.9), 0.9)
    for given in (once(points), labels), (np.split(points, 4), once(labels, 7)):
        fits = mvee_gpu.mvee_groups(*given)
        assert all(fits[k].ellipsoid.contains(points[labels == k]).all() for k in labels[:3])
    assert not list(tmp_path.iterdir())
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "none"))
    with pytest.raises(ValueError, match="TMPDIR"):
        mvee_gpu.mvee_trimmed(once(points), 0.9)


def test_jobs_in_memory_load_an_iterator():
    points = stream("shuffled", 2, 400)
    assert mvee_gpu.mvee_cover(once(points), 2).contains(points).all()
    assert mvee_gpu.mvee_balls(once(points), 0.1).n_points == 400
    assert mvee_gpu.exact_design(once(points), 4).counts.sum() == 4
    assert mvee_gpu.d_optimal_design(once(points)).efficiency > 0.999
    checker.prove(points, mvee(once(points), strategy="farthest"), sparse=False)
    assert mvee_gpu.mvee_groups(once(points), np.arange(400) % 2, coverage=0.9)[0].n_points == 180
