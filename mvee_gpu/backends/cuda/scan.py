"""The launches of one scan: see kernels/cuda/scan.cu and select.cu.

For each batch of rows:

1. A pilot scores a random sample, to find a level that a few times `keep` points exceed.
2. The scan appends the points above that level to a buffer. Float32 clears the others, if it can.
3. A selection raises the level until at most `keep` points of all batches so far are above it.

The level and those points stay on the device, so the host uploads once and waits once, however many
batches there are. The buffer overflows only if a pilot is very unlucky, and what it then holds
depends on scheduling. But the level that the selection finds in it is still no higher than the true
one, so a second scan from that level gives the candidates that a larger buffer would have. What the
screen reports depends on the level, so a last scan starts from the true one.
"""

import operator
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.lens import Lens
from mvee_gpu.backends.cuda.sources import HAUL, SUMMARY
from mvee_gpu.backends.cuda.store import Batch, Store
from mvee_gpu.backends.protocol import Tick
from mvee_gpu.runtime.aliases import Floats, Ints
from mvee_gpu.runtime.sizes import SIZES

MAX_SKIP = 2048
"""A pilot scores at least one row in so many, which bounds what the scan finds after it."""

PILOT_HITS = 16
"""The fewest of a pilot's rows that exceed its level, so that the estimate is steady."""

PILOT_EXCESS = 3
"""A pilot aims at this many times `keep`, so that hardly ever fewer exceed its level."""


TILES_A_BLOCK = 16
"""A block ends with a reduction, and with a short tile of the rows that failed its screen. So once
the card is full, more blocks start only if each gets this many tiles."""

_PIECE, _FINDING = 4, 3
"""How many doubles make each of those structures."""


class Findings(NamedTuple):
    level: float
    """No point scores more than this, but for the entries that do."""
    entries: Floats
    """A score, a row number and coordinates in each row. Those not above `level` are left over."""
    first_rows: Ints
    """Those of the pieces into which the runs were cut."""
    reports: Floats
    """For each piece, the `Summary` of a `Collector`, and the coordinates of its best point."""
    reads: int
    """How often the rows were read."""


class _Parts(NamedTuple):
    """Of one allocation. The first four go up, and the three from `haul` come down."""

    map: Any
    screen: Any
    pieces: Any
    haul: Any
    reports: Any
    entries: Any
    scratch: Any
    partials: Any


class _Memory:
    def __init__(self, gpu: Gpu, lengths: _Parts) -> None:
        edges = [0, *accumulate(lengths)]
        whole = gpu.cupy.empty(edges[-1], np.float64)
        self.lengths = lengths
        self.starts = _Parts(*edges[:-1])
        self.views = _Parts(*(whole[start:stop] for start, stop in pairwise(edges)))
        self.up = whole[: self.starts.reports]
        self.down = whole[self.starts.haul : self.starts.scratch]


class Scanner:
    """Scans runs of a store's rows. Call it from inside `Store.with_room`.

    It keeps its memory for the next scan, which is likely to be alike.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._spare: _Memory | None = None

    def __call__(
        self, lens: Lens, firsts: Ints, counts: Ints, keep: int, floor: float, tick: Tick
    ) -> Findings:
        plan = self._store.plan(firsts, counts)
        keep = min(keep, sum(batch.rows for batch in plan))
        scan = _Scan(self._store, lens, plan, keep)
        memory, self._spare = self._spare, None
        if memory is None or not all(map(operator.le, scan.lengths, memory.lengths)):
            del memory  # which frees it first
            memory = _Memory(self._store.gpu, scan.lengths)
        found = scan.run(memory, floor, tick)
        self._spare = memory
        return found


class _Scan:
    def __init__(self, store: Store, lens: Lens, plan: list[Batch], keep: int) -> None:
        self._store = store
        self._lens = lens
        self._plan = plan
        self._keep = keep
        self._capacity = max(map(self._room_for, plan))
        self._pieces = np.concatenate([batch[:3] for batch in plan], axis=1)
        count = self._pieces.shape[1]
        self.lengths = _Parts(
            map=len(lens.packed),
            screen=len(lens.screen.packed) if lens.screen else 0,
            pieces=count * _PIECE,
            haul=HAUL,
            reports=count * (SUMMARY + store.dimension),
            entries=keep * (store.dimension + 2),
            scratch=self._capacity * _FINDING + keep,
            partials=max(2 * store.gpu.max_blocks, count) * SUMMARY,
        )

    def run(self, memory: _Memory, floor: float, tick: Tick) -> Findings:
        reads, due = 0, 1
        while due:
            answer = self._read(memory, floor, tick)
            floor, held, overflowed = answer[:3].tolist()
            reads += 1
            due = 2 if overflowed else due - 1
        d = self._store.dimension
        reports = answer[HAUL:][: self.lengths.reports].reshape(-1, SUMMARY + d)
        entries = answer[HAUL + memory.lengths.reports :][: int(held) * (d + 2)].reshape(-1, d + 2)
        return Findings(floor, entries, self._pieces[2], reports, reads)

    def _read(self, memory: _Memory, floor: float, tick: Tick) -> Floats:
        """Return the `Haul`, the pieces' reports and the entries."""
        lens, starts, gpu = self._lens, memory.starts, self._store.gpu
        sent = np.zeros(starts.reports)
        sent[: len(lens.packed)] = lens.packed
        if lens.screen:
            sent[starts.screen :][: len(lens.packed)] = lens.screen.packed
        sent[starts.pieces :][: self.lengths.pieces].reshape(-1, _PIECE)[:, :3] = self._pieces.T
        sent[starts.haul] = floor
        gpu.send(sent, memory.up)
        done = 0
        for batch, points in self._store.arrays(self._plan):
            if (skip := _skip_for(batch)) > 1:
                self._collect(memory.views, points, batch, done, skip)
            self._collect(memory.views, points, batch, done, 1)
            done += len(batch.counts)
            self._store.tell(tick, batch.rows)
        return gpu.fetch(memory.down)  # waits

    def _aim(self, skip: int) -> int:
        """Return how many of a pilot's rows are to exceed its level."""
        return PILOT_HITS + PILOT_EXCESS * self._keep // skip

    def _room_for(self, batch: Batch) -> int:
        skip = _skip_for(batch)
        after_pilot = SIZES.pilot_headroom * self._aim(skip) * skip
        return min(batch.rows, max(batch.rows // skip, after_pilot, self._keep + 1))

    def _collect(self, memory: _Parts, points: Any, batch: Batch, done: int, skip: int) -> None:
        """Score one row of every `skip`, and raise the level. `done` pieces came before these."""
        gpu, lens, dtype = self._store.gpu, self._lens, self._store.dtype
        d, count, capacity = self._store.dimension, len(batch.counts), np.int64(self._capacity)
        tiles = -(-batch.rows // (skip * lens.tile_rows))
        blocks = min(max(tiles // TILES_A_BLOCK, gpu.max_blocks // 2), 2 * gpu.max_blocks, tiles)
        grid = max(1, blocks // count), count
        pieces = memory.pieces[_PIECE * done :] if done else memory.pieces
        reports = memory.reports[(SUMMARY + d) * done :] if done else memory.reports
        leading = points, np.int32(d)
        gpu.launch(
            lens.kernel,
            grid,
            *(*leading, *lens.arguments(memory.map, memory.screen), pieces, np.int32(skip)),
            *(memory.haul, memory.scratch, capacity, memory.partials, reports),
            dtype=dtype,
            width=lens.width,
        )
        keep = self._keep if skip == 1 else self._aim(skip)
        gpu.launch(
            "settle",
            gpu.blocks_to_select(self._capacity + self._keep),
            *(*leading, memory.haul, memory.scratch, capacity),
            *(np.int64(keep), np.int32(skip > 1), memory.entries),
            dtype=dtype,
        )


def _skip_for(batch: Batch) -> int:
    """Return of how many rows a pilot scores one. That is 1 if the batch needs none."""
    return min(-(-batch.rows // SIZES.pilot_rows), MAX_SKIP)
