"""The devices of the soft GPU, and launching kernels on them.

Most public methods take the place of the CUDA function of the same name: see `hooks`.
"""

import itertools
import threading
from collections import Counter, defaultdict
from functools import cache

from tests.softgpu import errors, ptx
from tests.softgpu.cublas import Cublas
from tests.softgpu.errors import cuda_error
from tests.softgpu.kernel import Kernel
from tests.softgpu.memory import Memory
from tests.softgpu.streams import Streams

_PROCESSORS = 2
"""Few, so that even a small input gives each block several tiles."""

_MAX_THREADS, _MAX_GRID_Y, _SHARED_BYTES = 1024, 65_535, 48 << 10
_STACK_BYTES = 1024
_CUDA_VERSION = 13_000


class Machine:
    """Tests may set what `reset` does. `capacity` is in bytes a device."""

    def __init__(self):
        self.counts = Counter()
        """Launches, waits, bytes_up, bytes_down, pinned_copies, refusals and cuBLAS's products.

        `work` is the PTX instructions of all warps. `span` adds up those of each launch's longest
        warp, which no card can run side by side.
        """
        self.stacks = defaultdict(lambda: _STACK_BYTES)
        """For each device, the stack of a thread. As in CUDA, a launch only ever raises it."""
        self.contexts = set()
        """The devices that have been used."""
        self.seconds = 0.0
        """The CPU time spent in here, which is not the host's."""
        self.calls = 0
        self.lock, self.thread = threading.RLock(), threading.local()
        self.streams = Streams(self)
        self.memory = Memory(self, self.streams)
        self.cublas = Cublas(self)
        self._loaded, self._numbers = {}, itertools.count(1)
        self.reset()

    def reset(self):
        self.devices, self.capacity, self.architecture, self.busy = 2, 1 << 30, (8, 9), False
        self.has_cublas, self.has_watchdog, self.processors = True, False, _PROCESSORS
        self.thread.device = 0
        self.cublas.reset()

    def function(self, name):
        for part in self, self.memory, self.streams, self.cublas:
            if found := getattr(part, name, None):
                return found
        raise NotImplementedError(f"the soft GPU has no {name}")

    def get_device(self):
        return getattr(self.thread, "device", 0)

    def set_device(self, device):
        if not 0 <= device < self.devices:
            raise cuda_error(errors.INVALID_DEVICE)
        self.thread.device = device
        self.ensure_context()

    def ensure_context(self):
        if self.busy:
            raise cuda_error(errors.BUSY)
        self.contexts.add(self.get_device())

    def get_device_count(self):
        if not self.devices:
            raise cuda_error(errors.NO_DEVICE)
        return self.devices

    def driver_get_version(self):
        return _CUDA_VERSION

    runtime_get_version = driver_get_version

    def device_get_attribute(self, attribute, device):
        """The keys are values of cudaDeviceAttr."""
        major, minor = self.architecture
        known = {1: _MAX_THREADS, 8: _SHARED_BYTES, 10: 32, 75: major, 76: minor}
        return (known | {16: self.processors, 17: int(self.has_watchdog)}).get(attribute, 0)

    def device_get_limit(self, limit):
        assert limit == 0, "only the stack has a limit here"
        return self.stacks[self.get_device()]

    def device_set_limit(self, limit, size):
        assert limit == 0, "only the stack has a limit here"
        self.streams.device_synchronize()
        self.stacks[self.get_device()] = size

    def get_device_properties(self, device):
        return {
            "name": b"soft GPU",
            "totalGlobalMem": self.capacity,
            "major": self.architecture[0],
            "minor": self.architecture[1],
            "multiProcessorCount": self.processors,
            "warpSize": 32,
        }

    def device_can_access_peer(self, device, peer):
        return 0

    def module_load_data(self, image):
        return self._keep(image.rstrip(b"\0").decode())

    def module_unload(self, handle):
        del self._loaded[handle]

    def module_get_function(self, module, name):
        return self._keep(_kernel(self._loaded[module][0], name))

    def _keep(self, loaded):
        self.ensure_context()
        self._loaded[handle := next(self._numbers)] = loaded, self.get_device()
        return handle

    def launch_kernel(self, function, *arguments):
        grid, block, (dynamic, stream, values, _) = arguments[:3], arguments[3:6], arguments[6:]
        (kernel, home), device = self._loaded[function], self.get_device()
        if not device == home == self.streams.find(stream).device:
            raise cuda_error(errors.INVALID_HANDLE, "the kernel or the stream is of another device")
        too_large = block[0] > kernel.max_threads or kernel.shared_bytes + dynamic > _SHARED_BYTES
        if too_large or 0 in grid + block or grid[1] > _MAX_GRID_Y:
            raise cuda_error(errors.INVALID_VALUE, f"{kernel.name} cannot run as {grid} × {block}")
        assert (grid[2], *block[1:]) == (1, 1, 1), "grids have two axes here, and blocks one"
        parameters, seed = kernel.copy_arguments(values), next(self._numbers)
        confined = vars(self.thread).pop("confined", None)  # see `arguments.py`
        self.counts["launches"] += 1
        self.stacks[device] = max(self.stacks[device], kernel.stack_bytes)

        def run():
            ranges = self.memory.ranges(device)
            if confined is not None:
                ranges = [each for each in confined if any(_within(each, r) for r in ranges)]
            if fault := kernel.run(grid, block[0], dynamic, parameters, ranges, seed, self.counts):
                self.streams.abort(*fault)

        self.streams.submit(stream, run)


@cache
def _kernel(text, name):
    return Kernel(ptx.read_entry(text, name))


def _within(inner, outer):
    return outer[0] <= inner[0] and sum(inner) <= sum(outer)
