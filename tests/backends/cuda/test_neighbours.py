"""Sharing a GPU with other libraries: their arrays, streams and devices."""

import subprocess
import sys
import threading
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from mvee_gpu import mvee, mvee_batch, mvee_groups, open_points
from mvee_gpu.backends.cuda import gpu as gpu_module
from mvee_gpu.datasets import clusters
from mvee_gpu.io.file import File
from mvee_gpu.runtime.sizes import SIZES
from tests.checker import prove
from tests.frameworks import Jax, PyTorch, check_gradient
from tests.softgpu import errors

POINTS = clusters(5000, 3)


class Tensor:
    """Another library's array on a GPU, which like PyTorch's must be detached before sharing."""

    def __init__(self, array, requires_grad=False, dtype="torch.float64"):
        self.array, self.requires_grad, self.dtype = array, requires_grad, dtype
        self.shape = array.shape

    def __len__(self):
        return len(self.array)

    def detach(self):
        return Tensor(self.array, dtype=self.dtype)

    def float(self):
        return Tensor(self.array)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    def __dlpack__(self, **options):
        assert not self.requires_grad
        assert self.dtype != "torch.bfloat16"
        return self.array.__dlpack__(**options)

    def __array_namespace__(self):
        return Tensor

    from_dlpack = classmethod(lambda cls, array: cls(array))


@pytest.mark.parametrize("dtype", ["torch.float64", "torch.bfloat16"])
def test_foreign_arrays_are_used_on_their_own_device(second_gpu, dtype):
    with second_gpu.active():
        tensor = Tensor(second_gpu.cupy.asarray(POINTS), requires_grad=True, dtype=dtype)
    result = mvee(tensor)
    assert result.stats.backend == "cuda"
    prove(POINTS, result)
    inside = result.ellipsoid.contains(tensor)
    assert (type(inside), inside.array.device.id) == (Tensor, 1)
    assert second_gpu.cupy.cuda.runtime.getDevice() == 0
    with pytest.raises(ValueError, match="on GPU 1, not 0"):
        mvee(tensor, device=0)


class Described:
    """An array that, like Numba's, has the CUDA array interface and no DLPack."""

    def __init__(self, array):
        self.array, self.__cuda_array_interface__ = array, array.__cuda_array_interface__


@pytest.mark.parametrize("kind", [Tensor, Described])
@pytest.mark.parametrize("query", ["contains", "distance"])
def test_a_query_has_read_a_foreign_array_when_it_returns(gpu, kind, query):
    method, owner = getattr(mvee(POINTS).ellipsoid, query), gpu.cupy.cuda.Stream(non_blocking=True)
    with owner:
        array = gpu.cupy.asarray(POINTS)
        owner.synchronize()
        lent = kind(array)
    answer = method(lent)
    with owner:
        array.fill(1e9)
        owner.synchronize()
    np.testing.assert_allclose(getattr(answer, "array", answer).get(), method(POINTS))


def test_a_query_of_a_cupy_array_does_not_wait(machine, gpu):
    ellipsoid, points = mvee(POINTS).ellipsoid, gpu.cupy.asarray(POINTS)
    machine.counts.clear()
    answer = ellipsoid.contains(points)
    assert machine.counts["waits"] == 0
    assert answer.get().all()


def test_the_cuda_array_interface_serves_wherever_cupy_does(gpu):
    points, labels = gpu.cupy.asarray(POINTS), gpu.cupy.asarray(np.arange(len(POINTS)) % 2)
    for source in Described(points), lambda: [Described(points[:99]), Described(points[99:])]:
        prove(POINTS, result := mvee(source))
        assert result.stats.backend == "cuda"
    prove(POINTS[::2], mvee(Described(points[::2]), backend="numpy"))
    assert mvee_groups(Described(points), Described(labels))[1].n_points == len(POINTS) // 2
    assert result.ellipsoid.signed_distance(Described(points)).get().max() <= 1e-12
    with pytest.raises(ValueError, match="no points"):
        mvee(Described(points[:0]))


def test_the_cuda_array_interface_on_another_gpu(second_gpu):
    with second_gpu.active():
        points = Described(second_gpu.cupy.asarray(POINTS))
    assert mvee(points).ellipsoid.contains(points).device.id == 1


def test_a_sharded_array_is_told_what_to_do():
    class Sharded:
        shape = (4, 2)

        def __dlpack_device__(self):
            raise BufferError("__dlpack__ only supported for unsharded arrays.")

    with pytest.raises(TypeError, match="device_put"):
        mvee(Sharded())


@pytest.mark.parametrize("dtype", ["float64", "float32", "float16", "bfloat16"])
def test_pytorch_tensors(hardware, dtype):
    torch = pytest.importorskip("torch")
    with torch.cuda.stream(torch.cuda.Stream()):
        tensor = torch.tensor(POINTS, device="cuda").to(getattr(torch, dtype)).requires_grad_()
        for view in (tensor, tensor.T.contiguous().T):
            result = mvee(view)
            assert result.stats.backend == "cuda"
            prove(tensor.detach().double().cpu().numpy(), result)
            inside = result.ellipsoid.contains(view)
            assert inside.device == tensor.device
            assert inside.all()


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_jax_arrays(hardware, dtype):
    array = pytest.importorskip("jax.numpy").asarray(POINTS, dtype)
    result = mvee(array)
    assert result.stats.backend == "cuda"
    prove(np.asarray(array.astype("float32")), result)
    assert result.ellipsoid.contains(array).all()


@pytest.mark.parametrize("on_device", [False, True])
def test_a_stream_that_is_not_the_default(gpu, on_device):
    with gpu.cupy.cuda.Stream(non_blocking=True):
        points = gpu.cupy.asarray(POINTS) if on_device else POINTS
        prove(POINTS, mvee(points, backend="cuda"))


def test_every_job_leaves_the_callers_stream_current(cupy, monkeypatch):
    """`Stream.use` is not on the stack that `with stream` keeps."""
    monkeypatch.setattr("mvee_gpu.strategies.progress.INTERVAL", 0)
    mine, seen = cupy.cuda.Stream(non_blocking=True).use(), set()
    try:
        view = cupy.asarray(np.column_stack([POINTS, POINTS]))[:, :3]
        for points, backend in (POINTS, "cuda"), (view, "cuda"), (view, "numpy"):
            options = {"progress": lambda _: seen.add(cupy.cuda.get_current_stream().ptr)}
            mvee([points[:99], points[99:]], backend=backend, **options)
            mvee(points, backend=backend, **options)
            mvee_groups(points, np.arange(5000) % 3, backend=backend, **options)
            mvee_batch(points.reshape(-1, 50, 3), backend=backend, **options).groups().table()
            assert seen | {cupy.cuda.get_current_stream().ptr} == {mine.ptr}
    finally:
        cupy.cuda.Stream.null.use()


def test_a_tensor_is_lent_from_its_own_device_and_with_its_sign(second_gpu, monkeypatch):
    """PyTorch has a current device of its own, and leaves a negation out of what it lends."""
    current = [0]

    @contextmanager
    def device(number):
        current.append(number)
        yield
        current.pop()

    class Lazy(Tensor):
        device, sign = 1, 1

        def resolve_neg(self):
            with self.array.device:
                return Lazy(self.sign * self.array)

        def __dlpack__(self, **options):
            assert current[-1] == self.device
            return super().__dlpack__(**options)

    torch = SimpleNamespace(Tensor=Lazy, cuda=SimpleNamespace(device=device))
    monkeypatch.setitem(sys.modules, "torch", torch)
    with second_gpu.active():
        tensor = Lazy(second_gpu.cupy.asarray(POINTS))
    tensor.sign = -1
    prove(-POINTS, mvee(tensor))


def test_files_are_decoded_on_all_threads(cupy, second_gpu, tmp_path, monkeypatch):
    monkeypatch.setenv("MVEE_GPU_THREADS", "2")
    monkeypatch.setattr(SIZES, "loaded_bytes", -1)
    for number, part in enumerate(np.split(POINTS, 4)):
        np.save(tmp_path / f"{number}.npy", part)
    own, chunks, meeting, users = cupy.cuda.MemoryPool(), File.chunks, threading.Barrier(2), set()

    def met(file, *arguments, **options):
        if not users:
            meeting.wait(60)
        return chunks(file, *arguments, **options)

    def allocate(size):
        users.add((threading.get_ident(), cupy.cuda.runtime.getDevice()))
        return own.malloc(size)

    with open_points(sorted(tmp_path.iterdir())) as files, cupy.cuda.Device(1):
        monkeypatch.setattr(File, "chunks", met)
        with cupy.cuda.using_allocator(allocate):
            result = mvee(files, backend="cuda")
        own.free_all_blocks()
    prove(POINTS, result)
    assert {device for _, device in users} == {1}
    assert not meeting.broken


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "int32", "column-major"])
def test_other_layouts_are_read_on_the_arrays_own_device(second_gpu, dtype):
    kind = {"bfloat16": pytest.importorskip("ml_dtypes").bfloat16, "column-major": np.float64}.get(
        dtype, dtype
    )
    host = (100 * POINTS).astype(kind, order="F" if dtype == "column-major" else "C")
    with second_gpu.active():
        points = second_gpu.cupy.asarray(host)
    for backend in ("auto", "numpy"):
        prove(host.astype(np.float64), result := mvee(points, backend=backend))
    for query in result.ellipsoid.distance, result.ellipsoid.signed_distance:
        assert query(points).device.id == 1
    assert second_gpu.cupy.cuda.runtime.getDevice() == 0


def test_work_on_one_gpu_opens_no_context_on_another(machine):
    machine.contexts.clear()
    prove(POINTS, mvee(POINTS, backend="cuda", device=1))
    assert machine.contexts == {1}


def test_the_driver_sees_no_context_on_another_gpu(hardware, second_gpu):
    script = """
import mvee_gpu, mvee_gpu.backends.cuda.gpu as gpu
mvee_gpu.mvee(mvee_gpu.datasets.clusters(5000, 3), backend="cuda", device=1)
print(gpu.has_context(0), gpu.has_context(1))
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ran.stdout == "False True\n", ran.stderr


@pytest.mark.parametrize(("setting", "value"), [("busy", True), ("capacity", 0)])
def test_a_full_gpu_is_not_remembered_as_broken(machine, forget_gpus, setting, value):
    setattr(machine, setting, value)
    with pytest.raises(RuntimeError, match="full or busy"):
        gpu_module.require_gpu(None)
    machine.reset()
    prove(POINTS, mvee(POINTS, backend="cuda"))


def test_no_room_for_a_module_is_not_remembered_as_broken(machine, forget_gpus, monkeypatch):
    def refuse(image):
        raise errors.cuda_error(errors.OUT_OF_MEMORY)

    with monkeypatch.context() as patch:
        patch.setattr(machine, "module_load_data", refuse)
        patch.setattr(gpu_module, "OPTIONS", (*gpu_module.OPTIONS, "-DNOT_LOADED_YET"))
        with pytest.raises(RuntimeError, match="full or busy"):
            gpu_module.require_gpu(None)
    prove(POINTS, mvee(POINTS, backend="cuda"))


@pytest.mark.slow
def test_cupy_chunks_travel_between_two_workers(gpu, is_real, dask):
    distributed = pytest.importorskip("distributed")
    preload = [] if is_real else ["tests.softgpu"]
    settings = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(n_workers=2, preload=preload, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        chunks = dask.array.from_array(POINTS, chunks=(1250, 3)).map_blocks(gpu.cupy.asarray)
        first, second = client.scheduler_info()["workers"]
        chunks = client.persist(chunks, workers=[first])
        result = mvee(chunks)
        assert result.stats.kernels == "cuda"
        prove(POINTS, result)
        inside = client.compute(result.ellipsoid.contains(chunks), workers=[second])
        assert inside.result(timeout=120).get().all()


@pytest.mark.parametrize("name", ["pytorch", "jax"])
@pytest.mark.parametrize("radius", [None, 0.3])
def test_gradients_on_the_device(hardware, name, radius):
    points = np.random.default_rng(0).standard_normal((3, 20, 3)) * [1, 0.6, 0.05]

    def answers(x):
        batch = mvee_batch(x, min_radius=radius, eps=1e-9)
        return batch.log_volume[:, None] + batch.radii + batch.signed_distance(2 * x[:, :3])

    with nullcontext(PyTorch("cuda")) if name == "pytorch" else Jax().float64() as framework:
        check_gradient(framework, answers, points, step=1e-5, tolerance=2e-4)
