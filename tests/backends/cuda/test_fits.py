"""Whole fits on the CUDA back end, their budgets, and how it is chosen."""

import sys

import dask.array
import numpy as np
import pytest

from mvee_gpu import ConvergenceWarning, mvee
from mvee_gpu.backends import placement
from mvee_gpu.backends.cuda import cuda_cloud, store
from mvee_gpu.backends.stream import sequential
from mvee_gpu.cli import doctor_command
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


class Tensor:
    """Another library's array on a GPU, which like PyTorch's must be detached before sharing."""

    def __init__(self, array, requires_grad=False):
        self.array, self.requires_grad = array, requires_grad

    def detach(self):
        return Tensor(self.array)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    def __dlpack__(self):
        assert not self.requires_grad
        return self.array

    def __array_namespace__(self):
        return Tensor

    from_dlpack = classmethod(lambda cls, array: cls(array))


def test_foreign_arrays_are_used_on_their_own_device(machine):
    cupy, points = sys.modules["cupy"], clusters(5000, 3)
    with cupy.cuda.Device(1):
        tensor = Tensor(cupy.asarray(points), requires_grad=True)
    machine.counts.clear()
    result = mvee(tensor)
    assert machine.counts["bytes_up"] < points.nbytes / 4
    prove(points, result)
    inside = result.ellipsoid.contains(tensor)
    assert (type(inside), inside.array.device.id) == (Tensor, 1)
    with pytest.raises(ValueError, match="on GPU 1, not 0"):
        mvee(tensor, device=0)


def test_auto_takes_the_gpu_only_when_it_pays(machine, monkeypatch):
    points = clusters(5000, 3)
    assert mvee(points).stats.backend == "numpy"
    assert mvee(sys.modules["cupy"].asarray(points), backend="numpy").stats.backend == "numpy"
    monkeypatch.setattr(placement, "WORTH_A_GPU", 1000)
    assert mvee(points, device=1).stats.backend == "cuda"
    with pytest.raises(ValueError, match="below 2"):
        mvee(points, device=2)
    machine.devices = 0
    assert mvee(points).stats.backend == "numpy"


def test_an_unusable_gpu_warns_once_or_raises(machine, monkeypatch):
    monkeypatch.setattr(placement, "WORTH_A_GPU", 1)
    machine.compile_error = Exception("libnvrtc.so not found")
    with pytest.warns(RuntimeWarning, match="libnvrtc"):
        assert mvee([[0.0], [1.0]]).stats.backend == "numpy"
    assert mvee([[0.0], [1.0]]).stats.backend == "numpy"
    with pytest.raises(RuntimeError, match=r"libnvrtc.*cuda13"):
        mvee([[0.0], [1.0]], backend="cuda")


def test_without_cupy(monkeypatch, forget_gpus):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(placement, "WORTH_A_GPU", 1)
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


def test_dask_chunks_are_scanned_by_the_back_end_of_their_type(machine):
    points, cupy = clusters(20_000, 3), sys.modules["cupy"]
    array = dask.array.from_array(points, chunks=(5000, 3))
    with dask.config.set(scheduler="sync"):
        assert not spent(machine, lambda: mvee(array))["launches"]
        prove(points, mvee(array.map_blocks(cupy.asarray, meta=np.empty((0, 0)))))
    assert machine.counts["launches"]


def test_doctor(machine, command, monkeypatch):
    monkeypatch.setattr(doctor_command, "CASES", doctor_command.CASES[:1])
    monkeypatch.setattr(doctor_command, "BANDWIDTH_BYTES", 20_000)
    code, out, _ = command("doctor", "--device", 1)
    assert code == 0
    assert all(
        words in out for words in ("GPU 1", "all agree with NumPy", "GB/s", "auto       cuda")
    )
    monkeypatch.setattr(doctor_command.selftest, "disagreements", lambda *case: ["scan"])
    code, out, _ = command("doctor")
    assert (code, "WRONG: scan" in out) == (1, True)
    machine.devices = 0
    code, out, _ = command("doctor")
    assert (code, "auto       numpy" in out) == (0, True)
