"""Device memory that goes back to the driver when a fit ends, however it ends.

CuPy's default pool would keep an upload, where PyTorch cannot use it, and emptying that pool would
take the caller's blocks too. But the pool keeps the blocks of each stream apart. So work on host
data runs on a stream of its own, whose blocks alone are then freed. It is still the one pool: a cap
covers all that we hold, and blocks that lie idle are given up when room runs out.

A traceback keeps the arrays of its frames alive, and a notebook keeps the last traceback. So the
arrays only borrow their memory, and the end of the fit calls in every loan.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar
from weakref import WeakSet

from mvee_gpu.backends.cuda.gpu import Gpu

_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")

_open: ContextVar[dict[int, "Workspace"] | None] = ContextVar("workspaces", default=None)


class _Loan:
    def __init__(self, pointer: Any) -> None:
        self.pointer = pointer


class Workspace:
    """The memory of one fit on one GPU. A caller's own allocator stays in charge."""

    def __init__(self, gpu: Gpu) -> None:
        self._gpu, self._cuda = gpu, gpu.cupy.cuda
        self._pool = gpu.cupy.get_default_memory_pool()
        self._loans: WeakSet[_Loan] = WeakSet()
        with gpu.active():
            self._callers = self._cuda.get_allocator(), self._cuda.get_current_stream()
            self._pooled = self._callers[0] == self._pool.malloc
            self._stream = self._cuda.Stream() if self._pooled else self._callers[1]

    @staticmethod
    def of_this_fit(gpu: Gpu) -> "Workspace | None":
        """Return None outside a function that `returns_device_memory`."""
        if (workspaces := _open.get()) is None:
            return None
        if gpu.number not in workspaces:
            workspaces[gpu.number] = Workspace(gpu)
        return workspaces[gpu.number]

    @contextmanager
    def active(self) -> Iterator[None]:
        """Make its GPU current, allocate from this workspace, and queue work on its stream."""
        with self._gpu.active(), self._using(self._borrow, self._stream):
            yield

    def paused(self) -> AbstractContextManager[None]:
        """Give the caller's code its own allocator and stream back for a while."""
        return self._using(*self._callers)

    @contextmanager
    def _using(self, allocator: Any, stream: Any) -> Iterator[None]:
        """`with stream` ends in the stream of the last `with`, and not in one chosen by `use`."""
        before = self._cuda.get_current_stream()
        try:
            with self._cuda.using_allocator(allocator), stream:
                yield
        finally:
            before.use()

    def _borrow(self, size: int) -> Any:
        loan = _Loan(self._callers[0](size))
        self._loans.add(loan)
        memory = self._cuda.UnownedMemory(loan.pointer.ptr, size, loan, self._gpu.number)
        return self._cuda.MemoryPointer(memory, 0)

    def close(self) -> None:
        with self._gpu.active():
            try:
                self._stream.synchronize()  # waits, if the fit was cut short
            finally:
                for loan in list(self._loans):
                    loan.pointer = None
                if self._pooled:
                    self._pool.free_all_blocks(self._stream)


def returns_device_memory(
    function: Callable[_Arguments, _Answer],
) -> Callable[_Arguments, _Answer]:
    """Decorate a function that may upload host data. Nothing that it uploads may outlive it."""

    @wraps(function)
    def scoped(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Answer:
        workspaces: dict[int, Workspace] = {}
        token = _open.set(workspaces)
        try:
            return function(*arguments, **options)
        finally:
            _open.reset(token)
            for workspace in workspaces.values():
                workspace.close()

    return scoped
