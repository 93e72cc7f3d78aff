"""Whole fits on the CUDA back end, their budgets, and how it is chosen."""

import os
import subprocess
import sys

import numpy as np
import pytest

from mvee_gpu import (
    ConvergenceWarning,
    Result,
    compiled,
    mvee,
    read_points,
)
from mvee_gpu.backends import placement
from mvee_gpu.backends.cuda import sources
from mvee_gpu.backends.cuda.gpu import require_gpu
from mvee_gpu.backends.cuda.selftest import disagreements, exact_case
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.strategies import STRATEGIES
from tests import clouds
from tests.backends.cuda.conftest import real_cupy
from tests.checker import prove


@pytest.fixture(params=["direct", "staged"])
def route(request, monkeypatch, screening):
    if request.param == "staged":
        monkeypatch.setattr(SIZES, "direct_device_values", 0)
    return request.param


@pytest.mark.parametrize("strategy", ["auto", "staged", "farthest"])
@pytest.mark.parametrize("name", clouds.AWKWARD)
@pytest.mark.slow
def test_awkward_clouds(gpu, screening, is_real, monkeypatch, name, strategy):
    if strategy == "staged":
        monkeypatch.setattr(SIZES, "direct_device_values", 0)
    points, rank = clouds.make(name, 300_000 if is_real else 6000)
    if points.shape[1] > 100 and not is_real:
        points = points[:, :100]
    on_device = gpu.cupy.asarray(points)
    result = mvee(on_device, strategy=strategy.replace("staged", "auto"))
    assert result.stats.backend == "cuda" or len(points) < 100
    prove(points, result, rank=rank, sparse=strategy != "farthest")
    assert result.ellipsoid.contains(on_device).get().all()


@pytest.mark.parametrize("centered", [False, True])
def test_missing_rows(gpu, route, centered):
    points = clusters(5000, 3)
    points[[1234, 4000], [1, 0]] = np.nan, np.inf
    result = mvee(gpu.cupy.asarray(points), nan_policy="omit", centered=centered)
    prove(points, result, centered=centered)
    assert result.n_skipped == 2
    with pytest.raises(ValueError, match="row 1234 "):
        mvee(gpu.cupy.asarray(points))
    with pytest.raises(ValueError, match="every row"):
        mvee(gpu.cupy.asarray(points * np.nan), nan_policy="omit")


def test_the_direct_fit_drives_the_device(gpu, monkeypatch):
    if compiled.active() == "numpy":
        pytest.skip("the direct fit is compiled")
    monkeypatch.setattr("mvee_gpu.strategies.run.Run", None)  # which every other path needs
    points = clusters(5000, 3)
    prove(points, mvee(gpu.cupy.asarray(points)))


def test_a_direct_fit_out_of_budget_is_still_proved(gpu):
    points = clusters(5000, 10)
    with pytest.warns(ConvergenceWarning):
        prove(points, mvee(gpu.cupy.asarray(points), max_iterations=1), eps=None, sparse=False)


@pytest.mark.parametrize("n", [3, 5000])
@pytest.mark.parametrize("kind", ["array", "function", "blocks"])
def test_the_back_end_is_cuda_only_if_the_device_read_the_points(machine, gpu, route, n, kind):
    points = clusters(n, 2)
    source = {"array": points, "function": lambda: [points], "blocks": [points[:1], points[1:]]}
    machine.counts.clear()
    stats = mvee(source[kind], backend="cuda").stats
    assert (
        (stats.backend == "cuda") == (stats.kernels == "cuda") == bool(machine.counts["launches"])
    )
    assert stats.backend == "cuda" or n == 3


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("name", ["sorted_rows", "far_plane"])
def test_every_strategy(gpu, strategy, name, monkeypatch):
    monkeypatch.setattr(SIZES, "direct_values", 0)  # so that both take the same route
    monkeypatch.setattr(SIZES, "direct_device_values", 0)
    points, rank = clouds.make(name, 3000)
    points[1234, 1] = np.nan
    options = {"strategy": strategy, "eps": 1e-3, "nan_policy": "omit"}
    result = mvee(points, backend="cuda", **options)
    prove(points, result, eps=1e-3, rank=rank, sparse=False)
    assert result.stats.rounds == mvee(points, backend="numpy", **options).stats.rounds
    with pytest.raises(ValueError, match="row 1234 "):
        mvee(points, backend="cuda", strategy=strategy)


@pytest.mark.parametrize("solver", ["khachiyan", "vertex-exchange"])
def test_other_rules_on_all_points(gpu, solver):
    points = clusters(600, 3)
    result = mvee(
        points, backend="cuda", strategy="baseline", solver=solver, eps=0.1, centered=True
    )
    prove(points, result, eps=0.1, centered=True, sparse=False)


def test_many_dimensions_in_float32(gpu, route):
    points = clusters(3500, 33).astype(np.float32)
    prove(points, mvee(gpu.cupy.asarray(points)))


def test_results_do_not_depend_on_scheduling(gpu, route):
    points = gpu.cupy.asarray(clusters(20_000, 3))
    assert mvee(points).ellipsoid == mvee(points).ellipsoid


def test_queries_answer_on_the_device(gpu):
    points, _ = clouds.make("plane", 500)
    ellipsoid = mvee(points).ellipsoid
    points[:3] += [[0, 0, 1], [np.nan, 0, 0], [np.inf, 0, 0]]
    distances = ellipsoid.distance(gpu.cupy.asarray(points))
    assert isinstance(distances, gpu.cupy.ndarray)
    np.testing.assert_allclose(distances.get(), ellipsoid.distance(points), rtol=1e-12)


def spent(machine, work):
    machine.counts.clear()
    work()
    return machine.counts.copy()


@pytest.mark.parametrize(("n", "d"), [(200_000, 3), (30_000, 25)])
@pytest.mark.slow
def test_budget_of_a_default_fit(machine, gpu, monkeypatch, route, n, d):
    monkeypatch.setattr(SIZES, "device_stage_values", 1)  # three stages, as for a huge cloud
    points = gpu.cupy.asarray(clusters(n, d))
    counts = spent(machine, lambda: mvee(points))
    assert counts["launches"] <= 30
    assert counts["waits"] <= 8
    assert counts["bytes_down"] < 100_000 * d  # a sample and a few scans, whatever n is

    monkeypatch.setattr(SIZES, "launch_products", n // 50 * d * (d // 2 + 10))
    many = spent(machine, lambda: mvee(points))
    assert many["launches"] > 100
    assert many["waits"] <= 8
    assert many["bytes_down"] < 100_000 * d


def test_a_default_fit_compiles_two_modules_beside_the_probe(cupy, forget_gpus):
    mvee(clusters(50_000, 3).astype(np.float32), backend="cuda")
    assert [each.kernels[0] for each in require_gpu(None)._modules] == ["add_one", "scan", "settle"]


def test_budget_of_a_baseline_iteration(machine, cupy, monkeypatch):
    points, totals, step = cupy.asarray(clusters(1000, 10)), [], Budget.step
    monkeypatch.setattr(Budget, "step", lambda b: totals.append(machine.counts.copy()) or step(b))
    with pytest.warns(ConvergenceWarning):
        mvee(points, strategy="baseline", max_iterations=40)
    extra = totals[40] - totals[0]
    assert (extra["waits"], extra["launches"]) == (40, 40)
    assert extra["bytes_down"] <= 40 * 8 * (2 * 10 + 5)


def test_a_host_array_that_fits_is_uploaded_once(machine):
    points = clusters(50_000, 3).astype(np.float32)
    counts = spent(machine, lambda: mvee(points, backend="cuda", strategy="farthest"))
    assert points.nbytes <= counts["bytes_up"] < 1.1 * points.nbytes


def test_a_missing_wait_for_a_copy_would_show(machine, gpu, monkeypatch):
    monkeypatch.setattr(SIZES, "upload_share", 0)
    monkeypatch.setattr(SIZES, "batch_bytes", 700 * 24)
    points, frame = exact_case(5000, 3, np.float64)
    monkeypatch.setattr(machine.streams, "stream_wait_event", lambda stream, event: None)
    assert "scan" in disagreements(gpu, points, frame, points)


def always_upload(monkeypatch):
    monkeypatch.setattr(SIZES, "small_values", 0)
    monkeypatch.setattr(placement, "repays_an_upload", lambda *_, **__: True)


def test_auto_takes_the_gpu_only_when_it_pays(gpu, monkeypatch):
    points, count = clusters(5000, 3), gpu.cupy.cuda.runtime.getDeviceCount()
    assert mvee(points).stats.backend == "numpy"
    assert mvee(gpu.cupy.asarray(points), backend="numpy").stats.backend == "numpy"
    always_upload(monkeypatch)
    assert mvee(points).stats.backend == "cuda"
    with pytest.raises(ValueError, match=f"below {count}"):
        mvee(points, device=count)
    monkeypatch.setattr(gpu.cupy.cuda.runtime, "getDeviceCount", lambda: 0)
    assert mvee(points).stats.backend == "numpy"


@pytest.mark.parametrize("threads", ["2", "16"])
def test_only_arithmetic_or_many_passes_repay_an_upload(monkeypatch, threads):
    monkeypatch.setenv("MVEE_GPU_THREADS", threads)
    monkeypatch.setattr(placement.compiled, "active", lambda: "avx2")
    assert not any(placement.repays_an_upload(10**9, d, 8, 1) for d in (3, 10, 25))
    assert not placement.repays_an_upload(10**3, 500, 8, 1)
    assert placement.repays_an_upload(10**7, 2000, 4, 1)
    assert placement.repays_an_upload(10**8, 3, 8, 500)


@pytest.mark.filterwarnings("ignore::mvee_gpu.ConvergenceWarning")
@pytest.mark.parametrize(("room", "backend"), [(0.01, "numpy"), (0.9, "numpy"), (4, "cuda")])
def test_auto_uploads_only_what_fits(machine, gpu, monkeypatch, room, backend):
    monkeypatch.setenv("MVEE_GPU_THREADS", "1")
    monkeypatch.setattr(placement, "RATES", placement.Rates(compile_seconds=0))
    monkeypatch.setattr(SIZES, "batch_bytes", 50_000)
    points = clusters(10_000, 8)
    machine.capacity = int(room * points.nbytes)
    assert mvee(points, strategy="baseline", max_iterations=3).stats.backend == backend
    assert machine.counts["bytes_up"] < 1.1 * points.nbytes


def test_arithmetic_may_repay_an_upload_at_every_pass(monkeypatch):
    monkeypatch.setenv("MVEE_GPU_THREADS", "2")
    monkeypatch.setattr(placement.compiled, "active", lambda: "avx2")
    assert placement.repays_an_upload(10**7, 1000, 4, 5, uploads=5)
    assert not placement.repays_an_upload(10**8, 3, 8, 500, uploads=500)


def test_an_import_that_is_done_is_not_counted_again(cupy, monkeypatch):
    monkeypatch.setenv("MVEE_GPU_THREADS", "2")

    def least_rows():
        return next(n for n in range(0, 10**8, 100) if placement.repays_an_upload(n, 500, 8, 1))

    imported = least_rows()
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "cupy")
        assert least_rows() > 1.5 * imported


def test_an_unusable_gpu_warns_once_or_raises(cupy, forget_gpus, monkeypatch):
    always_upload(monkeypatch)
    monkeypatch.setattr(sources, "read_source", lambda name: "#error no such compiler\n")
    with pytest.warns(RuntimeWarning, match="no such compiler"):
        assert mvee([[0.0], [1.0]]).stats.backend == "numpy"
    assert mvee([[0.0], [1.0]]).stats.backend == "numpy"
    with pytest.raises(RuntimeError, match=r"(?s)no such compiler.*cuda13"):
        mvee([[0.0], [1.0]], backend="cuda")


def test_without_cupy(monkeypatch, forget_gpus):
    monkeypatch.setitem(sys.modules, "cupy", None)
    always_upload(monkeypatch)
    assert mvee([[0.0], [1.0]]).stats.backend == "numpy"
    with pytest.raises(RuntimeError, match=r'pip install "cupy-cuda13x'):
        mvee([[0.0], [1.0]], backend="cuda")


def test_cupy_with_no_device():
    real_cupy()
    script = "import mvee_gpu; mvee_gpu.mvee([[0.0], [1.0]], backend='cuda')"
    hidden = {**os.environ, "CUDA_VISIBLE_DEVICES": ""}
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=hidden)
    assert "no CUDA device was found" in ran.stderr


def test_the_command_on_a_scan(gpu, command, samples):
    scan_file = samples[0] / "las" / "autzen_trim.laz"
    fits = [
        Result.from_json(command("fit", scan_file, "--backend", backend, "--json")[1])
        for backend in ("cuda", "numpy")
    ]
    assert [fit.stats.backend for fit in fits] == ["cuda", "numpy"]
    prove(read_points(scan_file), fits[0])
    assert fits[0].ellipsoid.volume == pytest.approx(fits[1].ellipsoid.volume, rel=1e-6)


@pytest.mark.parametrize("name", ["array_api_strict", "torch", "jax.numpy"])
def test_cpu_arrays_of_other_libraries(name):
    library = pytest.importorskip(name)
    points = clusters(3000, 3).astype(np.float32)
    theirs = library.asarray(points)
    result = mvee(theirs)
    prove(points, result)
    inside = result.ellipsoid.contains(theirs)
    assert type(inside) is type(theirs)
    assert library.all(inside)


@pytest.mark.parametrize("kind", ["function", "blocks", "device blocks"])
def test_streams_feed_the_gpu(gpu, monkeypatch, kind):
    monkeypatch.setattr(SIZES, "small_chunk_values", 1)
    monkeypatch.setattr(SIZES, "reserve_bytes", 50_000)
    points = clusters(20_000, 3)
    blocks = np.split(points, 5)
    source = {
        "function": lambda: blocks,
        "blocks": blocks,
        "device blocks": [gpu.cupy.asarray(block) for block in blocks],
    }[kind]
    result = mvee(source, backend="auto" if kind == "device blocks" else "cuda")
    assert result.stats.backend == "cuda"
    prove(points, result)


def test_dask_chunks_are_scanned_by_the_back_end_of_their_type(gpu, dask):
    points = clusters(20_000, 3)
    array = dask.array.from_array(points, chunks=(5000, 3))
    with dask.config.set(scheduler="sync"):
        assert mvee(array).stats.kernels != "cuda"
        result = mvee(array.map_blocks(gpu.cupy.asarray, meta=np.empty((0, 0))))
    assert result.stats.kernels == "cuda"
    prove(points, result)


@pytest.mark.parametrize("scale", [1e-41, 1e-38])
def test_subnormal_float32_points_are_enclosed(gpu, route, monkeypatch, scale):
    monkeypatch.setattr(SIZES, "pilot_rows", 1000)
    points = (scale * clusters(6000, 3)).astype(np.float32)
    prove(points, mvee(gpu.cupy.asarray(points)))


def test_indices_past_two_to_the_31(hardware):
    cupy, rows = hardware.cupy, 2**30
    if cupy.cuda.runtime.memGetInfo()[0] < 14e9:
        pytest.skip("needs 14 GB on the GPU")
    points = cupy.zeros((rows, 3), np.float32)
    points[-3:] = cupy.eye(3)
    assert mvee(points).support[-3:].tolist() == [rows - 3, rows - 2, rows - 1]
    del points
    cupy.get_default_memory_pool().free_all_blocks()
