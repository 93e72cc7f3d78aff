"""Where the work on one array runs: on its GPU, on another, or on the host."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from mvee_gpu import compiled
from mvee_gpu.backends.chunk import Chunk
from mvee_gpu.backends.cuda.chunk import CudaChunk
from mvee_gpu.backends.cuda.gpu import Gpu, find_gpu
from mvee_gpu.backends.cuda.store import fits
from mvee_gpu.backends.cuda.tracker import TRACKED_BYTES
from mvee_gpu.backends.host.chunk import HostChunk
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import as_rows, check_dtype
from mvee_gpu.runtime.array_types import Reals
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.runtime.threads import thread_count


class Rates(NamedTuple):
    """What "auto" takes a machine to do. `make gpu-report` prints measured values beside them."""

    import_seconds: float = 0.9
    compile_seconds: float = 0.8
    """For a fit's kernels. Opening a context is not counted."""
    thread_bytes_per_second: float = 7e9
    host_bytes_per_second: float = 50e9
    """For all its threads together."""
    thread_products_per_second: float = 18e9
    gpu_bytes_per_second: float = 300e9
    """This and those below are estimates from published figures."""
    gpu_products_per_second: float = 2e12
    upload_bytes_per_second: float = 6e9
    """It goes through one thread's copy to pinned memory."""


RATES = Rates()

Setting: TypeAlias = Callable[[], AbstractContextManager[None]]

_NUMPY_SPEED = 1 / 3
"""That of the host without compiled kernels."""


_POOL_ROWS, _SOLVER_PASSES = 32, 55
"""Beside a second scan, a wide fit costs so many passes over so many rows for each dimension."""


def repays_an_upload(
    rows: int, dimension: int, itemsize: int, passes: int, uploads: int = 1
) -> bool:
    """Estimate whether a GPU would finish some passes over a host array sooner than the host.

    A pass takes as long as its bytes or its d²/2 products, whichever is slower. One pass over the
    bytes alone never repays the upload. A wide fit also takes its solver's products to the GPU.
    """
    size = rows * dimension * itemsize
    products = rows * dimension**2 / 2
    if passes == 1 and dimension >= SIZES.wide_device_columns:
        products += (rows + _SOLVER_PASSES * min(rows, _POOL_ROWS * dimension)) * dimension**2 / 2
    start = RATES.compile_seconds + RATES.import_seconds * (sys.modules.get("cupy") is None)

    def on_host(threads: int, speed: float) -> float:
        reading = size / min(RATES.thread_bytes_per_second * threads, RATES.host_bytes_per_second)
        multiplying = products / (RATES.thread_products_per_second * threads)
        return passes * max(reading, multiplying) / speed

    if on_host(1, _NUMPY_SPEED) < start:  # a small fit need not ask what the host has
        return False
    on_gpu = max(size / RATES.gpu_bytes_per_second, products / RATES.gpu_products_per_second)
    upload = size / RATES.upload_bytes_per_second
    speed = _NUMPY_SPEED if compiled.active() == "numpy" else 1
    return on_host(thread_count(), speed) > start + uploads * upload + passes * on_gpu


class Placement(NamedTuple):
    """The caller's choice of back end, which each array or chunk applies where it lives."""

    backend: str = "auto"
    device: int | None = None

    def open(self, array: Array, passes: int) -> Chunk:
        """Wrap a whole cloud, which will be read about `passes` times."""
        values, gpu = self._rows(array)
        if array.device is None:
            gpu = self._gpu_for_whole(values, passes)
        return _described(CudaChunk(gpu, values) if gpu else HostChunk(values), array)

    def open_chunk(self, array: Array) -> Chunk:
        """Wrap a chunk of a stream. Reading is slower than any scan, so "auto" uploads none."""
        values, gpu = self._rows(array)
        gpu = gpu or self._gpu_for(False)
        chunk = CudaChunk(gpu, values) if gpu else HostChunk(values, reserving=False)
        return _described(chunk, array)

    def for_threads(self) -> Setting:
        """Return what gives another thread this one's GPU and allocator, which CuPy keeps apart."""
        if (gpu := self._gpu_for(False)) is None:
            return nullcontext
        allocator = gpu.cupy.cuda.get_allocator()

        @contextmanager
        def setting() -> Iterator[None]:
            with gpu.active(), gpu.cupy.cuda.using_allocator(allocator):
                yield

        return setting

    def for_products(self, dimension: int, *, remote: bool) -> Gpu | None:
        """Return the GPU for the solver of a wide stream. A cluster's client may have none."""
        if self.backend == "cuda" and remote:
            return find_gpu(None, required=False)
        return self._gpu_for(repays_an_upload(_POOL_ROWS * dimension, dimension, 8, 1))

    def locate(self, array: Array) -> tuple[Any, Gpu | None]:
        """Return a CuPy view and its GPU if the points are on one that can be used, else NumPy."""
        home = array.device
        if home is None:
            return array.values, None
        if self.device not in (None, home):
            raise ValueError(
                f"the points are on GPU {home}, not {self.device}; move them or omit device"
            )
        gpu = None if self.backend == "numpy" else find_gpu(home, required=self.backend == "cuda")
        if gpu is None:
            return array.on_host(), None
        values = gpu.view(array.values)
        if not foreign.is_narrow_float(values):
            check_dtype(values.dtype, "points")
        return values, gpu

    def _rows(self, array: Array) -> tuple[Any, Gpu | None]:
        values, gpu = self.locate(array)
        return values if array.device is None else as_rows(values, "points"), gpu

    def _gpu_for_whole(self, values: Reals, passes: int) -> Gpu | None:
        """An array that does not fit on the device is uploaded again at each pass."""
        size, dimension = values.shape
        repays = partial(repays_an_upload, size, dimension, values.itemsize, passes)
        gpu = self._gpu_for(repays())
        if gpu is None or self.backend == "cuda":
            return gpu
        beside = size * TRACKED_BYTES if passes > 1 else 0  # only the paper's strategies make many
        with gpu.active():
            room = gpu.room()
        if fits(values.nbytes + beside, room):
            return gpu
        streaming = 2 * SIZES.batch_bytes  # one batch is read while the next arrives
        return gpu if fits(streaming + beside, room) and repays(uploads=passes) else None

    def _gpu_for(self, worth_it: bool) -> Gpu | None:
        if self.backend == "cuda" or (self.backend == "auto" and worth_it):
            return find_gpu(self.device, required=self.backend == "cuda")
        return None


def _described(chunk: Chunk, array: Array) -> Chunk:
    chunk.exact_below = min(chunk.exact_below, array.exact_below)
    chunk.labels = array.labels
    return chunk
