"""Whole fits on the CUDA back end, their budgets, and how it is chosen."""

import sys

import dask.array
import numpy as np
import pytest

from mvee_gpu import ConvergenceWarning, mvee
from mvee_gpu.backends import placement
from mvee_gpu.backends.cuda import cuda_cloud, scan, store
from mvee_gpu.backends.stream import sequential
from mvee_gpu.datasets import clusters
from mvee_gpu.inputs import streams
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.strategies import STRATEGIES, direct
from tests import clouds
from tests.backends.cuda.conftest import real_cupy
from tests.checker import prove

THREE_D = ["survey_offsets", "nanosecond_integers", "huge", "tiny", "thin_slab", "far_plane"]
THREE_D += ["one_repeated_point", "one_point_off_a_plane", "few_points_repeated", "sorted_rows"]


@pytest.mark.parametrize("name", [*THREE_D, "thin_slab_in_10d", "one_dimension"])
def test_awkward_clouds(gpu, name):
    points, rank = clouds.make(name, 12_000)
    on_device = gpu.cupy.asarray(points)
    result = mvee(on_device)
    assert result.stats.backend == "cuda"
    prove(points, result, rank=rank)
    assert result.ellipsoid.contains(on_device).get().all()


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("name", ["sorted_rows", "far_plane"])
def test_every_strategy(gpu, strategy, name, monkeypatch):
    monkeypatch.setattr(direct, "MAX_VALUES", 0)  # so that the host takes the same route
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


def test_many_dimensions_in_float32(gpu):
    points = clusters(3500, 33).astype(np.float32)
    prove(points, mvee(gpu.cupy.asarray(points)))


def test_results_do_not_depend_on_scheduling(gpu):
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


def test_budget_of_a_default_fit(machine, monkeypatch):
    monkeypatch.setattr(
        cuda_cloud, "FIRST_STAGE_VALUES", 1
    )  # all three stages, as for a huge cloud
    for n in (70_000, 400_000):
        points = sys.modules["cupy"].asarray(clusters(n, 3))
        counts = spent(machine, lambda: mvee(points))  # noqa: B023
        assert counts["launches"] <= 100
        assert counts["waits"] <= 40
        assert counts["bytes_down"] < 400_000  # a sample and three scans, whatever n is


def test_budget_of_a_baseline_iteration(machine, monkeypatch):
    points, totals, step = sys.modules["cupy"].asarray(clusters(1000, 10)), [], Budget.step
    monkeypatch.setattr(Budget, "step", lambda b: totals.append(machine.counts.copy()) or step(b))
    with pytest.warns(ConvergenceWarning):
        mvee(points, strategy="baseline", max_iterations=40)
    extra = totals[40] - totals[0]
    assert (extra["waits"], extra["launches"]) == (40, 80)
    assert extra["bytes_down"] <= 40 * 8 * (2 * 10 + 5)


def test_a_host_array_that_fits_is_uploaded_once(machine):
    points = clusters(50_000, 3).astype(np.float32)
    counts = spent(machine, lambda: mvee(points, backend="cuda", strategy="farthest"))
    assert points.nbytes <= counts["bytes_up"] < 1.1 * points.nbytes


@pytest.mark.parametrize("strategy", ["auto", "farthest"])
@pytest.mark.parametrize("claimed_free", [None, 1 << 40])
def test_a_small_device_streams_and_shrinks_its_chunks(machine, claimed_free, strategy):
    points = clusters(12_000, 10)
    machine.memory, machine.claimed_free = points.nbytes // 2, claimed_free
    prove(points, mvee(points, backend="cuda", strategy=strategy), sparse=False)
    assert machine.counts["out_of_memory"] >= 1
    assert machine.counts["pinned_copies"] > 4


def test_no_memory_at_all_is_a_clear_error(machine):
    machine.memory = 1000
    with pytest.raises(MemoryError, match="backend='numpy'"):
        mvee(clusters(12_000, 3), backend="cuda")


def test_a_missing_wait_for_a_copy_would_show(machine, monkeypatch):
    monkeypatch.setattr(store, "_UPLOAD_SHARE", 0)
    monkeypatch.setattr(sys.modules["cupy"].cuda.Stream, "wait_event", lambda self, event: None)
    with pytest.raises(ValueError, match="NaN"):
        mvee(clusters(12_000, 3), backend="cuda")


def always_upload(monkeypatch):
    monkeypatch.setattr(placement, "repays_an_upload", lambda *_: True)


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
    assert not placement.repays_an_upload(10**4, 500, 8, 1)
    assert placement.repays_an_upload(10**7, 2000, 4, 1)
    assert placement.repays_an_upload(10**8, 3, 8, 500)


def test_an_unusable_gpu_warns_once_or_raises(machine, monkeypatch):
    always_upload(monkeypatch)
    machine.compile_error = Exception("libnvrtc.so not found")
    with pytest.warns(RuntimeWarning, match="libnvrtc"):
        assert mvee([[0.0], [1.0]]).stats.backend == "numpy"
    assert mvee([[0.0], [1.0]]).stats.backend == "numpy"
    with pytest.raises(RuntimeError, match=r"libnvrtc.*cuda13"):
        mvee([[0.0], [1.0]], backend="cuda")


def test_without_cupy(monkeypatch, forget_gpus):
    monkeypatch.setitem(sys.modules, "cupy", None)
    always_upload(monkeypatch)
    assert mvee([[0.0], [1.0]]).stats.backend == "numpy"
    with pytest.raises(RuntimeError, match=r"pip install '.\[cuda13\]'"):
        mvee([[0.0], [1.0]], backend="cuda")


def test_real_cupy_without_a_driver(forget_gpus):
    if real_cupy().is_available():
        pytest.skip("this machine has a GPU")
    with pytest.raises(RuntimeError, match="no CUDA device"):
        mvee([[0.0], [1.0]], backend="cuda")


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
    monkeypatch.setattr(streams, "_SMALL_VALUES", 1)
    monkeypatch.setattr(sequential, "KEPT_BYTES", 0)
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


def test_dask_chunks_are_scanned_by_the_back_end_of_their_type(gpu):
    points = clusters(20_000, 3)
    array = dask.array.from_array(points, chunks=(5000, 3))
    with dask.config.set(scheduler="sync"):
        assert mvee(array).stats.kernels != "cuda"
        result = mvee(array.map_blocks(gpu.cupy.asarray, meta=np.empty((0, 0))))
    assert result.stats.kernels == "cuda"
    prove(points, result)


@pytest.mark.parametrize("scale", [1e-41, 1e-38])
def test_subnormal_float32_points_are_enclosed(gpu, monkeypatch, scale):
    monkeypatch.setattr(scan, "PILOT_ROWS", 1000)
    points = (scale * clusters(6000, 3)).astype(np.float32)
    prove(points, mvee(gpu.cupy.asarray(points)))


@pytest.mark.parametrize("strategy", ["auto", "farthest"])
@pytest.mark.parametrize("name", clouds.AWKWARD)
def test_large_awkward_clouds(hardware, name, strategy):
    points, rank = clouds.make(name, 300_000)
    prove(points, mvee(points, backend="cuda", strategy=strategy), rank=rank, sparse=False)


def test_indices_past_two_to_the_31(hardware):
    cupy, rows = hardware.cupy, 2**30
    if cupy.cuda.runtime.memGetInfo()[0] < 14e9:
        pytest.skip("needs 14 GB on the GPU")
    points = cupy.zeros((rows, 3), np.float32)
    points[-3:] = cupy.eye(3)
    assert mvee(points).support[-3:].tolist() == [rows - 3, rows - 2, rows - 1]
    del points
    cupy.get_default_memory_pool().free_all_blocks()
