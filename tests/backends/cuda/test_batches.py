"""Small sets in the threads of a GPU."""

import pickle

import numpy as np
import pytest

from mvee_gpu import mvee_batch, mvee_cover, mvee_groups, mvee_labels, separation
from mvee_gpu.backends.cuda import gpu as gpu_module
from mvee_gpu.backends.cuda import sources
from mvee_gpu.backends.cuda.selftest import fits_sets
from mvee_gpu.runtime.sizes import SIZES
from tests.applications.test_batch import (
    KINDS,
    STACKED,
    declined,
    mixed,
    ordinary,
    probes,
    prove_batch,
)
from tests.applications.test_hard_sets import hard_sets, prove_in_lanes
from tests.applications.test_separation import motions
from tests.backends.cuda.test_neighbours import Tensor
from tests.checker import prove_groups


@pytest.mark.parametrize(
    ("n", "d"),
    [(9, 1), (40, 2), (10, 3), (90, 3), pytest.param(40, 4, marks=pytest.mark.slow)],
)
def test_threads_prove_what_lanes_do(cupy, random, n, d):
    points = np.concatenate([ordinary(kind, random, 19, n, d) for kind in KINDS])
    batch = mvee_batch(cupy.asarray(points))
    assert not declined(batch)
    assert batch[0].stats.backend == batch[0].stats.kernels == "cuda"
    prove_batch(points, batch)
    np.testing.assert_allclose(batch.volume.get(), mvee_batch(points).volume, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["f4", "i2", "i8"])
def test_other_types_and_strides(cupy, random, dtype):
    points, sizes = random.integers(-99, 99, (20, 3, 25)).astype(dtype), random.integers(1, 26, 20)
    placed = cupy.asarray(points).transpose(0, 2, 1)
    batch = mvee_batch(placed, sizes=cupy.asarray(sizes, "i4"), centered=True)
    prove_batch(points.transpose(0, 2, 1), batch, sizes, centered=True)


@pytest.mark.parametrize("count", [100, 3000])
def test_the_fits_stay_on_the_device(cupy, machine, random, count):
    points = cupy.asarray(random.standard_normal((count, 10, 3)))
    mvee_batch(points[:1])
    machine.counts.clear()
    batch = mvee_batch(points)
    arrays = [getattr(batch, name) for name in (*STACKED, "gap", "converged")]
    assert machine.counts["launches"] <= 20
    inside = batch.contains(points)
    assert machine.counts["bytes_down"] == 9
    assert all(isinstance(each, cupy.ndarray) for each in (*arrays, inside))
    assert inside.all()
    batch[7]
    assert machine.counts["bytes_down"] < 500


@pytest.mark.parametrize("d", [3, 6])
@pytest.mark.parametrize("on_device", [True, False])
def test_declined_sets_and_queries(cupy, random, d, on_device):
    points = mixed(random, d)
    batch = mvee_batch(cupy.asarray(points) if on_device else points, backend="cuda")
    assert isinstance(batch.radii, cupy.ndarray) == on_device
    prove_batch(points, batch)
    queries = probes(random, points)
    expected = np.array([fit.ellipsoid.distance(x) for fit, x in zip(batch, queries, strict=True)])
    np.testing.assert_allclose(batch.distance(cupy.asarray(queries)).get(), expected, rtol=1e-6)
    np.testing.assert_array_equal(batch.contains(cupy.asarray(queries)).get(), expected <= 1)
    np.testing.assert_array_equal(batch.contains(queries), expected <= 1)
    again = pickle.loads(pickle.dumps(batch))
    assert isinstance(again.radii, np.ndarray)
    np.testing.assert_array_equal(again.groups().table()["gap"], batch.groups().table()["gap"])


@pytest.mark.parametrize("d", [1, 2, 3, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.parametrize("centered", [False, True])
def test_warps_take_the_long_sets_and_threads_the_rest(cupy, random, d, centered):
    points = np.concatenate([ordinary(kind, random, 2, 2500, d) for kind in KINDS])
    sizes = np.resize([2500, 20, 129, 128, 1000, 2499], len(points))
    points[0, :70], points[4, 500:] = np.nan, points[4, 1]
    options = {"sizes": sizes, "centered": centered, "nan_policy": "omit"}
    batch = mvee_batch(cupy.asarray(points), **options)
    assert d == 1 or not declined(batch)  # on a line, a lattice ties with its mirror image
    prove_batch(points, batch, sizes, centered=centered)


def test_long_sets_have_a_short_span(cupy, machine, random):
    points = random.standard_normal((4, 30_000, 3))
    batch = mvee_batch(cupy.asarray(points))
    assert machine.counts["span"] < 1e6
    assert not declined(batch)
    prove_batch(points, batch)


@pytest.mark.parametrize("has_watchdog", [False, True])
def test_only_a_watchdog_cuts_a_launch(cupy, machine, forget_gpus, monkeypatch, has_watchdog):
    monkeypatch.setattr(SIZES, "launch_products", 10**6)
    machine.has_watchdog = has_watchdog
    points = np.random.default_rng(0).standard_normal((100, 10, 3))
    mvee_batch(points[:1], backend="cuda")
    machine.counts.clear()
    prove_batch(points, mvee_batch(points, backend="cuda"))
    assert machine.counts["launches"] == (4 if has_watchdog else 1)


def test_the_drivers_stack_is_given_back(cupy, random):
    before = cupy.cuda.runtime.deviceGetLimit(0)
    mvee_batch(cupy.asarray(random.standard_normal((5, 10, 3))))
    assert cupy.cuda.runtime.deviceGetLimit(0) == before


def test_a_few_large_sets_are_fitted_by_the_whole_card(cupy, random, downloads):
    points = random.standard_normal((2, 100_000, 3))
    batch = mvee_batch(cupy.asarray(points))
    assert downloads() < points.nbytes / 10
    assert declined(batch) == [0, 1]
    assert batch[1].stats.backend == "cuda"
    prove_batch(points, batch)


def test_missing_rows_and_progress(cupy, random):
    points, reports = random.standard_normal((4, 30, 3)), []
    points[2, 5, 1], points[3, 20:] = np.inf, np.nan
    batch = mvee_batch(cupy.asarray(points), nan_policy="omit", progress=reports.append)
    prove_batch(points, batch)
    assert reports[-1].rows_read == 109
    with pytest.raises(ValueError, match="row 20 of set 3"):
        mvee_batch(cupy.asarray(points), sizes=[30, 2, 5, 21])
    with pytest.raises(ValueError, match="that of set 1 is 31"):
        mvee_batch(cupy.asarray(points), sizes=cupy.asarray([30, 31, 5, 2]))


def test_a_batch_on_another_gpu(cupy, second_gpu, random):
    with cupy.cuda.Device(1):
        placed = cupy.asarray(points := mixed(random))
    batch = mvee_batch(placed, sizes=[12] * 6)
    assert batch.radii.device.id == batch.rank.device.id == batch.contains(placed).device.id == 1
    assert batch.contains(cupy.asarray(points)).all()
    assert cupy.cuda.runtime.getDevice() == 0
    prove_batch(points, batch)


@pytest.mark.parametrize("on_device", [True, False])
def test_small_groups(cupy, machine, random, on_device, monkeypatch):
    monkeypatch.setattr(SIZES, "uploaded_set_values", 20_000)
    points, labels = random.standard_normal((20_000, 3)), random.integers(0, 100, 20_000)
    labels[:3], points[50] = [200, 201, 201], np.nan
    placed = [cupy.asarray(each) if on_device else each for each in (points, labels)]
    machine.counts.clear()
    fits = mvee_groups(*placed, backend="cuda", nan_policy="omit")
    assert machine.counts["launches"] <= 40
    assert machine.counts["bytes_down"] <= points.nbytes / 4
    assert {fits[label].stats.backend for label in range(100)} == {"cuda"}
    prove_groups(points, labels, fits)
    with pytest.raises(ValueError, match="row 50 holds"):
        mvee_groups(*placed, backend="cuda")


NAMES = {
    "dense": lambda codes: codes.astype(np.int32),
    "with noise": lambda codes: codes.astype(np.int16) - 1,
    "sparse": lambda codes: codes * 10**15 - 7,
    "floats": lambda codes: np.where(codes == 5, np.nan, (codes - 9.0) * 0.1).astype(np.float32),
    "strided": lambda codes: np.column_stack([codes, codes]),
    "flags": lambda codes: codes > 100,
}


@pytest.mark.parametrize("kind", NAMES)
@pytest.mark.parametrize("lent", [lambda array: array, Tensor], ids=["CuPy", "another library"])
def test_labels_on_the_device_are_grouped_there(cupy, downloads, random, kind, lent):
    points, labels = (
        random.standard_normal((60_000, 3)),
        NAMES[kind](random.integers(0, 270, 60_000)),
    )
    placed = cupy.asarray(labels)
    labels, placed = (labels[:, 0], placed[:, 0]) if kind == "strided" else (labels, placed)
    points[labels == labels[0], 2] = 1  # a flat group, which goes to the host
    fits, expected = mvee_groups(cupy.asarray(points), lent(placed)), mvee_groups(points, labels)
    assert downloads() < (0.7 if kind == "flags" else 0.12) * points.nbytes
    np.testing.assert_equal(list(fits), list(expected))
    for ours, theirs in zip(fits.values(), expected.values(), strict=True):
        assert ours.n_points == theirs.n_points
        assert ours.ellipsoid.volume == pytest.approx(theirs.ellipsoid.volume, rel=2e-6)
    if kind != "floats":
        prove_groups(points, labels, fits)


def test_labels_and_covers_use_threads(cupy, random):
    image = (random.random((9, 9, 9)) < 0.3) * random.integers(1, 4, (9, 9, 9))
    for fits in (
        mvee_labels(image, backend="cuda"),
        mvee_cover(random.random((99, 3)), 2, backend="cuda"),
    ):
        assert {fit.stats.backend for fit in fits.values()} == {"cuda"}


def test_the_self_test_can_fail(gpu, forget_gpus, monkeypatch):
    assert fits_sets(gpu)
    read = sources.read_source
    monkeypatch.setattr(
        sources, "read_source", lambda name: read(name).replace("+ 6.0 * noise_", "- 3e4 * noise_")
    )
    monkeypatch.setattr(gpu_module, "_found", {})
    assert not fits_sets(gpu_module.require_gpu(None))


@pytest.mark.parametrize(
    "kind", ["flat, floored", "in the ball", "rings", "12 decimals", "on a map"]
)
def test_hard_sets_stay_on_the_device(gpu, kind):
    points, radius, rank = hard_sets(kind, 3, count=4)
    batch = mvee_batch(gpu.cupy.asarray(points), min_radius=radius)
    prove_in_lanes(points, batch, radius, rank)
    assert {fit.stats.backend for fit in batch} == {"cuda"}


def test_no_stack_or_query_brings_the_sets_to_the_host(machine, gpu, random):
    points, query = random.standard_normal((70, 8, 2)), random.standard_normal((3, 2))
    placed, asked = gpu.cupy.asarray(points), gpu.cupy.asarray(query)

    def answers(batch, query):
        return batch.matrix, batch.support, batch.weights, batch.signed_distance(query)

    machine.counts.clear()
    found = answers(mvee_batch(placed), asked)
    assert machine.counts["bytes_down"] < 200
    for ours, theirs in zip(found, answers(mvee_batch(points), query), strict=True):
        np.testing.assert_allclose(ours.get(), theirs, atol=1e-6)


@pytest.mark.slow
def test_separations_are_found_on_the_device(cupy, random):
    sets, poses = random.standard_normal((4, 9, 2)), motions(random, 4, 2, 4)
    union = mvee_batch(sets[:2] + 1, backend="numpy").groups()
    found = separation(mvee_batch(cupy.asarray(sets), eps=1e-9), union, pose=cupy.asarray(poses))
    wanted = separation(mvee_batch(sets, eps=1e-9, backend="numpy"), union, pose=poses)
    assert wanted.distance.min() < 0 < wanted.distance.max()
    for name, values in vars(wanted).items():
        if values is not None:
            np.testing.assert_allclose(getattr(found, name).get(), values, atol=1e-6)
