"""What the clouds of one array share, on the host and on a GPU."""

from abc import ABC, abstractmethod
from typing import Any

from mvee_gpu.arrays import Ints
from mvee_gpu.backends.blocks import sample_rows
from mvee_gpu.backends.protocol import Points, Tick, exact_below


class ArrayCloud(ABC):
    """Ids are row numbers, and blocks are equal runs of rows."""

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
