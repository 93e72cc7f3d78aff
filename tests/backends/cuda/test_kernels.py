"""Every kernel against NumPy, through the real launcher."""

import numpy as np
import pytest

from mvee_gpu import Ellipsoid, mvee
from mvee_gpu.backends.cuda import compact
from mvee_gpu.backends.cuda.chunk import CudaChunk
from mvee_gpu.backends.cuda.lens import Lens
from mvee_gpu.backends.cuda.selftest import disagreements, exact_case, keeps_subnormals
from mvee_gpu.backends.cuda.sources import MAX_STATIC_SCREEN
from mvee_gpu.backends.selection import Window, unheard
from mvee_gpu.datasets import clusters
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.runtime.sizes import SIZES
from tests.checker import exact_square
from tests.clouds import on_sphere, rotation

SHAPES = [(1, 3), (2, 1), (129, 32), (513, 3), (2049, 1), (6000, 3), (1300, 10), (257, 33)]
SHAPES += [(1100, 70), (129, 200)]


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(("n", "d"), SHAPES)
@pytest.mark.slow
def test_float64(gpu, n, d, missing):
    assert disagreements(gpu, *exact_case(n, d, np.float64, missing=missing)) == []


@pytest.mark.parametrize(("n", "d"), [(5000, 3), (600, 25), (300, 33), (600, 70)])
def test_float32(gpu, n, d):
    points, frame = exact_case(n, d, np.float32, missing=True)
    assert Lens.of(frame).screened(points.dtype).screen
    assert disagreements(gpu, points, frame) == []


@pytest.mark.parametrize("place", ["streamed", "uploaded", "column-major", "integers"])
def test_in_chunks(gpu, monkeypatch, place):
    monkeypatch.setattr(SIZES, "batch_bytes", 700 * 24)
    monkeypatch.setattr(SIZES, "upload_share", 0.7 * (place != "streamed"))
    points, frame = exact_case(5000, 3, np.float64, missing=place != "integers")
    placed = points
    if place == "column-major":
        placed = gpu.cupy.asarray(np.asfortranarray(points))
    if place == "integers":
        placed = gpu.cupy.asarray(points.astype(np.int32))
    assert disagreements(gpu, points, frame, placed) == []


@pytest.fixture
def overflowing(monkeypatch):
    """Leave a scan too little room for what it finds after its pilot."""
    monkeypatch.setattr(SIZES, "pilot_rows", 100)
    monkeypatch.setattr(SIZES, "pilot_headroom", -1)


def test_an_overflowing_buffer_changes_nothing(gpu, screening, random, request):
    _, frame = exact_case(1, 3, np.float64)
    cloud, read = CudaChunk(gpu, gpu.cupy.asarray(random.standard_normal((4000, 3)))), []
    roomy = cloud.select(frame, Window(50), np.arange(2), unheard)
    request.getfixturevalue("overflowing")
    tight = cloud.select(frame, Window(50), np.arange(2), read.append)
    assert sum(read) > 4000
    np.testing.assert_array_equal(tight.candidates.ids, roomy.candidates.ids)
    np.testing.assert_allclose(tight.bounds, roomy.bounds, rtol=1e-4)


def test_the_reads_after_an_overflow_are_counted(machine, gpu, overflowing):
    points = gpu.cupy.asarray(clusters(20_000, 3))
    machine.counts.clear()
    stats = mvee(points).stats
    assert int(stats.passes) == machine.counts["waits"] - 1 > 5  # one wait is for the sample


@pytest.mark.parametrize("period", [2, 64, 512, 2048, 4096])
def test_no_period_in_the_rows_defeats_the_pilot(gpu, monkeypatch, random, period):
    monkeypatch.setattr(SIZES, "pilot_rows", 1024)
    points = random.random((1 << 16, 1)) + (np.arange(1 << 16) % period >= period / 2)[:, None]
    cloud, read = CudaChunk(gpu, gpu.cupy.asarray(points)), []
    frame = Frame(np.zeros(1), np.ones((1, 1)), Hull.whole(1))
    found = cloud.select(frame, Window(100), cloud.all_blocks, read.append)
    assert sum(read) == len(points)
    assert set(np.argsort(points[:, 0])[-100:]) <= set(found.candidates.ids)


@pytest.mark.parametrize("spread", [0, 1e-15, 1e-7, 1e200])
def test_selection_is_exact_however_the_values_crowd(gpu, random, spread):
    values = 1 + spread * random.random(5000)
    values[77] = 1e250
    positions, _ = compact.largest(gpu, gpu.cupy.asarray(values), 700, 0.0)
    assert set(positions) == set(np.argsort(-values, kind="stable")[:700])


def test_selection_uses_every_processor(gpu, monkeypatch):
    launch, grids = gpu.launch, {}

    def watch(kernel, grid, *arguments, **options):
        grids[kernel] = grid
        launch(kernel, grid, *arguments, **options)

    monkeypatch.setattr(gpu, "launch", watch)
    monkeypatch.setattr(gpu, "processors", 7)
    assert disagreements(gpu, *exact_case(5000, 3, np.float64)) == []
    assert grids["settle"] == 7
    assert grids["find_level"] > 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "d"), [(1023, 3), (1025, 3), (255, 25), (257, 25)])
def test_unaligned_views_and_ragged_ends(gpu, n, d, dtype):
    points, frame = exact_case(n, d, dtype, missing=True)
    padded = gpu.cupy.asarray(np.pad(points.ravel(), (1, 5), constant_values=1e30))
    assert disagreements(gpu, points, frame, padded[1:-5].reshape(n, d)) == []


def test_contains_is_right_where_float64_cannot_tell(gpu, random):
    ellipsoid = Ellipsoid([0.1, 0.2, 0.3], (rotation(random, 3) / [1, 1, 1e-9]).T)
    surface = ellipsoid.center + np.linalg.solve(ellipsoid.transform, on_sphere(random, 300, 3).T).T
    truth = [exact_square(ellipsoid, point) <= 1 for point in surface]
    assert 50 < sum(truth) < 250
    np.testing.assert_array_equal(ellipsoid.contains(gpu.cupy.asarray(surface)).get(), truth)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "d", [*range(1, 35), 41, MAX_STATIC_SCREEN, MAX_STATIC_SCREEN + 1, 64, 100]
)
@pytest.mark.slow
def test_every_width(gpu, is_real, d, dtype):
    n = 50_000 if is_real else 2100 if d <= 2 else 1100 if d <= 4 else 300
    assert disagreements(gpu, *exact_case(n, d, dtype, missing=True)) == []


def test_subnormal_float32_is_not_flushed(gpu):
    assert keeps_subnormals(gpu)


@pytest.mark.parametrize(("d", "resident"), [(3, True), (3, False), (33, True)])
def test_launches_of_bounded_length(gpu, monkeypatch, d, resident):
    monkeypatch.setattr(SIZES, "launch_products", 300 * d * (d // 2 + 10))
    launch, counts = gpu.launch, []

    def watch(kernel, grid, *arguments, **options):
        counts.extend(
            [len(options["points"])] if kernel in ("rebuild", "measure", "update") else []
        )
        launch(kernel, grid, *arguments, **options)

    monkeypatch.setattr(gpu, "launch", watch)
    points, frame = exact_case(1000, d, np.float64, missing=True)
    assert disagreements(gpu, points, frame, None if resident else points) == []
    assert max(counts) == 300


SCREENED = {
    "plain": (1.0, 0.0),
    "far off": (1.0, 3e4),
    "small": (1e-11, 0.0),
    "huge": (1e28, 1e29),
    "subnormal": (1e-41, 0.0),
}


@pytest.mark.parametrize("case", SCREENED)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("d", [3, 33, 50])
def test_the_screen_loses_no_point(gpu, screening, random, d, dtype, case):
    scale, offset = SCREENED[case]
    n = 1200 if d == 3 else 600  # a whole tile and a short one
    shell = on_sphere(random, n, d) * (1 - 0.01 * random.random((n, 1)))
    tilted = shell * np.geomspace(1, 0.01, d) @ rotation(random, d)
    points = (scale * tilted + offset).astype(dtype)
    points[:5, 0] = offset + 1e-40
    frame = Frame.spanning(points.astype(float), centered=False)
    scores = frame.scores(points.astype(float))
    unscreened = case == "subnormal" and dtype is np.float32
    assert Lens.of(frame).screened(points.dtype).screen or unscreened or (d > 3 and case == "small")
    cloud = CudaChunk(gpu, gpu.cupy.asarray(points))
    for floor in np.sort(scores)[[-1, -40, -300]] * (1 - 1e-9):
        found = cloud.select(frame, Window(n, floor), np.arange(1), unheard)
        assert set(found.candidates.ids) == set(np.flatnonzero(scores > floor))
    found = cloud.select(frame, Window(n, 2 * scores.max()), np.arange(1), unheard)
    assert scores.max() * (1 - 4 * frame.noise) <= found.bounds.max() <= 1.05 * scores.max()
