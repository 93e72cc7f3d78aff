"""The launches of one selection: see kernels/cuda/haul.cuh.

For each batch of rows:

1. A pilot scores a random sample, to find a level that a few times `keep` points exceed.
2. The scan appends the points above that level to a buffer. Float32 clears the others, if it can.
3. A selection raises the level until at most `keep` points of all batches so far are above it.

By label, each key has its own level. A list has only step 2.

The levels and those points stay on the device, so the host uploads once and waits once, however
many batches there are. It waits twice if it must first learn how much there is to fetch.

The buffer overflows only if a pilot is very unlucky, and what it then holds
depends on scheduling. But the level that the selection finds in it is still no higher than the true
one, so a second scan from that level gives the candidates that a larger buffer would have. What the
screen reports depends on the level, so a last scan starts from the true one.
"""

import math
import operator
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.lens import Keys, LabelLens, Lens, Views
from mvee_gpu.backends.cuda.sources import RANKING, SUMMARY
from mvee_gpu.backends.cuda.store import Batch, Store
from mvee_gpu.backends.selection import Tick, Window
from mvee_gpu.runtime.array_types import Floats, Ints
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

_LISTED_EXCESS = 1.25
"""A list has room for this many times its expected share, and `_LISTED_SHARE` more."""

_LISTED_SHARE = 1 / 64

_MAX_READS = 1000
"""Each overflow raises a level, by far more than this many reads would need."""

# The structures of haul.cuh.
_HAUL = np.dtype(
    [("ceiling", "f8"), ("held", "f8"), ("overflowed", "f8"), ("found", "i8"), ("rest", "i8", 3)]
)
_PIECE = np.dtype(
    [("position", "f8"), ("count", "f8"), ("row", "f8"), ("beyond", "u4"), ("arrived", "u4")]
)
_FINDING = np.dtype([("score", "f8"), ("piece", "i4"), ("row", "i4")])

SCORE, ROW, KEY, FIELDS = range(4)
"""The columns of an entry. Its coordinates follow."""


class Findings(NamedTuple):
    levels: Floats
    """No point scores more than the level of its key, but for the entries that do."""
    entries: Floats
    """Those that are not above their level are left over. A list's have no coordinates."""
    first_rows: Ints
    """Those of the pieces into which the runs were cut."""
    reports: Floats
    """For each piece, the `Summary` of a `Collector`, and the coordinates of its best point."""
    beyond: int
    sizes: Ints
    """For each label, as is the next."""
    missing: Ints
    reads: int
    """How often the rows were read."""


class _Parts(NamedTuple):
    """Of one allocation. Those before `reports` go up, and from `haul` to `entries` come down."""

    map: Any
    screen: Any
    haul: Any
    pieces: Any
    levels: Any
    tallies: Any
    reports: Any
    entries: Any
    scratch: Any
    partials: Any
    rankings: Any


class _Memory:
    def __init__(self, gpu: Gpu, lengths: _Parts) -> None:
        edges = [0, *accumulate(lengths)]
        self.whole = gpu.cupy.empty(edges[-1], np.float64)
        self.lengths = lengths
        self.starts = _Parts(*edges[:-1])
        self.views = _Parts(*(self.whole[start:stop] for start, stop in pairwise(edges)))
        self.no_keys = Keys(self.views.levels.view(np.uint8), np.int32(0), np.int32(1))
        self.views.rankings.fill(0)


class Scanner:
    """Selects from runs of a store's rows. Call it from inside `Store.with_room`.

    It keeps its memory for the next selection, which is likely to be alike.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self._spare: _Memory | None = None
        self.copied = store.dimension
        """How many coordinates an entry has: all or none."""

    def __call__(
        self,
        lens: Lens | LabelLens,
        window: Window,
        lows: Floats,
        runs: tuple[Ints, Ints],
        tick: Tick,
    ) -> Findings:
        """`lows` has the window's low for each key, and `runs` the first rows and their counts."""
        scan = _Scan(self._store, lens, window, len(lows), self._store.plan(*runs), self.copied)
        due = 1
        for reads in range(1, _MAX_READS):
            memory, self._spare = self._spare, None
            if memory is None or not all(map(operator.le, scan.lengths, memory.lengths)):
                del memory  # which frees it first
                memory = _Memory(self._store.gpu, scan.lengths)
            found = scan.read(memory, lows, tick)
            self._spare = memory
            del memory
            if window.keep is not None:
                lows = found.levels
            due = 1 + (window.keep is not None) if scan.overflowed else due - 1
            if not due:
                return found._replace(reads=reads)
        raise RuntimeError("a scan on the GPU kept overflowing; use backend='numpy'")


class _Scan:
    def __init__(
        self,
        store: Store,
        lens: Lens | LabelLens,
        window: Window,
        keys: int,
        plan: list[Batch],
        copied: int,
    ) -> None:
        self._store = store
        self._copied = copied
        self._lens = lens
        self._window = window
        self._keys = keys
        self._plan = plan
        self._pieces = np.zeros(sum(len(batch.counts) for batch in plan), _PIECE)
        for name, column in zip(
            ("position", "count", "row"), zip(*plan, strict=True), strict=False
        ):
            self._pieces[name] = np.concatenate(column)
        rows = sum(batch.rows for batch in plan)
        self._keep = min(window.keep or 0, rows)
        self._most_held = min(keys * self._keep, rows)
        if window.keep is None:
            self._capacity = min(
                int((_LISTED_EXCESS * window.share + _LISTED_SHARE) * rows) + 1, rows
            )
        else:
            self._capacity = max(map(self._room_for, plan))
        self.overflowed = False

    @property
    def lengths(self) -> _Parts:
        lens, d, count = self._lens, self._store.dimension, len(self._pieces)
        return _Parts(
            map=len(lens.packed),
            screen=len(lens.packed) if lens.screen else 0,
            haul=_HAUL.itemsize // 8,
            pieces=self._pieces.nbytes // 8,
            levels=self._keys,
            tallies=2 * self._keys,
            reports=count * (SUMMARY + d),
            entries=self._most_held * (FIELDS + self._copied),
            scratch=self._capacity * _FINDING.itemsize // 8 + self._most_held,
            partials=max(2 * self._store.gpu.max_blocks, count) * SUMMARY,
            rankings=self._keys * RANKING,
        )

    def read(self, memory: _Memory, lows: Floats, tick: Tick) -> Findings:
        lens, starts, store = self._lens, memory.starts, self._store
        sent = np.zeros(starts.reports)
        sent[: len(lens.packed)] = lens.packed
        if lens.screen:
            sent[starts.screen :][: len(lens.packed)] = lens.screen.packed
        sent[starts.haul] = self._window.high
        sent[starts.pieces :][: self._pieces.nbytes // 8] = self._pieces.view(np.float64)
        sent[starts.levels :][: self._keys] = lows
        store.gpu.send(sent, memory.whole)
        done = 0
        for batch, points in store.arrays(self._plan):
            if (skip := self._skip_for(batch)) > 1:
                self._collect(memory, points, batch, done, skip)
            self._collect(memory, points, batch, done, 1)
            done += len(batch.counts)
            store.tell(tick, batch.rows)
        return self._fetch(memory)

    def _fetch(self, memory: _Memory) -> Findings:
        gpu, lengths, d = self._store.gpu, self.lengths, self._store.dimension
        starts = _Parts(*(start - memory.starts.haul for start in memory.starts))
        at_once = self._keys == 1  # the entries of many keys would be mostly empty
        answer = gpu.fetch(memory.views.haul, starts.entries + lengths.entries * at_once)  # waits

        def part(name: str) -> Floats:
            start = getattr(starts, name)
            return answer[start : start + getattr(lengths, name)]

        haul = part("haul").view(_HAUL)[0]
        if self._window.keep is None:
            entries = self._listed(memory, int(haul["found"]))
        else:
            self.overflowed = bool(haul["overflowed"])
            count = int(haul["held"]) * (FIELDS + self._copied)
            flat = part("entries")[:count] if at_once else gpu.fetch(memory.views.entries, count)
            entries = flat.reshape(-1, FIELDS + self._copied)
        sizes, missing = part("tallies").view(np.int64).reshape(2, -1)
        return Findings(
            levels=part("levels"),
            entries=entries,
            first_rows=self._pieces["row"].astype(np.int64),
            reports=part("reports").reshape(-1, SUMMARY + d),
            beyond=int(part("pieces").view(_PIECE)["beyond"].sum()),
            sizes=sizes,
            missing=missing,
            reads=1,
        )

    def _listed(self, memory: _Memory, count: int) -> Floats:
        """Return the findings as entries. If they overflowed, make room for the next read."""
        self.overflowed = count > self._capacity
        if self.overflowed:
            self._capacity, count = count, 0
        flat = self._store.gpu.fetch(memory.views.scratch, count * _FINDING.itemsize // 8)  # waits
        findings = flat.view(_FINDING)
        columns = np.zeros((FIELDS, count))
        columns[SCORE] = findings["score"]
        np.add(self._pieces["row"].take(findings["piece"]), findings["row"], out=columns[ROW])
        return columns.T

    def _skip_for(self, batch: Batch) -> int:
        """Return of how many rows a pilot scores one. That is 1 if the batch needs none."""
        if self._window.keep is None:
            return 1
        # Many keys would each let `PILOT_HITS` times `skip` rows through.
        most = MAX_SKIP if self._keys == 1 else PILOT_EXCESS * self._keep // PILOT_HITS
        return max(min(-(-batch.rows // SIZES.pilot_rows), most), 1)

    def _aim(self, skip: int) -> int:
        """Return how many of a pilot's rows of each key are to exceed its level."""
        return PILOT_HITS + PILOT_EXCESS * self._keep // skip

    def _room_for(self, batch: Batch) -> int:
        """The luck of many keys evens out."""
        skip = self._skip_for(batch)
        shares = self._keys + (SIZES.pilot_headroom - 1) * math.isqrt(self._keys)
        after_pilot = shares * self._aim(skip) * skip
        return min(batch.rows, max(batch.rows // skip, after_pilot, self._most_held + 1))

    def _collect(self, memory: _Memory, points: Any, batch: Batch, done: int, skip: int) -> None:
        """Score one row of every `skip`, and raise the levels. `done` pieces came before these."""
        gpu, lens, views = self._store.gpu, self._lens, memory.views
        tiles = -(-batch.rows // (skip * lens.tile_rows))
        blocks = min(max(tiles // TILES_A_BLOCK, gpu.max_blocks // 2), 2 * gpu.max_blocks, tiles)
        buffer = views.scratch, np.int64(self._capacity)
        gpu.launch(
            lens.kernel,
            (max(1, blocks // len(batch.counts)), len(batch.counts)),
            *lens.arguments(Views(views.map, views.screen, views.tallies)),
            *(views.haul, views.pieces, np.int32(done), np.int32(skip), views.levels),
            *(*buffer, views.partials, views.reports),
            points=points,
            width=lens.width,
        )
        if self._window.keep is None:
            return
        gpu.launch(
            "settle",
            gpu.blocks_to_select(self._capacity + self._most_held),
            *(views.haul, views.pieces, *(lens.keys or memory.no_keys)),
            *(views.levels, views.rankings, *buffer),
            *(np.int64(self._keep if skip == 1 else self._aim(skip)), np.int32(skip > 1)),
            *(np.int32(self._copied), views.entries),
            points=points,
        )
