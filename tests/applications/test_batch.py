"""`mvee_batch`, with each set of kernels. tests/backends/cuda/test_batches.py has the GPU."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mvee_gpu import Batch, ConvergenceWarning, Groups, compiled, mvee, mvee_batch
from mvee_gpu.geometry.axes import principal_axes
from mvee_gpu.runtime.sizes import SIZES
from tests import clouds
from tests.checker import prove

STACKED = ("center", "transform", "radii", "axes", "rank", "volume", "log_volume")
needs_lanes = pytest.mark.skipif(compiled.active() == "numpy", reason="lanes are compiled")


def host(array):
    return array.get() if hasattr(array, "get") else np.asarray(array)


def prove_batch(points, batch, sizes=None, **claims):
    """Prove each set, and hold the stacked arrays to the results and the axes to the maps."""
    columns = {name: host(getattr(batch, name)) for name in (*STACKED, "gap", "converged")}
    assert len(batch) == len(points)
    for at, result in enumerate(batch):
        prove(points[at, : None if sizes is None else sizes[at]], result, **claims)
        own, shape = {name: values[at] for name, values in columns.items()}, result.ellipsoid
        assert (own["gap"], own["converged"]) == (result.gap, result.converged)
        assert not own["transform"][shape.rank :].any()
        own["transform"] = own["transform"][: shape.rank]
        for name in STACKED:
            slack = 1e-9 * (name == "log_volume")
            np.testing.assert_allclose(own[name], getattr(shape, name), rtol=1e-7, atol=slack)
        np.testing.assert_allclose(principal_axes(shape._frame)[0], shape.radii, rtol=1e-7)


def declined(batch):
    return [number for number, fit in enumerate(batch) if fit.stats.engine != "lanes"]


def ordinary(kind, random, count, n, d):
    points = random.standard_normal((count, n, d))
    if kind == "uniform":
        return random.random(points.shape)
    if kind == "heavy tails":
        return random.standard_cauchy(points.shape)
    if kind == "noisy spheres":
        noise = 1 + 0.02 * random.standard_normal((count, n, 1))
        return points / np.linalg.norm(points, axis=2, keepdims=True) * noise
    if kind == "surveyed patches":
        points[..., -1] = 0.02 * points[..., -1] + 0.3 * points[..., 0]
        return points.round(3) + np.array([5e5, 5e6, 300, 1.7e6])[:d]
    if kind == "padded with copies":
        points[:, max(n // 2, d + 3) :] = points[:, :1]
    return points * np.logspace(-6, 6, d) if kind == "mixed units" else points


KINDS = ("gaussian", "uniform", "heavy tails", "noisy spheres", "surveyed patches")
KINDS += ("padded with copies", "mixed units")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("n", "d"), [(7, 1), (9, 2), (200, 2), (16, 3), (17, 3), (300, 3), (60, 4)]
)
def test_every_set_is_proved(kernels, random, kind, n, d):
    points = ordinary(kind, random, 2 if kernels == "numpy" else 11, n, d)
    batch = mvee_batch(points)
    prove_batch(points, batch, rank=d)
    assert batch.contains(points).all()
    assert kernels == "numpy" or not declined(batch)


@needs_lanes
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("count", "n", "d"), [(20_000, 10, 3), (5000, 50, 2), (2000, 100, 3)])
def test_lanes_decline_no_ordinary_set(random, kind, count, n, d):
    assert not declined(mvee_batch(ordinary(kind, random, count, n, d)))


@pytest.mark.parametrize("name", clouds.AWKWARD)
def test_awkward_sets(name):
    made = [clouds.make(name, 60, seed)[0] for seed in range(3)]
    batch = mvee_batch(points := np.stack(made))
    prove_batch(points, batch)
    assert batch.rank.tolist() == [mvee(each).ellipsoid.rank for each in made]
    assert batch.contains(points).all()


@pytest.mark.parametrize("d", [2, 3, 5])
def test_axes_follow_the_conventions(random, d):
    batch = mvee_batch(random.standard_normal((40, 12, d)))
    for result, axes in zip(batch, batch.axes, strict=True):
        np.testing.assert_allclose(principal_axes(result.ellipsoid._frame)[1], axes, atol=1e-9)


def test_known_answers():
    points = np.array([[[-1, 1], [-1, -1], [1, -1], [2, 2]]])
    result = mvee_batch(points, eps=1e-10)[0]
    np.testing.assert_allclose(result.ellipsoid.matrix * 9, [[3, -1], [-1, 3]], rtol=1e-8)
    np.testing.assert_allclose(result.weights * 32, [9, 4, 9, 10], rtol=1e-8)
    assert 2 <= result.rounding < 2.001
    centred = mvee_batch(points, centered=True, eps=1e-10)[0]
    np.testing.assert_allclose(centred.ellipsoid.matrix * 16, [[5, -3], [-3, 5]], rtol=1e-8)
    assert 2**0.5 <= centred.rounding < 1.415


@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 40),
    d=st.integers(1, 5),
    levels=st.sampled_from([2, 3, 10, 10**6]),
    centered=st.booleans(),
    eps=st.sampled_from([1, 1e-2, 1e-6, 1e-9]),
    dtype=st.sampled_from(["f8", "f4", "i8", ">i4"]),
)
def test_ragged_lattices(seed, n, d, levels, centered, eps, dtype):
    random = np.random.default_rng(seed)
    points = random.integers(0, levels, (10, n, d)).astype(dtype)
    sizes = random.integers(1, n + 1, 10)
    batch = mvee_batch(points, sizes=sizes, centered=centered, eps=eps)
    prove_batch(points, batch, sizes, centered=centered, eps=eps)


@needs_lanes
def test_a_fit_depends_on_no_other_set(random, monkeypatch):
    points, sizes = random.standard_normal((300, 90, 3)), random.integers(2, 91, 300)
    batch, order = mvee_batch(points, sizes=sizes), random.permutation(300)
    monkeypatch.setattr(SIZES, "run_values", 3000)
    shuffled = mvee_batch(np.asfortranarray(points[order]), sizes=sizes[order])
    np.testing.assert_array_equal(shuffled.transform, batch.transform[order])
    assert not declined(batch)


@needs_lanes
def test_both_sides_of_the_most_rows(random):
    points, sizes = random.random((2, SIZES.lane_rows + 1, 3)), SIZES.lane_rows + np.arange(2)
    batch = mvee_batch(points, sizes=sizes)
    prove_batch(points, batch, sizes)
    assert declined(batch) == [1]


@pytest.mark.parametrize("d", [3, 6])
def test_missing_rows(kernels, random, d):
    points = random.standard_normal((4, 30, d))
    points[1, 0, 0], points[1, 7, -1], points[3, 20:] = np.nan, np.inf, np.nan
    batch = mvee_batch(points, nan_policy="omit")
    prove_batch(points, batch)
    assert [fit.n_skipped for fit in batch] == [0, 2, 0, 10]
    with pytest.raises(ValueError, match="row 0 of set 1 holds NaN"):
        mvee_batch(points)
    with pytest.raises(ValueError, match="row 20 of set 1 holds NaN"):
        mvee_batch(points[[3, 3]], sizes=[20, 21])
    assert mvee_batch(points[[3, 3]], sizes=[20, 2])[0].n_skipped == 0
    points[2] = np.nan
    with pytest.raises(ValueError, match="set 2 has no points"):
        mvee_batch(points, nan_policy="omit")


def mixed(random, d=3):
    """Return sets of full rank, of rank 2, 1 and 0, and a thin one."""
    points = random.standard_normal((6, 12, d))
    points[1, :, 2:] = points[1, :, :1]
    points[2] = points[2, :, :1] * np.arange(1, d + 1)
    points[3] = 7
    points[4, :, -1] = points[4, :, 0] + 1e-8 * points[4, :, -1]
    return points


def probes(random, points):
    queries = np.concatenate([points, 1.5 * points, random.standard_normal(points.shape)], axis=1)
    queries[:, -1, 0], queries[:, -2, 1], queries[:, -3] = np.nan, np.inf, 1e300
    return queries


@pytest.mark.parametrize("d", [3, 6])
def test_queries_are_those_of_each_ellipsoid(kernels, random, d):
    batch = mvee_batch(points := mixed(random, d))
    queries = probes(random, points)
    queries[0, 12 : 12 + d] = batch.center[0] + (batch.axes[0] * batch.radii[0]).T  # on the surface
    pairs = [(fit.ellipsoid, own) for fit, own in zip(batch, queries, strict=True)]
    np.testing.assert_array_equal(batch.contains(queries), [e.contains(x) for e, x in pairs])
    np.testing.assert_allclose(
        batch.distance(queries), [e.distance(x) for e, x in pairs], rtol=1e-6
    )
    assert batch.distance(queries[:, :0]).shape == (6, 0)
    with pytest.raises(ValueError, match=rf"must have shape \(6, m, {d}\)"):
        batch.contains(points[0, 0])


@pytest.mark.parametrize("d", [3, 6])
def test_pickles_and_groups_hold_the_same_fits(kernels, random, d):
    batch = mvee_batch(points := mixed(random, d))
    again, groups = pickle.loads(pickle.dumps(batch)), batch.groups()
    prove_batch(points, again)
    assert again.contains(points).all()
    assert type(again) is Batch
    stored = [fit.to_dict() for fit in batch]
    for fits in again, groups.values(), Groups.from_json(groups.to_json()).values():
        assert [fit.to_dict() for fit in fits] == stored
    assert list(groups) == list(range(6))
    np.testing.assert_array_equal(groups.table()["rank"], [d, 2, 1, 0, d, d])
    np.testing.assert_allclose(groups.table()["volume"], batch.volume)


def test_stored_radii_that_contradict_the_map_are_ignored(random):
    result = mvee_batch(random.random((1, 9, 2)))[0]
    for radii in [1, 2], [1], "text", None:
        again = type(result).from_dict(result.to_dict() | {"radii": radii})
        np.testing.assert_allclose(again.ellipsoid.radii, result.ellipsoid.radii)


def test_it_is_a_sequence_of_results_that_cannot_be_changed(random):
    batch = mvee_batch(points := random.random((5, 9, 2)))
    assert repr(batch) == "Batch(5 fits in 2-D, all converged)"
    assert batch[-1].ellipsoid == batch[np.int32(4)].ellipsoid == batch[::2][2].ellipsoid
    with pytest.raises(IndexError, match="no set 5"):
        batch[5]
    for array in batch.center, batch[0].ellipsoid.center, batch[0].ellipsoid.radii:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    prove(points[0], replace(batch[0]))


def test_answers_are_in_the_callers_library(random):
    import array_api_strict

    points = array_api_strict.asarray(random.random((3, 9, 2)))
    batch = mvee_batch(points, sizes=array_api_strict.asarray([9, 2, 5]))
    for array in batch.center, batch.rank, batch.converged, batch.contains(points):
        assert type(array) is type(points)
    assert (batch.rank.dtype, batch.converged.dtype) == (
        array_api_strict.int64,
        array_api_strict.bool,
    )


def test_arrays_that_are_loaded(random, tmp_path):
    import dask.array
    import h5py

    points = random.random((6, 9, 2))
    with h5py.File(tmp_path / "sets.h5", "w") as file:
        for held in (
            points.tolist(),
            list(points),
            dask.array.from_array(points, 4),
            file.create_dataset("x", data=points),
        ):
            np.testing.assert_array_equal(mvee_batch(held).radii, mvee_batch(points).radii)


def test_limits_and_other_options(kernels, random):
    points, reports = random.standard_normal((3, 200, 3)), []
    for limit in {"max_iterations": 0}, {"max_seconds": 0}:
        with pytest.warns(ConvergenceWarning, match="3 of 3 sets"):
            batch = mvee_batch(points, **limit)
        prove_batch(points, batch, eps=None, sparse=False)
        assert not batch.converged.any()
    assert all(fit.history for fit in mvee_batch(points, history=True))
    prove_batch(points, mvee_batch(points, strategy="farthest"))
    batch = mvee_batch(points, sizes=[200, 2, 50], progress=reports.append)
    assert (reports[-1].rows_read, reports[-1].n_rows) == (252, 252)
    assert reports[-1].iterations == sum(fit.stats.iterations for fit in batch)


@pytest.mark.parametrize(
    ("points", "sizes", "error", "message"),
    [
        (np.ones((4, 3)), None, ValueError, "mvee fits one set"),
        (np.ones((2, 2, 4, 3)), None, ValueError, "must be 3-D"),
        (np.ones((0, 4, 3)), None, ValueError, "no points"),
        (np.ones((1, 1, 2001)), None, ValueError, "limit is 2000"),
        ([np.ones((4, 3)), np.ones((5, 3))], None, ValueError, "pass sizes"),
        (np.ones((2, 4, 3), complex), None, TypeError, "real numbers"),
        (np.ones((2, 4, 3)), [4], ValueError, r"shape \(2,\)"),
        (np.ones((2, 4, 3)), [4, 5], ValueError, "from 1 to 4, but that of set 1 is 5"),
        (np.ones((2, 4, 3)), [0, 4], ValueError, "that of set 0 is 0"),
        (np.ones((2, 4, 3)), [1.5, 4], TypeError, "whole numbers"),
    ],
)
def test_bad_input(points, sizes, error, message):
    with pytest.raises(error, match=message):
        mvee_batch(points, sizes=sizes)


def test_mvee_names_it():
    with pytest.raises(ValueError, match="mvee_batch"):
        mvee(np.ones((2, 4, 3)))


@pytest.mark.parametrize("d", [3, 6])
def test_the_stacks_and_shared_queries_are_those_of_each_fit(kernels, random, d):
    batch, query = mvee_batch(points := mixed(random, d)), random.standard_normal((9, d))
    for at, fit in enumerate(batch):
        shape, size = fit.ellipsoid, len(fit.support)
        np.testing.assert_allclose(batch.matrix[at], shape.matrix, rtol=1e-12, atol=1e-12)
        np.testing.assert_array_equal(batch.support[at, :size], fit.support)
        np.testing.assert_array_equal(
            batch.weights[at], np.pad(fit.weights, (0, batch.weights.shape[1] - size))
        )
        np.testing.assert_allclose(batch.distance(query)[at], shape.distance(query))
        np.testing.assert_allclose(batch.signed_distance(query)[at], shape.signed_distance(query))
    np.testing.assert_array_equal(batch.signed_distance(points) <= 0, batch.contains(points))
