"""Sharing a GPU with other libraries: their arrays, streams, devices and memory."""

import gc
import subprocess
import sys

import numpy as np
import pytest

from mvee_gpu import mvee
from mvee_gpu.backends.cuda import gpu as gpu_module
from mvee_gpu.datasets import clusters
from tests.checker import prove

POINTS = clusters(5000, 3)


class Tensor:
    """Another library's array on a GPU, which like PyTorch's must be detached before sharing."""

    def __init__(self, array, requires_grad=False, dtype="torch.float64"):
        self.array, self.requires_grad, self.dtype = array, requires_grad, dtype

    def detach(self):
        return Tensor(self.array, dtype=self.dtype)

    def float(self):
        return Tensor(self.array)

    def __dlpack_device__(self):
        return self.array.__dlpack_device__()

    def __dlpack__(self, **options):
        assert not self.requires_grad
        assert self.dtype != "torch.bfloat16"
        return self.array.__dlpack__(**options) if options else self.array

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


def test_a_capped_pool_is_respected(gpu):
    pool, points = gpu.cupy.get_default_memory_pool(), clusters(12_000, 10)
    mvee(points[:3000], backend="cuda")  # compiles
    pool.set_limit(size=pool.used_bytes() + points.nbytes * 3 // 4)
    try:
        prove(points, mvee(points, backend="cuda"))
        pool.set_limit(size=pool.used_bytes() + 1000)
        with pytest.raises(MemoryError, match="backend='numpy'"):
            mvee(points, backend="cuda")
    finally:
        pool.set_limit(size=0)


@pytest.mark.parametrize("strategy", ["auto", "aggressive"])
def test_an_upload_goes_back_to_the_driver(gpu, request, strategy):
    cupy, real = gpu.cupy, request.config.getoption("--gpu")
    pool, points = cupy.get_default_memory_pool(), clusters(20_000_000 if real else 20_000, 3)
    mvee(points, backend="cuda", strategy=strategy, eps=0.1)  # loads the kernels
    cupy.empty(100_000, np.uint8)  # a free block of the caller's
    cached, free = pool.free_bytes(), cupy.cuda.runtime.memGetInfo()[0]
    gc.disable()
    try:
        mvee(points, backend="cuda", strategy=strategy, eps=0.1)
        assert free - cupy.cuda.runtime.memGetInfo()[0] < points.nbytes / 10
    finally:
        gc.enable()
    assert 100_000 <= cached <= pool.free_bytes() < cached + points.nbytes / 10
    assert real or cached < points.nbytes / 2


def test_the_callers_own_allocator_stays_in_charge(gpu):
    pool = gpu.cupy.cuda.MemoryPool()
    with gpu.cupy.cuda.using_allocator(pool.malloc):
        mvee(POINTS, backend="cuda")
    assert pool.free_bytes() >= POINTS.nbytes


def test_work_on_one_gpu_opens_no_context_on_another(machine):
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


@pytest.mark.parametrize("fault", ["context", "module", "pool"])
def test_a_full_gpu_is_not_remembered_as_broken(machine, fault):
    error = RuntimeError("CUDA_ERROR_OUT_OF_MEMORY")
    error.status, before = 2, vars(machine).copy()
    changes = {"context": {"full": True}, "module": {"compile_error": error}, "pool": {"memory": 0}}
    vars(machine).update(changes[fault])
    with pytest.raises(RuntimeError, match="full or busy"):
        gpu_module.require_gpu(None)
    vars(machine).update({name: before[name] for name in changes[fault]})
    prove(POINTS, mvee(POINTS, backend="cuda"))
