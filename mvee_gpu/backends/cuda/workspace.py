"""Device memory that goes back to the driver when a fit ends.

CuPy's default pool would keep an upload, where PyTorch cannot use it. Emptying that pool would take
the caller's blocks too. So an upload gets a pool of its own, which dies with it.
"""

from contextlib import nullcontext
from typing import Any

from mvee_gpu.backends.cuda.gpu import Gpu


class Workspace:
    """Call its methods with the GPU active. A caller's own allocator is left in charge."""

    def __init__(self, gpu: Gpu, *, private: bool) -> None:
        self._cupy, self._private = gpu.cupy, private
        self._pool: Any = None

    def active(self) -> Any:
        """Return a context in which CuPy allocates from this workspace."""
        cuda, shared = self._cupy.cuda, self._cupy.get_default_memory_pool()
        if self._private and self._pool is None and cuda.get_allocator() == shared.malloc:
            self._pool = cuda.MemoryPool()
            if shared.get_limit():
                self._pool.set_limit(size=max(shared.get_limit() - shared.used_bytes(), 1))
        return nullcontext() if self._pool is None else cuda.using_allocator(self._pool.malloc)

    def room(self) -> int:
        """Return how many more bytes can be allocated."""
        pool = self._cupy.get_default_memory_pool() if self._pool is None else self._pool
        free = self._cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)
