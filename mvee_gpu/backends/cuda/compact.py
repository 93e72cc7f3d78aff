"""Picking out values on the device: see kernels/cuda/compact.cu."""

from typing import Any

import numpy as np

from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.sources import RANKING
from mvee_gpu.runtime.array_types import Floats, Ints


class Between:
    """The values of a device array with low < value ≤ high. NaN counts as infinity."""

    def __init__(self, gpu: Gpu, values: Any, low: float, high: float = np.inf) -> None:
        self._gpu, self._blocks = gpu, gpu.blocks_for(len(values))
        count, each = np.int64(len(values)), np.int64(-(-len(values) // self._blocks))
        self._arguments = values, count, each, np.float64(low), np.float64(high)
        counts = gpu.cupy.empty(self._blocks, np.int64)
        gpu.launch("count_between", self._blocks, *self._arguments, counts)
        self._counts = counts.get()  # waits
        self.count = int(self._counts.sum())

    def copy(self) -> tuple[Any, Any]:
        """Return their positions, ascending, and the values, on the device."""
        cupy = self._gpu.cupy
        positions, values = cupy.empty(self.count, np.int64), cupy.empty(self.count, np.float64)
        if self.count:
            starts = self._gpu.upload(self._counts.cumsum() - self._counts)
            self._gpu.launch(
                "copy_between", self._blocks, *self._arguments, starts, positions, values
            )
        return positions, values


def largest(gpu: Gpu, values: Any, count: int | None, above: float) -> tuple[Ints, Floats]:
    """Return the positions and values of the `count` largest above a level, on the host.

    Equal values are in the order of their positions, and the lowest positions win a tie.
    """
    outside = Between(gpu, values, above)
    positions, kept = outside.copy()
    if count is None or outside.count <= count:
        return positions.get(), kept.get()  # waits
    state = gpu.upload(np.append(-np.inf, np.zeros(1 + RANKING)))
    ranked = kept, np.int64(outside.count), np.int64(count - 1)
    gpu.launch("find_level", gpu.blocks_to_select(outside.count), *ranked, state)
    least = float(gpu.fetch(state, 1)[0])  # waits
    higher = Between(gpu, kept, least)
    tied = Between(gpu, kept, float(np.nextafter(least, -np.inf)), least)
    parts = [(higher.copy(), higher.count), (tied.copy(), count - higher.count)]
    return (
        np.concatenate([positions[places[:size]].get() for (places, _), size in parts]),  # waits
        np.concatenate([part[:size].get() for (_, part), size in parts]),
    )
