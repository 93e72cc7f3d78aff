"""Cutting rows into blocks, and the order in which to read them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mvee_gpu.backends.protocol import Points, Tick
from mvee_gpu.inputs.real_arrays import exact_below
from mvee_gpu.runtime.aliases import Ints

MAX_BLOCKS = 512


def sample_rows(size: int, count: int, also: Ints | None = None) -> Ints:
    """Pick a row at random from each of `count` equal runs, the same way every time, and `also`."""
    if size <= count:
        return np.arange(size)
    edges = np.arange(count + 1) * size // count
    rows = np.random.default_rng(size).integers(edges[:-1], edges[1:])
    if also is None or not len(also):
        return rows
    return np.union1d(rows, also[(also >= 0) & (also < size)])


def spread_order(count: int) -> Ints:
    """Order blocks so that every prefix is spread evenly, with both ends first.

    In sorted data the ends hold extreme points, and nearby blocks tell little that is new.
    """
    golden = (np.arange(count) * (5**0.5 - 1) / 2) % 1
    golden[-1:] = 0.0
    return np.argsort(golden, kind="stable")


def growing_stages(
    count: int, first: int, shares: Sequence[float] = (1 / 16, 1 / 4)
) -> Iterator[Ints]:
    """Split `count` blocks into stages that end at `shares`. The first has at least `first`."""
    ends = [int(count * share) for share in shares]
    for stage in np.split(spread_order(count), [end for end in ends if end >= max(first, 1)]):
        if len(stage):
            yield np.sort(stage)


class ArrayCloud(ABC):
    """What the clouds of one array share: ids are row numbers, and blocks are equal runs."""

    backend = "numpy"
    kernels: str | None = None

    def __init__(self, points: Any, block_rows: int) -> None:
        self.size: int = points.shape[0]
        self.dimension: int = points.shape[1]
        self.expected_size = self.size
        self.exact_below = exact_below(points.dtype)
        self._block_rows = block_rows
        self.block_count = -(-self.size // block_rows)

    @abstractmethod
    def gather(self, rows: Ints) -> Points: ...

    def sample(self, count: int, also: Ints, tick: Tick) -> Points:
        rows = sample_rows(self.size, count, also)
        tick(len(rows))
        return self.gather(rows)

    def blocks_of(self, ids: Ints) -> Ints:
        return ids // self._block_rows

    def rows_of(self, ids: Ints) -> Ints:
        return ids
