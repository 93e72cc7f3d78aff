"""The choice of points: equivariant, locally optimal, and rid of gross outliers."""

import warnings
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvee_gpu import mvee, mvee_groups, mvee_trimmed
from mvee_gpu.applications.trimmed import fit, inliers, large
from mvee_gpu.applications.trimmed.concentration import Stage, Trials, concentrate
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.sizes import SIZES
from tests.applications.test_applications import prove_trimmed
from tests.checker import prove_trimming
from tests.clouds import on_sphere
from tests.geometry.test_queries import rotation


def with_clump(random, n, d, count, far=20):
    points = random.standard_normal((n, d))
    points[:count] = 0.5 * points[:count] + far * np.eye(d)[0]
    return points


def mixing(random, d):
    return np.diag(np.logspace(-2, 1, d)) @ rotation(random, d) * 10 ** random.uniform(-4, 4, d)


def least_volume(points, subsets):
    subsets = np.array(subsets)
    fits = mvee_groups(points[subsets.ravel()], np.arange(subsets.size) // subsets.shape[1])
    return fits.table()["volume"].min()


@pytest.mark.parametrize(
    ("n", "d", "coverage"), [(30, 2, 0.6), (200, 10, 0.75), (3000, 3, 0.9), (30_000, 2, 0.8)]
)
@pytest.mark.parametrize("seed", range(3))
def test_units_and_mixing_change_nothing(n, d, coverage, seed):
    random = np.random.default_rng(seed)
    points = with_clump(random, n, d, clump := round(0.8 * n * (1 - coverage)))
    plain = mvee_trimmed(points, coverage)
    mixed = mvee_trimmed((points + 100) @ mixing(random, d), coverage)
    assert plain.outliers.tolist() == mixed.outliers.tolist()
    assert plain.outliers[:clump].tolist() == list(range(clump))
    assert plain.n_points == round(coverage * n)


@pytest.mark.parametrize(("n", "d", "clump"), [(600, 30, 100), (400, 8, 170), (25_000, 3, 9000)])
@pytest.mark.slow
def test_every_set_of_kernels_sheds_a_clump(kernels, random, n, d, clump):
    points = with_clump(random, n, d, clump) @ mixing(random, d)
    result = mvee_trimmed(points, 0.55)
    prove_trimmed(points, result, 0.55)
    assert set(range(clump)) <= set(result.outliers)
    assert result.n_points == round(0.55 * n)


@pytest.mark.parametrize("centered", [False, True])
def test_the_steps_match_numpy(kernels, random, monkeypatch, centered):
    points, plan = clusters(300, 5), [Stage(150, 150, 2), Stage(270, 270, 1), Stage(270, 40, 8)]
    trials = Trials(np.zeros((7, 5)), np.tile(np.eye(5), (7, 1, 1)), np.zeros(7))
    subsets = random.permutation(300)[:42].reshape(7, 6)
    ours, collapsed = concentrate(points, trials, subsets, plan, centered)
    monkeypatch.setenv("MVEE_GPU_KERNELS", "numpy")
    expected = concentrate(points, trials, subsets, plan, centered)[0]
    assert not collapsed
    for found, reference in zip(ours, expected, strict=True):
        np.testing.assert_allclose(found, reference, atol=1e-8)


@pytest.mark.parametrize(
    ("n", "d", "h"), [(20, 2, 17), (20, 3, 18), (12, 2, 7), (12, 3, 8), (11, 1, 6), (9, 2, 3)]
)
@pytest.mark.parametrize("kind", ["standard_normal", "standard_cauchy", "random"])
def test_it_matches_exhaustive_search(random, n, d, h, kind):
    points = getattr(random, kind)((n, d))
    result = mvee_trimmed(points, h / n)
    assert result.n_points == h
    best = least_volume(points, list(combinations(range(n), h)))
    assert result.ellipsoid.volume == pytest.approx(best, rel=3e-6)


def test_a_large_blob_is_held_as_tightly_as_by_its_own_moments(random):
    points = random.random((100_000, 6))
    y = (points - points.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(points.T))).T
    inner = np.argsort((y**2).sum(axis=1))[:55_000]
    assert mvee_trimmed(points, 0.55).ellipsoid.volume < mvee(points[inner]).ellipsoid.volume


def test_no_swap_gains(kernels):
    points = clusters(120, 2, seed=3)
    result = mvee_trimmed(points, 0.8)
    kept = set(range(120)) - set(result.outliers)
    swaps = [[*(kept - {out}), into] for out in result.support for into in result.outliers]
    assert least_volume(points, swaps) >= result.ellipsoid.volume * (1 - 2e-6)


@pytest.mark.parametrize("eps", [1e-6, 0.3])
def test_h_over_n_keeps_h(eps):
    points = clusters(75, 2)
    for h in range(39, 75, 2):
        result = mvee_trimmed(points, h / 75, eps=eps)
        assert (result.n_points, len(result.outliers), result.eps) == (h, 75 - h, eps)


@pytest.mark.parametrize("n", [60, 30_000])
def test_ties_are_all_kept(kernels, random, n):
    points = random.integers(0, 5, (n, 2))
    points[:3] = [[90, 1], [2, -70], [90, 1]]
    result = mvee_trimmed(points, 0.8)
    prove_trimmed(points, result, 0.8)
    assert result.outliers[:3].tolist() == [0, 1, 2]
    assert result.ellipsoid.volume < mvee(points[3:]).ellipsoid.volume


@pytest.mark.parametrize("far", [50, 1e3, 1e9, 1e40])
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("flags", [[22], [15, 20], [22, 200]])
def test_gross_outliers_go_before_a_rare_flag(random, far, mixed, flags):
    points = random.standard_normal((500, 3))
    points[:12] = far * (points[:12] + np.sign(points[:12]))
    columns = [random.permutation(500) < count for count in flags]
    points = np.column_stack([points, *columns])
    points = points @ rotation(random, points.shape[1]) if mixed else points
    assert mvee_trimmed(points, 0.95).outliers[:12].tolist() == list(range(12))


@pytest.mark.parametrize("n", [200, 30_000])
@pytest.mark.parametrize("kind", ["standard_normal", "lognormal"])
def test_data_on_a_plane_get_the_flat_fit(kernels, random, n, kind):
    points = np.column_stack([getattr(random, kind)(size=(n, 2)), np.zeros(n)])
    points[: n // 10] = 3 * random.standard_normal((n // 10, 3))
    points = points @ rotation(random, 3) + 50
    result = mvee_trimmed(points, 0.9)
    prove_trimmed(points, result, 0.9, rank=2)
    assert result.outliers.tolist() == list(range(n // 10))


def test_the_seed_makes_it_repeatable():
    points = clusters(3000, 6)
    first, again, *others = (mvee_trimmed(points, 0.6, seed=seed) for seed in (1, 1, 2, 3))
    assert first.ellipsoid == again.ellipsoid
    assert any(first.ellipsoid != other.ellipsoid for other in others)


@pytest.mark.parametrize("d", [3, 30])
def test_the_time_limit_ends_the_search_too(d, monkeypatch):
    points, solves = clusters(5000, d), []
    monkeypatch.setattr(inliers, "swap_points", lambda *arguments: solves.append(arguments))
    with warnings.catch_warnings(action="ignore"):
        result = mvee_trimmed(points, 0.9, max_seconds=0)
    assert not solves
    assert result.n_points == result.ellipsoid.contains(points).sum() >= 4500


def hard_to_count(kind, n, d, seed=1):
    """Return a cloud with no tie at rank h, and h."""
    random = np.random.default_rng(seed)
    points, rows, h = random.standard_normal((n, d)), random.permutation(n), n * 19 // 20
    if kind == "thin ring":
        points *= (1 + 0.01 * random.random((n, 1))) / np.linalg.norm(points, axis=1)[:, None]
    elif kind == "one point":
        points[rows[: (h := n // 2) - n // 200]] = 0
    elif kind == "plane":
        points[rows[: h - n // 200], -1] = 0
    elif kind == "0/1 column":
        points[:, -1] = np.isin(np.arange(n), rows[: n - h + n // 200])
    elif kind == "far clump":
        points[rows[: n - h + n // 200]] += 50
    return points, 11 if kind == "tiny coverage" else h


HARD = ["thin ring", "one point", "plane", "0/1 column", "far clump", "tiny coverage"]


@given(st.sampled_from(HARD), st.integers(1000, 9000), st.integers(2, 4), st.integers(0, 99))
def test_exactly_h_points_are_kept(kind, n, d, seed):
    points, h = hard_to_count(kind, n, d, seed)
    prove_trimming(points, mvee_trimmed(points, h / n, seed=seed), h / n)


@pytest.mark.parametrize("kind", HARD)
def test_the_count_holds_with_any_kernels(kind, kernels):
    points, h = hard_to_count(kind, 2531, 4, 85)
    prove_trimming(points, mvee_trimmed(points, h / 2531, seed=85), h / 2531)


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("form", ["whole", "large array", "blocks"])
def test_the_count_holds_on_every_path(kind, form, request):
    if form != "whole":
        request.getfixturevalue("scaled_down")
    points, h = hard_to_count(kind, 30_000, 2 if kind == "thin ring" else 3)
    source = np.split(points, 6) if form == "blocks" else points
    prove_trimming(points, mvee_trimmed(source, h / 30_000), h / 30_000)


@pytest.mark.parametrize("passes", [1, 12])
def test_the_count_does_not_rest_on_the_search(monkeypatch, scaled_down, passes):
    """The search keeps the first rows, wherever they lie, and no swap is made."""
    for module in fit, large:
        monkeypatch.setattr(module, "choose_inliers", lambda _, count, *__, **___: np.arange(count))
    monkeypatch.setattr(inliers, "_is_worth_swapping", lambda *_: False)
    monkeypatch.setattr(SIZES, "band_passes", passes + 1)
    for n in 3000, 30_000:
        points = clusters(n, 3)
        prove_trimming(points, mvee_trimmed(points, 0.8), 0.8)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_unit_vectors_all_tie_and_take_few_passes(scaled_down, random, dtype):
    points = on_sphere(random, 40_000, 3).astype(dtype)
    points[:100] *= 3
    result = mvee_trimmed(points, 0.95)
    prove_trimming(points, result, 0.95, ties=True)
    assert set(range(100)) <= set(result.outliers)
    assert result.stats.passes <= 6
