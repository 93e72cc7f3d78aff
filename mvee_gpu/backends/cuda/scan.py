"""The launches of one scan: see kernels/cuda/scan.cu and kernels/cuda/select.cu.

1. A pilot scores a few evenly spaced tiles, to find a floor that a few times `keep` points exceed.
2. The scan appends the points above that floor to a buffer. Float32 clears the others, if it can.
3. A selection raises the floor until at most `keep` are left, and only those are copied back.

The floor stays on the device, so the host waits once. If the buffer overflows, what it holds
depends on scheduling. But the level that the selection finds in it is still no higher than the true
one, so a second scan from that floor gives the candidates that a larger buffer would have. What the
screen reports depends on the floor, so a last scan starts from the true one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.sources import SUMMARY, pack, pack_screen, tile_rows
from mvee_gpu.backends.cuda.store import Batch
from mvee_gpu.backends.protocol import NOTHING, Points, Scan, Tick
from mvee_gpu.backends.tracking import Affine
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.aliases import Floats, Ints

PILOT_ROWS = 1 << 15
CAPACITY = 1 << 18

_HEADER = 3


def scan_batch(
    gpu: Gpu,
    batch: Batch,
    frame: Frame,
    keep: int,
    floor: float,
    blocks_of: Callable[[Ints], Ints],
    tick: Tick,
) -> Scan:
    """Scan a batch. The result has an entry for each piece, and `merge` joins those of a block."""
    launcher = _Launcher(gpu, batch, frame, keep, floor)
    launcher.pilot()
    due = 1
    while due:
        pieces, (level, found, taken), entries = launcher.scan()
        tick(launcher.rows)
        due = 2 if found > launcher.capacity else due - 1

    def rows_at(positions: Floats) -> Ints:
        piece = batch.positions.searchsorted(positions, side="right") - 1
        return np.asarray(positions.astype(np.int64) + (batch.rows - batch.positions)[piece])

    entries, bests = entries[: int(taken)], pieces[pieces[:, 0] > NOTHING]
    missing = pieces[:, 4].astype(np.int64)
    return Scan(
        Points(
            rows_at(np.concatenate([entries[:, 0], bests[:, 1]])),
            np.concatenate([entries[:, 2:], bests[:, SUMMARY:]]),
        ),
        np.concatenate([entries[:, 1], bests[:, 0]]),
        blocks_of(batch.rows),
        np.clip(pieces[:, 0], NOTHING, level),
        missing,
        int(rows_at(pieces[missing > 0, 3]).min()) if missing.any() else None,
    )


class _Launcher:
    def __init__(self, gpu: Gpu, batch: Batch, frame: Frame, keep: int, floor: float) -> None:
        cupy, dimension = gpu.cupy, len(frame.center)
        self._gpu, self._points, self._rank = gpu, batch.points, frame.rank
        packed, self._width = pack(Affine(frame.center, frame.stacked, np.zeros(dimension)))
        self.rows, tile = int(batch.counts.sum()), tile_rows(self._width)
        self._keep = min(keep, self.rows)

        tiles = -(-batch.counts // tile)
        self._skip = -(-self.rows // PILOT_ROWS)
        self._pilot_rows = int((-(-tiles // self._skip)).sum()) * tile
        self.capacity = min(self.rows, max(CAPACITY, self._pilot_rows, 2 * keep + 2))
        self._grid = max(1, min(int(tiles.max()), 2 * gpu.max_blocks // len(tiles))), len(tiles)

        self._map, self._level = cupy.asarray(packed), cupy.asarray(np.array([floor]))
        screen = pack_screen(frame, batch.points.dtype) if self._skip > 1 or floor > 0 else None
        self._screen = screen and (cupy.asarray(screen[0]), *map(np.float64, screen[1:]))
        self._pieces = cupy.asarray(np.column_stack([batch.positions, batch.counts]).ravel())
        self._scores = cupy.empty(self.capacity, np.float64)
        self._positions = cupy.empty(self.capacity, np.int64)
        self._partials = cupy.empty(self._grid[0] * self._grid[1] * SUMMARY, np.float64)
        self._split = len(tiles) * (SUMMARY + dimension)
        self._report = cupy.empty(self._split + _HEADER + self._keep * (dimension + 2), np.float64)

    def pilot(self) -> None:
        if self._skip > 1:
            self._collect(self._skip, 16 + 3 * self._keep * self._pilot_rows // self.rows)

    def scan(self) -> tuple[Floats, Floats, Floats]:
        """Return the pieces' reports, the header of `take_candidates`, and its entries."""
        points, launch = self._points, self._gpu.launch
        dimension = points.shape[1]
        found, d = self._collect(1, self._keep), np.int32(dimension)
        launch(
            "summarise",
            self._grid[1],
            *(points, np.int64(0), np.int64(len(points)), d),
            *(self._partials, np.int32(self._grid[0]), np.int32(0), self._report[: self._split]),
            dtype=points.dtype,
        )
        launch(
            "take_candidates",
            1,
            *(points, d, self._scores, self._positions, found, np.int64(self.capacity)),
            *(self._level, self._report[self._split :]),
            dtype=points.dtype,
        )
        report = self._report.get()  # waits
        pieces, header, entries = np.split(report, [self._split, self._split + _HEADER])
        return pieces.reshape(-1, SUMMARY + dimension), header, entries.reshape(-1, dimension + 2)

    def _collect(self, skip: int, keep: int) -> Any:
        """Score every `skip`-th tile, and raise the level to leave `keep` of its points above."""
        points, launch = self._points, self._gpu.launch
        found, capacity = self._gpu.cupy.zeros(1, np.uint64), np.int64(self.capacity)
        kernel, middle = "scan", [np.int32(self._rank), self._pieces, np.int64(skip)]
        if self._screen and skip == 1:
            kernel, middle = "screened_scan", [*self._screen, self._pieces]
        launch(
            kernel,
            self._grid,
            *(points, self._map, np.int32(points.shape[1]), *middle, self._level),
            *(self._scores, self._positions, capacity, found, self._partials),
            dtype=points.dtype,
            width=self._width,
        )
        launch("raise_level", 1, self._scores, found, capacity, np.int64(keep), self._level)
        return found
