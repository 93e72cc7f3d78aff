"""A cloud whose passes run on a GPU."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from mvee_gpu.backends.blocks import ArrayCloud, growing_stages
from mvee_gpu.backends.cuda.cuda_tracker import CudaTracker
from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.scan import scan_batch
from mvee_gpu.backends.cuda.store import Store
from mvee_gpu.backends.merge import Merger
from mvee_gpu.backends.protocol import NOTHING, Points, Scan, Tick
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.aliases import Ints

_BLOCKS = 128
_LEAST_BLOCK_ROWS = 2048

FIRST_STAGE_VALUES = 1 << 24
"""A stage with fewer values would take less time than the solve on the host that follows it."""


class CudaCloud(ArrayCloud):
    """Implements `Cloud` and `Trackable` for a CuPy or NumPy array (n, d)."""

    backend = kernels = "cuda"

    def __init__(self, gpu: Gpu, points: Any) -> None:
        self._store = Store(gpu, points)
        multiple = -(-self._store.size // (_LEAST_BLOCK_ROWS * _BLOCKS))
        super().__init__(points, _LEAST_BLOCK_ROWS * multiple)

    def gather(self, rows: Ints) -> Points:
        return Points(rows, self._store.with_room(partial(self._store.gather, rows)))

    def track(self) -> CudaTracker:
        return CudaTracker(self._store)

    def stages(self) -> Iterator[Ints]:
        first = FIRST_STAGE_VALUES // (self._block_rows * self.dimension)
        return growing_stages(self.block_count, first)

    def scan(
        self, frame: Frame, blocks: Ints, keep: int, tick: Tick, floor: float = NOTHING
    ) -> Scan:
        """See `Cloud.scan`. Of the points that score at most `floor`, only block bests return."""
        starts = (blocks * self._block_rows).tolist()
        ranges = [(start, min(self._block_rows, self.size - start)) for start in starts]

        def work() -> Scan:
            gpu, blocks_of = self._store.gpu, self.blocks_of
            merger = Merger(keep, blocks_of, floor)
            for batch in self._store.batches(ranges):
                merger.add(scan_batch(gpu, batch, frame, keep, merger.floor, blocks_of, tick))
            return merger.result(self.dimension)

        return self._store.with_room(work)
