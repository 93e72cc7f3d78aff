"""Threads for work over all points, with BLAS held to one thread meanwhile."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_MAX_THREADS = 16
"""More threads only queue for the interpreter lock, and each needs its own buffers."""

_lock = threading.Lock()
_alone = ContextVar("alone", default=False)
_holders = 0
_found: list[int] = []


@cache
def _libraries() -> tuple[list[Any], list[Any]]:
    """Return the BLAS libraries with one limit for the process, and those with one a thread."""
    every = ThreadpoolController().select(user_api="blas").lib_controllers
    local = [
        library
        for library in every
        if library.internal_api == "mkl"
        or (library.internal_api == "openblas" and library.threading_layer == "openmp")
    ]
    return [library for library in every if library not in local], local


def _swap_limits(libraries: list[Any], limits: list[int]) -> list[int]:
    found = [library.get_num_threads() for library in libraries]
    for library, limit in zip(libraries, limits, strict=True):
        # threadpoolctl's public setter ignores every thread but the first to call it, and the fit
        # that ends last is often on another.
        getattr(library, "_real_set_num_threads", library.set_num_threads)(limit)
    return found


@contextmanager
def steady_arithmetic(*, alone: bool = False) -> Iterator[None]:
    """Hold BLAS to one thread and silence floating-point warnings.

    A process-wide limit is restored when the last holder leaves. One thread also makes every
    product round alike, whatever other fits are running. Overflow and NaN are expected in scans,
    and are tested for where they matter.

    With `alone`, this thread is one of several workers, and `share_out` starts no more.
    """
    global _holders, _found
    with _lock:
        shared, local = _libraries()
        if _holders == 0:
            _found = _swap_limits(shared, [1] * len(shared))
        _holders += 1
    mine = _swap_limits(local, [1] * len(local))
    token = _alone.set(alone or _alone.get())
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _alone.reset(token)
        _swap_limits(local, mine)
        with _lock:
            _holders -= 1
            if _holders == 0:
                _swap_limits(shared, _found)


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
    grain: int = 2,
    between: Callable[[], None] = lambda: None,
    failures: list[BaseException] | None = None,
) -> None:
    """Run `work` on several threads, which draw the numbers below `count` from a shared queue.

    There is one thread for every `grain` tasks at most. The calling thread works too, and calls
    `between` after each of its tasks. An exception on any thread, Ctrl-C included, stops them all.
    It goes into `failures` at once, for long tasks to watch.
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
            with steady_arithmetic(alone=wanted > 1):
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
