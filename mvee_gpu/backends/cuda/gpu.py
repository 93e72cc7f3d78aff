"""Finding a GPU that works, and launching kernels on it."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from importlib import import_module
from typing import Any

import numpy as np

from mvee_gpu.backends.cuda.sources import OPTIONS, THREADS, Module, described
from mvee_gpu.inputs import foreign
from mvee_gpu.runtime.array_types import Reals
from mvee_gpu.runtime.extras import how_to_install
from mvee_gpu.runtime.memo import cached_property
from mvee_gpu.runtime.notices import warn

_OUT_OF_MEMORY, _BUSY = 2, 46
_TO_DEVICE, _TO_HOST = 1, 2
_HAS_TIME_LIMIT = 17
_STACK_SIZE = 0

_CUBLAS_OUT_OF_MEMORY = (1, 3)
"""The first is what making a handle gives on a full card."""

_SELECTED_A_BLOCK = 4 * THREADS
"""With fewer values, a block would spend most of a phase on taking its turn."""

_lock = threading.RLock()


def _unlock_in_child() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unlock_in_child)

_found: dict[int, "Gpu"] = {}
_broken: dict[int, str] = {}
_warned: set[int] = set()


class NoGpuError(RuntimeError):
    """There is no CuPy, driver or device."""

    def __init__(self, message: str, cupy_version: str | None = None) -> None:
        super().__init__(message)
        self.cupy_version = cupy_version


class Gpu:
    """One device, and the kernels compiled for it so far. Work goes to the current stream."""

    def __init__(self, cupy: Any, number: int) -> None:
        self.cupy, self.number = cupy, number
        self.processors = int(cupy.cuda.runtime.getDeviceProperties(number)["multiProcessorCount"])
        self.max_blocks = 8 * self.processors
        self._copy = cupy.cuda.runtime.memcpyAsync
        self._modules: dict[Module, Any] = {}
        self._functions: dict[tuple[str, Any, int, bool], Any] = {}

    def active(self) -> AbstractContextManager[None]:
        """Make this the current device.

        Going back to a device opens a context on it, of some hundreds of MB. So, like PyTorch, it
        goes back only to one that the process has used.
        """
        before = self.cupy.cuda.runtime.getDevice()
        return nullcontext() if before == self.number else self._visit(before)

    @contextmanager
    def _visit(self, before: int) -> Iterator[None]:
        self.cupy.cuda.runtime.setDevice(self.number)
        try:
            yield
        finally:
            if has_context(before):
                self.cupy.cuda.runtime.setDevice(before)

    @cached_property
    def has_watchdog(self) -> bool:
        """A card that drives a display kills long launches."""
        return bool(self.cupy.cuda.runtime.deviceGetAttribute(_HAS_TIME_LIMIT, self.number))

    @contextmanager
    def returning_stack(self) -> Iterator[None]:
        """Give back the stack that a kernel makes the driver keep for every thread of the card.

        That lies outside every pool, and can exceed a gigabyte. Call it with the GPU active.
        """
        runtime = self.cupy.cuda.runtime
        try:
            before = runtime.deviceGetLimit(_STACK_SIZE)
        except RuntimeError:  # the limit is not supported
            before = None
        try:
            yield
        finally:
            if before is not None and runtime.deviceGetLimit(_STACK_SIZE) > before:
                runtime.deviceSetLimit(_STACK_SIZE, before)  # waits

    @cached_property
    def has_cublas(self) -> bool:
        """Try a product. If that fails, warn once."""
        try:
            with self.active():
                square = self.upload(np.eye(2))
                self.fetch(square.dot(square))  # waits
        except Exception as error:  # a library that cannot be loaded raises errors of many kinds
            if _is_passing(error):
                raise MemoryError(f"GPU {self.number} has no room for cuBLAS ({error})") from error
            warn(
                f"wide clouds are solved on the host, because cuBLAS does not work ({error}); to "
                f"get it, {_how_to_install()}",
                RuntimeWarning,
            )
            return False
        return True

    def view(self, array: Any) -> Any:
        """View a device array in CuPy. DLPack makes the current stream wait for its producer."""
        is_ours = isinstance(array, self.cupy.ndarray)
        if is_ours and not foreign.is_narrow_float(array):
            return array
        with self.active(), foreign.its_device_current(array):
            if foreign.is_bfloat16(array):
                with suppress(Exception):  # CuPy has that type only beside ml_dtypes
                    return array if is_ours else self.cupy.from_dlpack(array)
            array = foreign.widened(array)
            return array if is_ours else self.cupy.from_dlpack(array)

    def upload(self, values: Reals) -> Any:
        """Copy a small array to the device. `cupy.asarray` would go through pinned memory."""
        array = self.cupy.empty(values.shape, values.dtype)
        self.send(np.ascontiguousarray(values), array)
        return array

    def send(self, values: Reals, array: Any) -> None:
        """Do what `array.set` does, for contiguous arrays on the active GPU, at half the cost.

        CUDA has read ordinary host memory by the time that the call returns. CuPy counts on that
        too, but NVIDIA does not promise it, so `doctor` checks it.
        """
        stream = self.cupy.cuda.get_current_stream().ptr
        self._copy(array.data.ptr, values.ctypes.data, values.nbytes, _TO_DEVICE, stream)

    def fetch(self, array: Any, count: int | None = None) -> Reals:
        """The same for `array.get`, or for its first `count` values."""
        values = np.empty(array.shape if count is None else count, array.dtype)
        stream = self.cupy.cuda.get_current_stream()
        self._copy(values.ctypes.data, array.data.ptr, values.nbytes, _TO_HOST, stream.ptr)
        stream.synchronize()  # waits
        return values

    def room(self) -> int:
        """Return about how many more bytes can be allocated. Call it with the GPU active."""
        pool = self.cupy.get_default_memory_pool()
        free = self.cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)

    def blocks_for(self, count: int, each: int = THREADS) -> int:
        return max(1, min(-(-count // each), self.max_blocks))

    def blocks_to_select(self, count: int) -> int:
        """Blocks that work in phases wait for each other, so each processor gets one at most."""
        return min(self.blocks_for(count, _SELECTED_A_BLOCK), self.processors)

    def launch(
        self,
        kernel: str,
        grid: int | tuple[int, int],
        *arguments: Any,
        points: Any = None,
        width: int = 0,
    ) -> None:
        """Run a kernel. `points` is its first argument, and decides which instantiation runs.

        CuPy checks no argument, so scalars must be NumPy's, of the exact type.
        """
        key = kernel, np.float64, width, True
        if points is not None:
            key = kernel, points.dtype, width, points.flags.c_contiguous
            arguments = described(points), *arguments
        if key not in self._functions:
            with _lock:  # or each thread that decodes a file would compile it
                self._functions[key] = self._compile(Module.of(*key), kernel)
        self._functions[key](grid if isinstance(grid, tuple) else (grid,), (THREADS,), arguments)

    def _compile(self, module: Module, kernel: str) -> Any:
        try:
            if module not in self._modules:
                self._modules[module] = self.cupy.RawModule(
                    code=module.source(), options=OPTIONS, name_expressions=module.expressions()
                )
            return self._modules[module].get_function(module.expression(kernel))
        except Exception as error:  # CuPy's CompileException derives from nothing narrower
            if _is_passing(error):
                raise MemoryError(str(error)) from error
            raise RuntimeError(f"kernels/cuda/{module.file} did not compile: {error}") from error

    def check(self) -> None:
        """Compile and run a kernel. Anything less succeeds on machines that cannot."""
        with self.active():
            values = self.upload(np.arange(THREADS, dtype=np.float64))
            self.launch("add_one", 1, values)
            if values.get().tolist() != list(range(1, THREADS + 1)):  # waits
                raise RuntimeError("a test kernel gave a wrong result")


def has_context(number: int) -> bool:
    """Ask the driver whether this process has used a device. CuPy has no such call."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return True
    flags, is_active = ctypes.c_uint(), ctypes.c_int()
    failed = driver.cuDevicePrimaryCtxGetState(number, ctypes.byref(flags), ctypes.byref(is_active))
    return bool(failed or is_active.value)


def lacks_memory(error: Exception) -> bool:
    """Outside its pool, CuPy reports a full device by a status code. cuBLAS has its own codes."""
    codes = _CUBLAS_OUT_OF_MEMORY if type(error).__name__ == "CUBLASError" else (_OUT_OF_MEMORY,)
    return isinstance(error, MemoryError) or getattr(error, "status", None) in codes


def _is_passing(error: Exception) -> bool:
    return lacks_memory(error) or getattr(error, "status", None) == _BUSY


def import_cupy() -> tuple[Any, int]:
    """Return CuPy and the number of devices, which is at least one."""
    try:
        cupy = import_module("cupy")
    except ImportError as error:
        raise NoGpuError(f"CuPy cannot be imported ({error}); {_how_to_install()}") from error
    try:
        count, reason = int(cupy.cuda.runtime.getDeviceCount()), "none is visible"
    except RuntimeError as error:
        count, reason = 0, str(error)
    if count == 0:
        raise NoGpuError(
            f"no CUDA device was found ({reason}); check the driver with nvidia-smi, and "
            "CUDA_VISIBLE_DEVICES, or use backend='numpy'",
            cupy.__version__,
        )
    return cupy, count


def require_gpu(number: int | None) -> Gpu:
    """Return a working GPU (by default the current one), or raise a RuntimeError with the fix."""
    cupy, count = import_cupy()
    number = int(cupy.cuda.runtime.getDevice()) if number is None else number
    if number >= count:
        raise ValueError(f"device must be below {count}, the number of GPUs, not {number}")
    with _lock:
        if number not in _found and number not in _broken:
            try:
                gpu = Gpu(cupy, number)
                gpu.check()
                _found[number] = gpu
            except Exception as error:
                if _is_passing(error):
                    raise RuntimeError(
                        f"GPU {number} is full or busy ({error}); free some memory, and try again"
                    ) from error
                _broken[number] = f"{type(error).__name__}: {error}"
    if number in _broken:
        raise RuntimeError(
            f"GPU {number} cannot run kernels ({_broken[number]}); to get a CuPy with NVRTC that "
            f"matches the driver, {_how_to_install()}"
        )
    return _found[number]


def find_gpu(number: int | None, *, required: bool) -> Gpu | None:
    """Like `require_gpu`. Unless `required`, give None instead, and warn once of a broken GPU."""
    try:
        return require_gpu(number)
    except RuntimeError as error:
        if required:
            raise
        if not isinstance(error, NoGpuError) and (number or 0) not in _warned:
            _warned.add(number or 0)
            warn(f"using NumPy, because {error}", RuntimeWarning)
        return None


def _how_to_install() -> str:
    return (
        f"{how_to_install('cuda13')}; or for a CUDA 12 driver, and for Volta and Pascal cards, "
        + how_to_install("cuda12")
    )
