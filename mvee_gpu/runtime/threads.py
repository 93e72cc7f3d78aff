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
    failures: list[BaseException] | None = None,
) -> None:
    """Run `work` on several threads, which draw the numbers below `count` from a shared queue.

    There is one thread for every `grain` tasks at most. The calling thread works too, and calls
    `between` after each of its tasks. An exception on any thread, Ctrl-C included, stops them all.
    It goes into `failures` at once, for long tasks to watch. Give the `dimension` of work that
    uses BLAS.
    """
    wanted = min(free_threads(), count // grain) if count >= 2 * grain else 1
    queue, queue_lock = iter(range(count)), threading.Lock()
    failures = [] if failures is None else failures

    def tasks(after: Callable[[], None]) -> Iterator[int]:
        while not failures:
            with queue_lock:
                task = next(queue, None)
            if task is None:
                return
            yield task
            after()

    def run(after: Callable[[], None] = lambda: None) -> None:
        try:
            with steady_arithmetic(dimension, alone=wanted > 1):
                work(tasks(after))
        except BaseException as failure:
            failures.append(failure)

    helpers = [threading.Thread(target=run, daemon=True) for _ in range(wanted - 1)]
    for helper in helpers:
        helper.start()
    run(between)
    try:
        for helper in helpers:
            helper.join()
    except KeyboardInterrupt as failure:
        failures.append(failure)
        raise
    if failures:
        raise failures[0]
