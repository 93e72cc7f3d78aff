"""Wide clouds, whose products are cuBLAS's."""

import numpy as np
import pytest

from mvee_gpu import mvee
from mvee_gpu.backends import placement
from mvee_gpu.backends.cuda.selftest import multiplies_rows
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.sizes import SIZES
from tests.checker import prove
from tests.solvers.test_wide import D, anchors, wide_cloud  # noqa: F401

KINDS = ["clusters", "float32", "column-major integers", "unit vectors", "copies", "flat"]


@pytest.mark.parametrize("kind", [*KINDS, "missing rows", "wild units"])
def test_wide_fits_are_proved(cupy, kind):
    points, rank = wide_cloud(kind, 2500)
    prove(points, mvee(cupy.asarray(points), nan_policy="omit"), rank=rank)


def test_the_rows_stay_on_the_device(cupy, machine):
    points = clusters(4500, D)
    placed = cupy.asarray(points)
    fit = mvee(placed)
    prove(points, fit)
    assert fit.stats.backend == "cuda"
    steps, counts = fit.stats.iterations + 20, machine.counts
    assert counts["bytes_down"] < steps * (4 * (D + 1) ** 2 + 8 * 32 * D)
    assert counts["float32_products"] > 4 * counts["float64_products"] > 0


@pytest.mark.parametrize("kind", ["host array", "blocks", "too large"])
def test_points_on_the_host(cupy, machine, monkeypatch, kind):
    points = clusters(4500, D)
    if kind == "too large":
        monkeypatch.setattr(SIZES, "upload_share", 0.8 * points.nbytes / machine.capacity)
    prove(points, mvee(np.split(points, 3) if kind == "blocks" else points, backend="cuda"))
    assert machine.counts["float32_products"]


def test_tf32_is_not_used(cupy, machine, monkeypatch):
    monkeypatch.setenv("CUPY_TF32", "1")
    points = clusters(2500, D)
    prove(points, mvee(cupy.asarray(points)))
    assert machine.counts["float64_products"]
    assert not machine.counts["float32_products"]


def test_the_proof_holds_if_tf32_is_used_all_the_same(cupy):
    linalg, points = cupy._core._routines_linalg, clusters(2500, D)
    linalg.set_compute_type(np.float32, linalg.COMPUTE_TYPE_TF32)
    try:
        prove(points, mvee(cupy.asarray(points)))
    finally:
        linalg.set_compute_type(np.float32, linalg.COMPUTE_TYPE_DEFAULT)


def test_without_cublas_the_host_solves(cupy, machine, forget_gpus):
    machine.has_cublas, points = False, clusters(2500, D)
    with pytest.warns(RuntimeWarning, match="cuBLAS does not work.*pip install"):
        fit = mvee(cupy.asarray(points))
    prove(points, fit)
    assert fit.ellipsoid.contains(cupy.asarray(points)).get().all()


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2"])
def test_queries(cupy, machine, monkeypatch, dtype):
    monkeypatch.setattr(SIZES, "batch_bytes", 100_000)
    points = (30 * clusters(700, D)).astype(dtype)
    ellipsoid = mvee(points[:400]).ellipsoid
    if dtype != "i2":
        points[500, 3], points[501, 0] = np.nan, np.inf
    placed = cupy.asarray(points)
    distances = ellipsoid.distance(placed).get()
    np.testing.assert_allclose(distances, ellipsoid.distance(points), rtol=1e-11)
    np.testing.assert_array_equal(ellipsoid.contains(placed).get(), ellipsoid.contains(points))
    assert not machine.counts["float64_products"]


@pytest.mark.parametrize("kind", ["clusters", "unit vectors", "wild units"])
def test_no_proof_rests_on_an_emulated_product(cupy, machine, kind):
    machine.cublas.float64_error = 1e-7
    points, rank = wide_cloud(kind, 2500)
    prove(points, mvee(cupy.asarray(points)), rank=rank)
    assert machine.counts["float64_products"]


@pytest.mark.parametrize("status", [1, 3])
def test_a_full_card_is_not_remembered_as_a_missing_cublas(cupy, machine, forget_gpus, status):
    machine.cublas.failure, points = status, clusters(2500, D)
    with pytest.raises(MemoryError, match="no room for cuBLAS"):
        mvee(cupy.asarray(points))
    machine.reset()
    prove(points, mvee(cupy.asarray(points)))
    assert machine.counts["float32_products"]


def test_auto_counts_the_products_of_the_solver(monkeypatch):
    monkeypatch.setenv("MVEE_GPU_THREADS", "1")
    assert placement.repays_an_upload(100_000, 384, 8, 1)
    assert not placement.repays_an_upload(2000, 384, 8, 1)


def test_the_products_agree_with_numpy(gpu):
    assert multiplies_rows(gpu)
