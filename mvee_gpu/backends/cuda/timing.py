"""Timing the scan's kernels on a GPU, each by itself, with the host's share apart."""

import time
from collections import defaultdict
from collections.abc import Callable
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.backends.cuda.chunk import CudaChunk
from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.selection import Window, unheard
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull

_REPEATS = 5

_KEEP = 2000
"""The candidates that a fit's scan asks for."""

_DRAWN_VALUES = 1 << 22
"""The host draws this many values. The rest of a cloud is made of them, on the device."""


class ScanTimes(NamedTuple):
    """The median seconds of each part of one scan."""

    size: int
    """The bytes of the cloud."""
    scan: float
    selection: float
    host: float
    """What the whole call takes beyond its kernels."""
    copy: float
    """A copy of the cloud on the device, which moves each byte twice."""

    @property
    def scan_rate(self) -> float:
        return self.size / self.scan

    @property
    def copy_rate(self) -> float:
        return 2 * self.size / self.copy


class _Stopwatch(Gpu):
    """Times each launch between two events.

    An idle device would pass the first event at once, and then wait for the host to launch. So
    `delay` first queues work that outlasts a launch.
    """

    def __init__(self, gpu: Gpu, delay: Callable[[], None]) -> None:
        vars(self).update(vars(gpu))
        self._delay = delay
        self._events: list[tuple[str, Any, Any]] = []

    def launch(self, kernel: str, *arguments: Any, **options: Any) -> None:
        launch = super().launch
        self.time(kernel, lambda: launch(kernel, *arguments, **options))

    def time(self, name: str, work: Callable[[], None]) -> None:
        start, end = self.cupy.cuda.Event(), self.cupy.cuda.Event()
        self._delay()
        start.record()
        work()
        end.record()
        self._events.append((name, start, end))

    def take(self) -> dict[str, float]:
        """Return the seconds under each name, and start again."""
        seconds: dict[str, float] = defaultdict(float)
        for name, start, end in self._events:
            end.synchronize()  # waits
            seconds[name] += self.cupy.cuda.get_elapsed_time(start, end) / 1e3
        self._events.clear()
        return seconds


def time_scan(gpu: Gpu, dimension: int, dtype: Any, size: int) -> ScanTimes:
    """Scan a Gaussian cloud of `size` bytes, or of a quarter of the free memory if that is less."""
    with gpu.active():
        points = _gaussian(gpu, dimension, np.dtype(dtype), min(size, gpu.room() // 4))
        spare = gpu.cupy.empty_like(points)

        def copy() -> None:
            spare.data.copy_from_device_async(points.data, points.nbytes)

        radius = dimension**0.5 + 5
        frame = Frame(np.zeros(dimension), np.eye(dimension) / radius, Hull.whole(dimension))

        def scan(chunk: CudaChunk) -> float:
            began = time.perf_counter()
            chunk.select(frame, Window(_KEEP), chunk.all_blocks, unheard)
            return time.perf_counter() - began

        stopwatch = _Stopwatch(gpu, copy)
        plain = CudaChunk(gpu, points)
        timed = CudaChunk(stopwatch, points)
        scan(plain)  # which compiles, and wakes the clocks
        runs = []
        for _ in range(_REPEATS):
            scan(timed)
            kernels = stopwatch.take()
            selection = kernels.pop("settle")
            reading = sum(kernels.values())
            host = max(scan(plain) - reading - selection, 0.0)
            stopwatch.time("copy", copy)
            runs.append((reading, selection, host, stopwatch.take()["copy"]))
        return ScanTimes(points.nbytes, *map(median, zip(*runs, strict=True)))


def _gaussian(gpu: Gpu, dimension: int, dtype: np.dtype[Any], size: int) -> Any:
    rows = max(size // (dimension * dtype.itemsize), 1)
    step = min(rows, _DRAWN_VALUES // dimension)
    drawn = gpu.upload(np.random.default_rng(0).standard_normal((step, dimension), dtype))
    points = gpu.cupy.empty((rows, dimension), dtype)
    for start in range(0, rows, step):
        part = points[start : start + step]
        gpu.cupy.multiply(
            drawn[: len(part)], 1 - start / (10 * rows), out=part
        )  # or rows would tie
    return points
