"""Holding BLAS to one thread, for the fits that need it.

After each threaded call, BLAS's workers spin for tens of milliseconds, on the cores that a scan
wants next. That doubles the time of a fit in 25 dimensions. But the limit belongs to the whole
process, so it is left alone where the products are too small to be threaded.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

HELD_FROM = 4
"""The dimension from which a fit holds BLAS."""


@cache
def _libraries() -> tuple[list[Any], list[Any]]:
    """Return the BLAS libraries with one limit for the process, and those with one a thread."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
    from threadpoolctl import ThreadpoolController

    every = ThreadpoolController().select(user_api="blas").lib_controllers
    local = [
        library
        for library in every
        if library.internal_api == "mkl"
        or (library.internal_api == "openblas" and library.threading_layer == "openmp")
    ]
    return [library for library in every if library not in local], local


def _set_limit(library: Any, limit: int) -> bool:
    """OpenBLAS ignores this while another thread is inside `threadpool_limits`."""
    library.set_num_threads(limit)
    if _takes_turns(library):
        library.clear_controlling_thread()
    return bool(library.get_num_threads() == limit)


def _takes_turns(library: Any) -> bool:
    return hasattr(library, "clear_controlling_thread")


class _SharedLimit:
    """Lowers the process's limits for the first holder, and gives them back after the last."""

    def __init__(self) -> None:
        self._owed: dict[Any, int] = {}
        self._reset()

    def _reset(self) -> None:
        self._lock, self._waiting = threading.Lock(), False
        self._holders: set[object] = set()

    def watch_forks(self) -> None:
        def in_child() -> None:
            self._reset()
            self._repay()

        os.register_at_fork(
            before=lambda: self._lock.acquire(),
            after_in_parent=lambda: self._lock.release(),
            after_in_child=in_child,
        )

    def enter(self, holder: object) -> None:
        with self._lock:
            self._holders.add(holder)
            for library in _libraries()[0] if len(self._holders) == 1 else ():
                if (found := library.get_num_threads()) > 1 and _set_limit(library, 1):
                    self._owed[library] = found

    def leave(self, holder: object) -> None:
        with self._lock:
            self._holders.discard(holder)
            if not self._holders and not self._repay() and not self._waiting:
                self._waiting = True
                threading.Thread(target=self._repay_later, daemon=True).start()

    def _repay(self) -> bool:
        for library, limit in list(self._owed.items()):
            repaid = library.get_num_threads() == 1 and _set_limit(library, limit)
            if repaid or not _takes_turns(library):
                del self._owed[library]
        return not self._owed

    def _repay_later(self) -> None:
        """Someone's `threadpool_limits` began meanwhile. It will put back the 1 that it found."""
        while self._waiting:
            time.sleep(0.02)
            with self._lock:
                self._waiting = not self._holders and not self._repay()


_shared = _SharedLimit()
if hasattr(os, "register_at_fork"):
    _shared.watch_forks()


@contextmanager
def one_thread() -> Iterator[None]:
    holder, local = object(), _libraries()[1]
    found = [library.get_num_threads() for library in local]
    try:
        _shared.enter(holder)
        for library in local:
            library.set_num_threads(1)
        yield
    finally:
        for library, limit in zip(local, found, strict=True):
            library.set_num_threads(limit)
        _shared.leave(holder)
