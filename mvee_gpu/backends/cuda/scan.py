"""The launches of one scan: see kernels/cuda/scan.cu.

For each batch of rows:

1. A pilot scores a few evenly spaced tiles, to find a level that a few times `keep` points exceed.
2. The scan appends the points above that level to a buffer. Float32 clears the others, if it can.
3. A selection raises the level until at most `keep` points of all batches so far are above it.

The level and those points stay on the device, so the host uploads once and waits once, however many
batches there are. If the buffer overflows, what it holds depends on scheduling. But the level that
the selection finds in it is still no higher than the true one, so a second scan from that level
gives the candidates that a larger buffer would have. What the screen reports depends on the level,
so a last scan starts from the true one.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.backends.cuda.sources import MAX_STATIC, SUMMARY, pack, tile_rows
from mvee_gpu.backends.cuda.store import Chunk, Store
from mvee_gpu.backends.protocol import Tick
from mvee_gpu.backends.tracker import Affine
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.geometry.screen import screen_for
from mvee_gpu.runtime.aliases import Floats

PILOT_ROWS = 1 << 15
CAPACITY = 1 << 18
"""The points that one batch may find. One block selects among them, in a millisecond or two."""

_TALLY, _PIECE, _FINDING = 4, 3, 3
"""How many doubles make each of those structures of scan.cu."""


class Lens(NamedTuple):
    """A frame as the kernels read it: a `Map` of mapper.cuh, and perhaps a screen like it."""

    packed: Floats
    rank: int
    screen: Floats = np.empty(0)
    shrink: float = 0.0
    slack: float = 0.0

    def screened(self, dimension: int, dtype: np.dtype[Any]) -> "Lens":
        """Add a float32 screen, if the frame and the points' dtype allow one."""
        if self.rank < dimension or not self.packed[-1]:
            return self
        center, order, _ = self.packed[: 3 * dimension].reshape(3, dimension)
        matrix, lower = self.packed[3 * dimension : -1], self.packed[-1:]
        frame = Frame(center, matrix.reshape(dimension, dimension), Hull.whole(dimension))
        with np.errstate(all="ignore"):
            screen = screen_for(frame)
        if screen is None or (dtype == np.float32 and not screen.suits_float32):
            return self
        packed = np.concatenate([center, order, screen.scales, screen.transform.ravel(), lower])
        return Lens(self.packed, self.rank, packed, screen.shrink, screen.slack)


def lens_of(frame: Frame) -> Lens:
    return Lens(pack(Affine(frame.center, frame.stacked, 0 * frame.center))[0], frame.rank)


class Findings(NamedTuple):
    level: float
    """No point scores more than this, but for the entries that do."""
    entries: Floats
    """A score, a row number and coordinates in each row. Those not above `level` are left over."""
    first_rows: list[int]
    """Those of the pieces into which the ranges were cut."""
    reports: Floats
    """For each piece, the `Summary` of a `Collector`, and the coordinates of its best point."""


def purpose_of(lens: Lens, ranges: Sequence[tuple[int, int]], keep: int) -> tuple[object, ...]:
    """Scans with equal purposes can share a `Scanner`."""
    return len(lens.screen), lens.packed[-1], ranges, keep


class Scanner:
    """The plan and the memory for scanning ranges (first row, rows), for at most `keep` points.

    Use it from inside `Store.with_room`.
    """

    def __init__(
        self, store: Store, lens: Lens, ranges: Sequence[tuple[int, int]], keep: int
    ) -> None:
        self._store, self._lens, self._chunks = store, lens, store.plan(ranges)
        self.purpose = purpose_of(lens, ranges, keep)
        self._width = store.dimension if store.dimension <= MAX_STATIC and lens.packed[-1] else 0
        self._tile, self._d = tile_rows(self._width), np.int32(store.dimension)
        self._pieces = [piece for chunk in self._chunks for piece in chunk]
        sizes = [sum(piece.rows for piece in chunk) for chunk in self._chunks]
        self._keep = min(keep, sum(sizes))
        most_pieces = max(map(len, self._chunks))
        pilot_rows = PILOT_ROWS + most_pieces * self._tile
        self._capacity = min(max(sizes), max(CAPACITY, pilot_rows, 2 * keep + 2))

        # One allocation holds what goes up, the state, what comes down, and the kernels' scratch.
        lengths = (
            *(len(lens.packed), len(lens.screen), _PIECE * len(self._pieces), _TALLY),
            len(self._pieces) * (SUMMARY + store.dimension),
            self._keep * (store.dimension + 2),
            self._capacity * _FINDING + self._keep,
            max(2 * store.gpu.max_blocks, most_pieces) * SUMMARY,
        )
        edges = [0, *accumulate(lengths)]
        memory = store.gpu.cupy.empty(edges[-1], np.float64)
        self._up, self._down = memory[: edges[4]], memory[edges[3] : edges[6]]
        views = [memory[start:stop] for start, stop in pairwise(edges)]
        self._map, self._screen, self._table, self._state = views[:4]
        self._reports, self._entries, self._scratch, self._partials = views[4:]

    def run(self, lens: Lens, floor: float, tick: Tick) -> Findings:
        self._lens, due = lens, 1
        while due:
            answer = self._scan(floor, tick)
            floor, held, overflowed = answer[:3].tolist()
            due = 2 if overflowed else due - 1
        split = _TALLY + len(self._reports)
        reports = answer[_TALLY:split].reshape(len(self._pieces), -1)
        entries = answer[split:].reshape(-1, self._store.dimension + 2)[: int(held)]
        return Findings(floor, entries, [each.row for each in self._pieces], reports)

    def _scan(self, floor: float, tick: Tick) -> Floats:
        """Return the state, the pieces' reports and the entries."""
        table = [number for piece in self._pieces for number in piece]
        self._up.set(
            np.concatenate([self._lens.packed, self._lens.screen, [*table, floor, 0, 0, 0]])
        )
        done = 0
        for chunk, points in self._store.batches(self._chunks):
            rows = sum(piece.rows for piece in chunk)
            if rows > PILOT_ROWS:
                self._collect(points, chunk, done, -(-rows // PILOT_ROWS))
            self._collect(points, chunk, done, 1)
            done += len(chunk)
            self._store.tell(tick, rows)
        return np.asarray(self._down.get())  # waits

    def _collect(self, points: Any, chunk: Chunk, done: int, skip: int) -> None:
        """Score every `skip`-th tile, and raise the level. `done` pieces came before these."""
        lens, launch, dtype = self._lens, self._store.gpu.launch, self._store.dtype
        tiles = -(-max(piece.rows for piece in chunk) // (self._tile * skip))
        grid = max(1, min(tiles, 2 * self._store.gpu.max_blocks // len(chunk))), len(chunk)
        pieces, reports, capacity = self._table, self._reports, np.int64(self._capacity)
        if done:
            pieces = pieces[_PIECE * done :]
            reports = reports[(SUMMARY + self._store.dimension) * done :]
        view: list[Any]
        kernel, view = "scan", [np.int32(lens.rank)]
        if len(lens.screen):
            kernel, view = "screened_scan", [self._screen, *map(np.float64, lens[-2:])]
        launch(
            kernel,
            grid,
            *(points, self._d, self._map, *view, pieces, np.int64(skip)),
            *(self._state, self._scratch, capacity, self._partials),
            dtype=dtype,
            width=self._width,
        )
        # A pilot aims at three times as many, and at enough for its estimate to be steady.
        keep = self._keep if skip == 1 else 16 + 3 * self._keep // skip
        launch(
            "settle",
            1 + len(chunk) * (skip == 1),
            *(points, self._d, pieces, self._partials, np.int32(grid[0]), reports),
            *(self._state, self._scratch, capacity, np.int64(keep), self._entries),
            dtype=dtype,
        )
