"""Threads for work over all points."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar

import numpy as np

from mvee_gpu.runtime import blas

_MAX_THREADS = 16
"""More threads only queue for the interpreter lock, and each needs its own buffers."""

_alone = ContextVar("alone", default=False)


@contextmanager
def steady_arithmetic(
    dimension: int, *, heavy: bool = False, alone: bool = False
) -> Iterator[None]:
    """Silence floating-point warnings, and hold BLAS in many dimensions or for `heavy` products.

    Overflow and NaN are expected in scans, and are tested for where they matter. With `alone`, this
    thread is one of several workers, and `share_out` starts no more.
    """
    token = _alone.set(alone or _alone.get())
    try:
        held = blas.one_thread() if heavy or dimension >= blas.HELD_FROM else nullcontext()
        with held, np.errstate(all="ignore"):
            yield
    finally:
        _alone.reset(token)


def thread_count() -> int:
    """Return MVEE_GPU_THREADS, or else the number of cores that this process may use."""
    setting = os.environ.get("MVEE_GPU_THREADS")
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"MVEE_GPU_THREADS must be a positive whole number, not {setting!r}")
        return int(setting)
    affinity = getattr(os, "sched_getaffinity", None)
    return min(len(affinity(0)) if affinity else os.cpu_count() or 1, _MAX_THREADS)


def free_threads() -> int:
    """Return how many threads a loop may start from here: one, inside another shared loop."""
    return 1 if _alone.get() else thread_count()


def share_out(
    count: int,
    work: Callable[[Iterator[int]], None],
    *,
    dimension: int = 0,
    grain: int = 2,
    between: Callable[[], None] = lambda: None,
    stop: threading.Event | None = None,
) -> None:
    """Run `work` on several threads, which draw the numbers below `count` from a shared queue.

    There is one thread for every `grain` tasks at most. The calling thread works too, and calls
    `between` after each of its tasks. An exception on any thread, Ctrl-C included, stops them all.
    It sets `stop` at once, for long tasks to watch. Give the `dimension` of work that uses BLAS.
    """
    helpers = max(min(free_threads(), count // grain) - 1, 0) if count >= 2 * grain else 0
    queue, stop = iter(range(count)), stop or threading.Event()
    lock = threading.Lock()

    def tasks(after: Callable[[], None]) -> Iterator[int]:
        while not stop.is_set():
            with lock:
                if (task := next(queue, None)) is None:
                    return
            yield task
            after()

    def run(after: Callable[[], None] = lambda: None) -> None:
        try:
            with steady_arithmetic(dimension, alone=helpers > 0):
                work(tasks(after))
        except BaseException:
            stop.set()
            raise

    if not helpers:
        return run(between)
    from concurrent.futures import ThreadPoolExecutor  # slower to import than a small fit

    with ThreadPoolExecutor(helpers) as pool:
        others = [pool.submit(run) for _ in range(helpers)]
        try:
            run(between)
            for other in others:
                other.result()
        finally:
            stop.set()
