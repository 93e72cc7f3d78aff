"""A strict stand-in for the part of CuPy that the launcher uses.

Device arrays do not mix with host arrays, fresh memory is poisoned, launches are checked against
the kernel's real signature, and traffic is counted. A copy on a side stream happens only when
something waits for it, so a missing wait shows as wrong data. test_stand_in.py compares every name
and signature here with the real CuPy.
"""

import threading
import time
import weakref
from collections import Counter
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace

import numpy as np

from tests.backends.cuda import emulator


class Machine:
    """What the tests may set and read."""

    def __init__(self):
        self.devices, self.memory, self.claimed_free = 2, 1 << 33, None
        self.compile_error, self.seed, self.used = None, 0, 0
        self.counts = Counter()
        self.thread = threading.local()
        self.contexts, self.full, self.major = set(), False, 8
        self.pool = MemoryPool()

    @property
    def device(self):
        return getattr(self.thread, "device", 0)

    @property
    def allocator(self):
        return getattr(self.thread, "allocator", None) or self.pool.malloc

    def release(self, size):
        self.used -= size


class MemoryPool:
    """Like CuPy's, it keeps freed blocks from the driver for as long as it lives."""

    def __init__(self):
        self._bytes, self._limit = Counter(), 0

    def malloc(self, size):
        held, owner = self._bytes, machine
        if not held["total"]:
            weakref.finalize(self, lambda: owner.release(held.pop("free", 0)))
        fresh = max(size - held["free"], 0)
        if owner.used + fresh > owner.memory or 0 < self._limit < held["used"] + size:
            owner.counts["out_of_memory"] += 1
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        owner.used += fresh
        held.update(used=size, free=fresh - size, total=size)
        pool = weakref.ref(self)
        return lambda: held.update(used=-size, free=size) if pool() else owner.release(size)

    def free_bytes(self):
        return self._bytes["free"]

    def used_bytes(self):
        return self._bytes["used"]

    def get_limit(self):
        return self._limit

    def set_limit(self, size=None):
        self._limit = size


machine = Machine()


@contextmanager
def using_allocator(allocator=None):
    before, machine.thread.allocator = getattr(machine.thread, "allocator", None), allocator
    try:
        yield
    finally:
        machine.thread.allocator = before


class CUDARuntimeError(RuntimeError):
    status = 2


def set_device(device):
    """Like the CUDA runtime, this opens a context."""
    if machine.full:
        raise CUDARuntimeError("cudaErrorMemoryAllocation: out of memory")
    machine.contexts.add(device)
    machine.thread.device = device


class OutOfMemoryError(MemoryError):
    pass


class Device:
    def __init__(self, device=None):
        self.id = machine.device if device is None else device

    def __enter__(self):
        self._previous = machine.device
        set_device(self.id)
        return self

    def __exit__(self, *args):
        set_device(self._previous)


class ndarray:
    __array_ufunc__ = None

    def __init__(self, memory, device):
        self._memory, self._device = memory, device

    shape = property(lambda self: self._memory.shape)
    dtype = property(lambda self: self._memory.dtype)
    size = property(lambda self: self._memory.size)
    flags = property(lambda self: self._memory.flags)
    device = property(lambda self: Device(self._device))

    def __len__(self):
        return len(self._memory)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __dlpack_device__(self):
        return 2, self._device

    def __getitem__(self, key):
        if not isinstance(key, ndarray):
            assert all(isinstance(k, slice) for k in np.index_exp[key]), "an index on the host"
            return ndarray(self._memory[key], self._device)
        assert key.dtype == np.int64
        assert (key._here() >= 0).all()
        machine.counts["launches"] += 1
        return _allocate(self._here()[key._here()])

    def __setitem__(self, key, value):
        assert isinstance(value, ndarray), "a host array was assigned to a device array"
        machine.counts["launches"] += 1
        self[key]._here()[...] = value._here()

    def reshape(self, *shape):
        return ndarray(self._memory.reshape(*shape), self._device)

    def copy(self):
        return _allocate(self._here().copy())

    def get(self):
        machine.counts.update(waits=1, bytes_down=self._memory.nbytes)
        return self._memory.copy()

    def set(self, arr, stream=None):
        assert (arr.shape, arr.dtype) == (self.shape, self.dtype)
        assert self._here().flags.c_contiguous
        base = arr
        while isinstance(base, np.ndarray):
            base = base.base
        assert isinstance(getattr(base, "obj", base), _Pinned), "async copy from pageable memory"
        machine.counts.update(bytes_up=arr.nbytes, pinned_copies=1)
        _poison(self._memory)  # from now on the old contents may be gone
        stream._pending.append(lambda: np.copyto(self._memory, arr))

    def _here(self):
        assert self._device == machine.device, "the array is not on the current device"
        return self._memory


def _poison(memory):
    memory.reshape(-1).view(np.uint8)[...] = 0xFF
    return memory


def _allocate(memory):
    weakref.finalize(memory, machine.allocator(memory.nbytes))
    return ndarray(memory, machine.device)


def empty(shape, dtype):
    memory = np.empty(shape, dtype)
    _poison(memory)
    return _allocate(memory)


def zeros(shape, dtype):
    return _allocate(np.zeros(shape, dtype))


def asarray(a):
    if isinstance(a, ndarray):
        return a
    assert isinstance(a, np.ndarray)
    machine.counts["bytes_up"] += a.nbytes
    return _allocate(a.copy(order="K"))


def from_dlpack(array):
    assert array.__dlpack_device__() == (2, machine.device)
    return array.__dlpack__()


class Stream:
    def __init__(self, *, non_blocking=False):
        self._pending, self._finished = [], 0

    def __enter__(self):
        machine.thread.stream = self
        return self

    def __exit__(self, *args):
        del machine.thread.stream

    def _finish(self, count):
        while self._finished < count:
            self._pending[self._finished]()
            self._pending[self._finished] = None
            self._finished += 1

    def wait_event(self, event):
        event._happen()

    def synchronize(self):
        machine.counts["waits"] += 1
        self._finish(len(self._pending))


class Event:
    def __init__(self, *, disable_timing=False):
        self._happen = lambda: None

    def record(self, stream=None):
        count, self._time = len(stream._pending), time.perf_counter()
        self._happen = lambda: stream._finish(count)

    def synchronize(self):
        machine.counts["waits"] += 1
        self._happen()


class _Pinned(bytearray):
    pass


def alloc_pinned_memory(size):
    return _Pinned(b"\xff" * size)


class RawModule:
    def __init__(self, *, code=None, options=(), name_expressions=None):
        self._code, self._names = code, tuple(name_expressions)

    def get_function(self, name):
        if machine.compile_error:
            raise machine.compile_error
        return RawKernel(emulator.load(self._code, self._names)[name])


class RawKernel:
    def __init__(self, kernel):
        self._kernel = kernel

    def __call__(self, grid, block, args, *, shared_mem=0):
        assert shared_mem == 0, "the kernels declare no dynamic shared memory"
        assert all(type(size) is int and size > 0 for size in (*grid, *block))
        assert len(args) == len(self._kernel.parameters), "wrong number of arguments"
        values = []
        for index, (dtype, is_pointer) in enumerate(self._kernel.parameters):
            value = args[index]
            assert isinstance(value, ndarray if is_pointer else np.generic), f"argument {index}"
            assert value.dtype == dtype, f"argument {index} is {value.dtype}, not {dtype}"
            assert value.flags.c_contiguous, f"argument {index} is not contiguous"
            values.append(value._here() if is_pointer else value)
        machine.counts["launches"] += 1
        machine.seed += 1
        self._kernel.run((*grid, 1)[:2], block[0], values, machine.seed)


def _free_memory():
    return machine.claimed_free or machine.memory - machine.used, machine.memory


def module():
    """Return what to put in `sys.modules["cupy"]`, on a fresh machine."""
    global machine
    machine = Machine()
    current = Stream()
    cupy = ModuleType("cupy")
    for member in (ndarray, empty, zeros, asarray, from_dlpack, RawModule, RawKernel):
        setattr(cupy, member.__name__, member)
    cupy.__version__ = "stand-in"
    cupy.get_default_memory_pool = lambda: machine.pool
    cupy.cuda = SimpleNamespace(
        Device=Device,
        Stream=Stream,
        Event=Event,
        MemoryPool=MemoryPool,
        using_allocator=using_allocator,
        get_allocator=lambda: machine.allocator,
        get_current_stream=lambda: getattr(machine.thread, "stream", current),
        get_elapsed_time=lambda start_event, end_event: 1e3 * (end_event._time - start_event._time),
        alloc_pinned_memory=alloc_pinned_memory,
        runtime=SimpleNamespace(
            getDeviceCount=lambda: machine.devices,
            getDevice=lambda: machine.device,
            setDevice=set_device,
            getDeviceProperties=lambda device: {
                "name": b"emulated",
                "multiProcessorCount": 1,
                "major": machine.major,
                "minor": 0,
                "totalGlobalMem": machine.memory,
            },
            driverGetVersion=lambda: 0,
            runtimeGetVersion=lambda: 13_000,
            memGetInfo=_free_memory,
        ),
    )
    return cupy
