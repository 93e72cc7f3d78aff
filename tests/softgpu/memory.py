"""Device memory and pinned memory, both of which lie on the host.

The public methods of `Memory` take the place of the CUDA runtime's functions of the same names.
"""

import bisect
import ctypes
from typing import NamedTuple

import numpy as np

from tests.softgpu import errors
from tests.softgpu.errors import cuda_error

PAGEABLE, PINNED, DEVICE = range(3)
"""The values of cudaMemoryType."""

_ALIGNMENT = 256


class Allocation(NamedTuple):
    start: int
    size: int
    kind: int
    device: int
    storage: np.ndarray


class Memory:
    def __init__(self, machine, streams):
        self._machine, self._streams = machine, streams
        self._allocations = []  # by address

    def used(self, device):
        return sum(size for _, size in self.ranges(device, pinned=False))

    def ranges(self, device, *, pinned=True):
        """Return the start and the size of all that a kernel on `device` may touch."""
        return [
            (each.start, each.size)
            for each in self._allocations
            if (each.device == device if each.kind == DEVICE else pinned)
        ]

    def _allocate(self, size, kind):
        if not size:
            return 0
        storage = np.full(size + _ALIGNMENT, 0xFF, np.uint8)  # NaN, or -1
        start = storage.ctypes.data + -storage.ctypes.data % _ALIGNMENT
        allocation = Allocation(start, size, kind, self._machine.get_device(), storage)
        bisect.insort(self._allocations, allocation, key=lambda each: each.start)
        return start

    def _holder(self, address):
        after = bisect.bisect(self._allocations, address, key=lambda each: each.start)
        found = self._allocations[after - 1] if after else None
        return found if found and address < found.start + found.size else None

    def _kind(self, address, size):
        if (found := self._holder(address)) and address + size > found.start + found.size:
            raise cuda_error(errors.INVALID_VALUE, "a copy runs past its allocation")
        return found.kind if found else PAGEABLE

    def malloc(self, size):
        if size > self.mem_get_info()[0]:
            self._machine.counts["refusals"] += 1
            raise cuda_error(errors.OUT_OF_MEMORY)
        return self._allocate(size, DEVICE)

    def host_alloc(self, size, flags):
        self._machine.ensure_context()
        return self._allocate(size, PINNED)

    def free(self, address):
        if address:
            self._streams.finish()  # as cudaFree does
            self._allocations = [each for each in self._allocations if each.start != address]

    free_host = free

    def mem_get_info(self):
        machine = self._machine
        machine.ensure_context()
        return max(machine.capacity - self.used(machine.get_device()), 0), machine.capacity

    def pointer_get_memory_type(self, address):
        return self._kind(address, 0)

    def pointer_get_attributes(self, address):
        from cupy_backends.cuda.api.runtime import PointerAttributes

        if (found := self._holder(address)) is None:
            return PointerAttributes(-2, 0, address, PAGEABLE)
        return PointerAttributes(
            found.device, address, address * (found.kind == PINNED), found.kind
        )

    def memcpy_async(self, target, source, size, direction, stream):
        """Pageable memory is read at once, and a copy into it makes the host wait."""
        into, out_of = self._kind(target, size), self._kind(source, size)
        if (into == DEVICE) != (out_of == DEVICE):
            self._machine.counts["bytes_up" if into == DEVICE else "bytes_down"] += size
        self._machine.counts["pinned_copies"] += out_of == PINNED
        if out_of == PAGEABLE:
            source = ctypes.string_at(source, size)
        queue = self._streams.submit(stream, lambda: ctypes.memmove(target, source, size))
        if into == PAGEABLE:
            self._streams.wait(queue)

    def memcpy(self, target, source, size, direction):
        self.memcpy_async(target, source, size, direction, 0)
        if PINNED in (self._kind(target, size), self._kind(source, size)):
            self._streams.stream_synchronize(0)

    def memset_async(self, address, value, size, stream):
        self._kind(address, size)
        self._streams.submit(stream, lambda: ctypes.memset(address, value, size))

    def memset(self, address, value, size):
        self.memset_async(address, value, size, 0)
