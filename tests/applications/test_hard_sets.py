"""Sets that are flat, thin, tied or far off, or that need a least radius, stay in the lanes."""

import time

import numpy as np
import pytest

from mvee_gpu import compiled, mvee, mvee_batch, mvee_groups
from mvee_gpu.geometry import hull
from mvee_gpu.strategies.staged import pool
from tests import checker, clouds

needs_lanes = pytest.mark.skipif(len(compiled.available()) < 2, reason="nothing is compiled")


def hard_sets(kind, d, count=24, size=40):
    """Return the sets, their least radius, and their rank."""
    random = np.random.default_rng(d)
    normal, last = random.standard_normal((count, size, d)), np.arange(d) == d - 1
    turns = np.linalg.qr(random.standard_normal((count, d, d))).Q
    plane = normal * ~last @ turns
    ring = np.sin(np.linspace(0, 2 * np.pi, size + 1)[1:, None] + np.pi / 2 * np.arange(d))
    ring = ring * (np.arange(d) < 2) @ turns
    return {
        "thin, floored": (plane + 0.01 * normal, 0.2, d),
        "flat, floored": (plane, 0.2, d),
        "needles, floored": (normal * last @ turns, 1e-5, d),
        "rings, floored": (ring, 0.1, d),
        "in the ball": (normal, 9.0, d),
        "at the ball": (normal, 2.6, d),
        "far, floored": ((plane + 5e6).round(3), 0.01, d),
        "flat": (plane, None, d - 1),
        "lines": (normal * last @ turns, None, 1),
        "points": (0 * normal + 3, None, 0),
        "rings": (ring, None, 2),
        "lattices": (random.integers(0, 3, normal.shape), None, d),
        "float32 planes": (plane.astype(np.float32), None, d),
        "12 decimals": (plane.round(12), None, d - 1),
        "on a map": ((plane + 5e6).round(3), None, d),
        "flat on a map": (plane + 5e6, None, d - 1),
        "epoch times": (normal + 1.7e9 * last, None, d),
    }[kind]


KINDS = [
    *("thin, floored", "flat, floored", "needles, floored", "rings, floored", "in the ball"),
    *("at the ball", "far, floored", "flat", "lines", "points", "rings", "lattices"),
    *("float32 planes", "12 decimals", "on a map", "flat on a map", "epoch times"),
]


def prove_in_lanes(points, fits, radius, rank):
    for each, fit in zip(points, fits, strict=True):
        assert fit.stats.engine == "lanes"
        if radius:
            checker.prove_floored(each, fit, radius)
        else:
            checker.prove(each, fit, rank=rank, thickness=1e-7)


@needs_lanes
@pytest.mark.parametrize("d", [2, 3, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_lanes_prove_them(kind, d):
    points, radius, rank = hard_sets(kind, d)
    batch = mvee_batch(points, min_radius=radius)
    prove_in_lanes(points, batch, radius, rank)
    assert batch.contains(points).all()


@needs_lanes
@pytest.mark.parametrize("radius", [None, 0.2])
def test_no_kind_of_neighbour_changes_a_fit(radius):
    kinds = [hard_sets(kind, 3, count=3)[0].astype(float) for kind in KINDS]
    together = mvee_batch(np.concatenate(kinds), min_radius=radius)
    alone = [mvee_batch(each[None], min_radius=radius)[0] for each in np.concatenate(kinds)]
    assert [fit.ellipsoid for fit in together] == [fit.ellipsoid for fit in alone]


@needs_lanes
@pytest.mark.parametrize("centered", [False, True])
def test_one_small_set_takes_a_lane_and_agrees_with_the_staged_fit(centered):
    points = hard_sets("thin, floored", 3, count=1, size=100)[0][0]
    fit, staged = (
        mvee(points, min_radius=0.2, centered=centered, history=h) for h in (False, True)
    )
    assert (fit.stats.engine, staged.stats.engine) == ("lanes", "staged")
    assert fit.ellipsoid.log_volume == pytest.approx(staged.ellipsoid.log_volume, abs=2e-6)


def test_the_search_for_a_flat_hull_takes_few_regressions_and_heeds_the_clock(monkeypatch):
    random, calls, regress = np.random.default_rng(0), [], hull._regress
    points = np.float32(random.standard_normal((600, 8)) @ random.standard_normal((8, 100)))
    monkeypatch.setattr(hull, "_regress", lambda *both: calls.append(1) or regress(*both))
    checker.prove(points, mvee(points), rank=8, thickness=1e-5)
    assert len(calls) < 12

    flatten, clock = pool.Pool.flatten, time.perf_counter

    def late(self):
        monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1000)
        calls.clear()
        return flatten(self)

    monkeypatch.setattr(pool.Pool, "flatten", late)
    with pytest.warns(UserWarning, match="max_seconds"):
        assert mvee(points, max_seconds=500).ellipsoid.contains(points).all()
    assert not calls


def test_tight_clusters_take_few_steps():
    random = np.random.default_rng(0)
    means = random.standard_normal((102, 100))[random.integers(0, 102, 4000)]
    points = means + 0.01 * random.standard_normal(means.shape)
    checker.prove(points, fit := mvee(points))
    assert fit.stats.iterations < 800


@pytest.mark.parametrize("count", [40, 3000])
def test_many_groups_in_blocks_are_those_of_one_array(count, random):
    points, labels = random.random((60_000, 2)), random.integers(0, count, 60_000)
    whole = mvee_groups(points, labels).table()
    for given in labels, np.array_split(labels, 7):
        table = mvee_groups(np.array_split(points, 30), given).table()
        np.testing.assert_allclose(table["volume"], whole["volume"], rtol=3e-6)


def test_every_float16_is_read_exactly(kernels):
    values = np.arange(1 << 16, dtype=np.uint16).view(np.float16)[:, None]
    ellipsoid = mvee([[-1.0], [1.0]]).ellipsoid
    with np.errstate(invalid="ignore"):
        np.testing.assert_array_equal(
            ellipsoid.distance(values), ellipsoid.distance(np.float64(values))
        )


def test_many_missing_rows_are_counted(kernels, random):
    points = clouds.on_sphere(random, 50_000, 3)
    points[missing := random.random(50_000) < 0.25, random.integers(0, 3)] = np.nan
    fit = mvee([points], nan_policy="omit")
    assert fit.n_skipped == missing.sum()
