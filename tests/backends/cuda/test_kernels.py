"""Every kernel against NumPy, through the real launcher."""

import numpy as np
import pytest

from mvee_gpu import Ellipsoid
from mvee_gpu.backends.cuda import scan, store
from mvee_gpu.backends.cuda.cuda_cloud import CudaCloud
from mvee_gpu.backends.cuda.selftest import disagreements, exact_case
from tests.checker import exact_square
from tests.clouds import on_sphere, rotation

SIZES = [(1, 3), (2, 1), (129, 32), (513, 3), (2049, 1), (6000, 3), (1300, 10), (257, 33)]
SIZES += [(1100, 70), (129, 200)]


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(("n", "d"), SIZES)
def test_float64(gpu, n, d, missing):
    assert disagreements(gpu, *exact_case(n, d, np.float64, missing=missing)) == []


@pytest.mark.parametrize(("n", "d"), [(5000, 3), (300, 33)])
def test_float32(gpu, n, d):
    assert disagreements(gpu, *exact_case(n, d, np.float32, missing=True)) == []


@pytest.mark.parametrize("place", ["streamed", "uploaded", "column-major", "integers"])
def test_in_chunks(gpu, monkeypatch, place):
    monkeypatch.setattr(store, "CHUNK_BYTES", 700 * 24)
    monkeypatch.setattr(store, "_UPLOAD_SHARE", 0.7 * (place != "streamed"))
    points, frame = exact_case(5000, 3, np.float64, missing=place != "integers")
    placed = points
    if place == "column-major":
        placed = gpu.cupy.asarray(np.asfortranarray(points))
    if place == "integers":
        placed = gpu.cupy.asarray(points.astype(np.int32))
    assert disagreements(gpu, points, frame, placed) == []


@pytest.mark.parametrize("hidden", [False, True])
def test_an_overflowing_buffer_changes_nothing(gpu, monkeypatch, random, hidden):
    _, frame = exact_case(1, 3, np.float64)
    points = random.standard_normal((4000, 3))
    if hidden:  # the pilot sees only the first tile of each block
        points[np.arange(4000) % 2048 >= 512] *= 10
    cloud, read = CudaCloud(gpu, gpu.cupy.asarray(points)), []
    roomy = cloud.scan(frame, np.arange(2), 50, lambda rows: None)
    monkeypatch.setattr(scan, "PILOT_ROWS", 1000)
    monkeypatch.setattr(scan, "CAPACITY", 1)
    tight = cloud.scan(frame, np.arange(2), 50, read.append)
    assert (sum(read) > 4000) == hidden
    np.testing.assert_array_equal(tight.candidates.ids, roomy.candidates.ids)
    np.testing.assert_array_equal(tight.bounds, roomy.bounds)


def test_contains_is_right_where_float64_cannot_tell(gpu, random):
    ellipsoid = Ellipsoid([0.1, 0.2, 0.3], (rotation(random, 3) / [1, 1, 1e-9]).T)
    surface = ellipsoid.center + np.linalg.solve(ellipsoid.transform, on_sphere(random, 300, 3).T).T
    truth = [exact_square(ellipsoid, point) <= 1 for point in surface]
    assert 50 < sum(truth) < 250
    np.testing.assert_array_equal(ellipsoid.contains(gpu.cupy.asarray(surface)).get(), truth)
