"""One contract for the scan and the queries of every set of kernels."""

import ctypes
import mmap
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mvee_gpu import Ellipsoid, mvee
from mvee_gpu.backends.host.chunk import HostChunk
from mvee_gpu.backends.selection import FAR, Window, unheard
from mvee_gpu.geometry.frame import Frame
from tests import clouds
from tests.checker import mapped, prove

pytestmark = pytest.mark.usefixtures("kernels")

DIMENSIONS = [1, 2, 3, 4, 5, 8, 13, 33]


def scan(points, frame, keep=20):
    cloud = HostChunk(points, reserving=False)
    return cloud, cloud.select(frame, Window(keep), cloud.all_blocks, unheard)


def check_scan(points, frame, keep=20):
    """Every finite row must be a candidate or lie under its block's bound."""
    cloud, found = scan(points, frame, keep)
    finite = np.isfinite(points).all(axis=1)
    with np.errstate(all="ignore"):
        scores = np.where(finite, (mapped(frame, points) ** 2).sum(axis=1), -1.0)
    bounds = found.bounds[np.arange(len(points)) // cloud.block_rows]
    bounds[found.candidates.ids] = found.scores
    assert (np.minimum(scores, FAR) <= bounds * (1 + 3 * frame.noise))[finite].all()
    assert len(found.candidates) <= keep + cloud.block_count
    assert found.missing.sum() == (~finite).sum()
    assert found.first_missing == (None if finite.all() else finite.argmin())
    assert_array_equal(found.candidates.coordinates, points[found.candidates.ids].astype(float))
    return found


def check_queries(points, frame):
    ellipsoid = Ellipsoid(frame.center, frame.transform)
    truth = np.sqrt((mapped(frame, points) ** 2).sum(axis=1))
    assert_allclose(ellipsoid.distance(points), truth.astype(float), rtol=1e-9, atol=1e-9)
    assert_array_equal(ellipsoid.contains(points), truth <= 1)


def frame_of(random, d):
    return Frame.spanning(3 * random.standard_normal((4 * d, d)), centered=False).scaled(d**0.5)


@pytest.mark.parametrize("d", DIMENSIONS)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_last_row_counts_at_every_length(random, d, order, dtype):
    frame, rows = frame_of(random, d), random.standard_normal((131, d))
    for n in range(1, len(rows)):
        points = np.array(rows[:n], dtype=dtype, order=order)
        points[-1] = 50
        ellipsoid = Ellipsoid._of(frame)
        assert n - 1 in scan(points, frame, keep=1)[1].candidates.ids
        assert not ellipsoid.contains(points)[-1]


def unaligned(points):
    memory = np.zeros(points.nbytes + 1, dtype=np.uint8)
    view = memory[1:].view(points.dtype).reshape(points.shape)
    view[...] = points
    return view


def read_only(points):
    return np.frombuffer(points.tobytes(), points.dtype).reshape(points.shape)


def in_records(points):
    records = np.zeros(len(points), [("class", "u1"), ("xyz", points.dtype, points.shape[1:])])
    records["xyz"] = points
    return records["xyz"]


LAYOUTS = {
    "unaligned": unaligned,
    "read-only": read_only,
    "records": in_records,
    "rows reversed": lambda points: points[::-1],
    "columns reversed": lambda points: np.asfortranarray(points)[:, ::-1],
    "every other": lambda points: np.repeat(points, 2, axis=1)[::2, ::2],
    "broadcast": lambda points: np.broadcast_to(points[0], points.shape),
    "big-endian": lambda points: points.astype(points.dtype.newbyteorder()),
}


@pytest.mark.parametrize("d", [1, 3, 6])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout(random, layout, dtype, d):
    points = LAYOUTS[layout](random.standard_normal((1001, d)).astype(dtype))
    check_scan(points, frame_of(random, d))
    check_queries(points, frame_of(random, d))
    prove(points, mvee(points))


@pytest.mark.parametrize(
    "dtype", ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "g", ">i4"]
)
def test_any_dtype(random, dtype):
    points = random.integers(0, 2 if dtype == "?" else 9, (777, 5)).astype(dtype)
    check_scan(points, frame_of(random, 5))
    check_queries(points, frame_of(random, 5))
    prove(points, mvee(points))


@pytest.mark.skipif(sys.platform != "linux", reason="needs mprotect")
@pytest.mark.parametrize("d", DIMENSIONS)
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_nothing_is_read_past_either_end_of_a_page(random, d, order, dtype):
    page = mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, 12 * page), np.uint8)
    protect = ctypes.CDLL(None).mprotect
    for guard in (0, 11):
        assert protect(ctypes.c_void_p(memory.ctypes.data + guard * page), page, 0) == 0
    values, frame = memory[page:-page].view(dtype), frame_of(random, d)
    values[:] = random.standard_normal(len(values))
    for n in (1, 15, 16, 64, 129):
        for run in (values[: n * d], values[-n * d :]):
            check_scan(run.reshape((n, d), order=order), frame)
            check_queries(run.reshape((n, d), order=order), frame)


PLACES = {
    "plain": (1.0, 0.0, 1.0),
    "subnormal in float32": (1e-42, 0.0, 1.0),
    "tiny": (1e-250, 0.0, 1.0),
    "beyond float32": (1e45, 0.0, 1.0),
    "huge": (1e250, 0.0, 1.0),
    "far off": (1.0, 1e5, 1.0),
    "thin": (1.0, 0.0, 1e-3),
    "too thin for float32": (1.0, 0.0, 1e-5),
}


@pytest.mark.parametrize("d", [3, 4, 10, 25])
@pytest.mark.parametrize("place", PLACES)
def test_a_violator_1e_9_outside_a_crowded_surface_is_found(random, place, d):
    scale, offset, thickness = PLACES[place]
    basis = scale * clouds.rotation(random, d) * np.geomspace(1, thickness, d)
    frame = Ellipsoid(np.full(d, offset), np.linalg.inv(basis))._frame
    ball = clouds.on_sphere(random, 9000, d) * (1 - 1e-9 * random.random((9000, 1)))
    ball[8765] *= 1 + 2e-9
    points = offset + ball @ basis.T
    assert 8765 in check_scan(points, frame, keep=3).candidates.ids
    assert not Ellipsoid._of(frame).contains(points)[8765]


@pytest.mark.parametrize("d", [2, 7])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_rows_that_are_not_finite_are_counted(random, value, dtype, d):
    points = random.standard_normal((3000, d)).astype(dtype)
    points[[17, 1500, 2999], [0, 1, d - 1]] = value
    points[2000] = np.finfo(dtype).max  # finite, though its score overflows
    found = check_scan(points, frame_of(random, d))
    assert 2000 in found.candidates.ids
    distances = Ellipsoid._of(frame_of(random, d)).distance(points)
    assert_array_equal(distances[[17, 1500, 2999]], abs(value))


@pytest.mark.parametrize("d", [3, 9])
def test_a_point_off_a_flat_hull_outranks_all_on_it(random, d):
    points = random.standard_normal((5000, 2)) @ random.standard_normal((2, d))
    frame = Frame.spanning(points, centered=False)
    points[4321] += 1e-10 * random.standard_normal(d)
    found = scan(points, frame)[1]
    assert found.candidates.ids[found.scores > FAR].tolist() == [4321]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 2**32),
    n=st.integers(1, 3000),
    d=st.integers(1, 20),
    magnitude=st.integers(-25, 25),
    thinness=st.integers(0, 5),
    offset=st.sampled_from([0, 1, 1e3]),
    dtype=st.sampled_from([np.float64, np.float32]),
    keep=st.integers(0, 50),
)
def test_every_bound_is_above_the_exact_scores(
    seed, n, d, magnitude, thinness, offset, dtype, keep
):
    random = np.random.default_rng(seed)
    units = 10.0 ** (magnitude + random.integers(-3, 4, d))
    basis = units[:, None] * clouds.rotation(random, d) * np.geomspace(1, 0.1**thinness, d)
    frame = Frame.spanning(
        offset * units + random.standard_normal((4 * d, d)) @ basis.T, centered=False
    )
    points = frame.center + clouds.on_sphere(random, n, d) @ frame.basis.T
    check_scan(points.astype(dtype), frame, keep)


@pytest.mark.parametrize("layout", ["C", "F", "wider"])
@pytest.mark.parametrize("d", [1, 2, 3, 4, 7, 25])
@pytest.mark.parametrize(
    ("scale", "offset"), [(1, 0), (100, 5e6), (3, 5e6), (1e-11, 0), (1e-41, 0), (1e28, 1e29)]
)
def test_the_float32_screen_loses_no_point(kernels, random, scale, offset, d, layout):
    shell = clouds.on_sphere(random, 4000, d) * (1 - 0.01 * random.random((4000, 1)))
    shell[100:] *= np.where(random.random((3900, 1)) < 0.9, 0.5, 1)  # or the screen would give up
    tilted = shell * np.geomspace(1, 0.3, d) @ clouds.rotation(random, d)
    points = (scale * tilted + offset).astype(np.float32, order=layout.replace("wider", "C"))
    points = np.hstack([points, points])[:, :d] if layout == "wider" else points
    frame = Frame.spanning(points.astype(float), centered=False)
    scores = frame.scores(points.astype(float))
    points[2000, -1], scores[2000] = np.nan, -1
    for floor in np.sort(scores)[[-1, -40, -300]] * (1 - 1e-7):
        cloud = HostChunk(points, reserving=False)
        with np.errstate(all="ignore"):
            found = cloud.select(frame, Window(4000, floor), cloud.all_blocks, unheard)
        assert set(found.candidates.ids) >= set(np.flatnonzero(scores > floor * (1 + 1e-9)))
        assert found.first_missing == 2000
