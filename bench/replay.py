"""The host's time in work on a GPU, measured without one.

The work runs once on the soft GPU, which notes every copy back to the host. Then it runs again with
no kernel run, and those copies are played back. So the host does all that it would do beside a real
card, with its caches as warm. The time inside CUDA's own functions is left out.
"""

import ctypes
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any
from unittest import mock

from mvee_gpu.backends.cuda.gpu import require_gpu
from tests import softgpu
from tests.softgpu.kernel import Kernel
from tests.softgpu.memory import DEVICE


def clock() -> float:
    """Return the CPU seconds of this thread, less the soft GPU's."""
    machine = softgpu.install()
    return time.thread_time() - machine.seconds - machine.calls * _way_in()


@cache
def _way_in() -> float:
    """Return the seconds that a call of the soft GPU takes before and after its own clock runs."""
    import cupy

    machine, times = softgpu.install(), []
    for _ in range(20):
        began = time.thread_time() - machine.seconds
        for _ in range(500):
            cupy.cuda.runtime.getDevice()
        times.append((time.thread_time() - machine.seconds - began) / 500)
    return min(times)


@contextmanager
def _after_downloads(then: Callable[[int, int], object]) -> Iterator[None]:
    memory = softgpu.install().memory
    copy = memory.memcpy_async

    def watched(target: int, source: int, size: int, *rest: Any) -> None:
        copy(target, source, size, *rest)
        if (
            memory.pointer_get_memory_type(target)
            != DEVICE
            == memory.pointer_get_memory_type(source)
        ):
            then(target, size)

    with mock.patch.object(memory, "memcpy_async", watched):
        yield


def _skip(*arguments: object) -> None:
    """Stands in for running a kernel."""


def recorded(work: Callable[[], object]) -> Callable[[], float]:
    """Run work that is the same every time. Return a function that replays it, and times it."""
    require_gpu(None)  # whose first call runs a kernel
    _way_in()
    downloads: list[bytes] = []
    with _after_downloads(lambda target, size: downloads.append(ctypes.string_at(target, size))):
        work()

    def replay() -> float:
        left = iter(downloads)

        def play(target: int, size: int) -> None:
            download = next(left)
            assert len(download) == size, "the work is not the same every time"
            ctypes.memmove(target, download, size)

        with _after_downloads(play), mock.patch.object(Kernel, "run", _skip):
            began = clock()
            work()
            return clock() - began

    return replay


def host_seconds(*works: Callable[[], object], repeats: int = 21) -> list[float]:
    """Return each one's median time on the host. They take turns."""
    replays = list(map(recorded, works))
    rounds = [[replay() for replay in replays] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]
