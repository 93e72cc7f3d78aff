"""One pass: each chunk is shown to a `Visitor` where it lies, and the findings are joined.

All that is here can be pickled, and gives small results, so it serves threads and clusters alike.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from mvee_gpu.backends.blocks import sample_rows
from mvee_gpu.backends.chunk import Chunk, LabelWindow
from mvee_gpu.backends.selection import NOTHING, Points, Scan, Tick, Window, best, joined, unheard
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.runtime.array_types import Ints

ROW_BITS = 40
"""An id holds the number of its part above this many bits, and its row within the part below."""

_FINGERPRINT_ROWS = 32
"""Hashing so many tells a source that draws new random points for each pass."""

Finding = TypeVar("Finding", bound=Sized)


def parts_of(ids: Ints) -> Ints:
    return ids >> ROW_BITS


class Seen(NamedTuple):
    """A part that has been read whole, which must never change."""

    rows: int
    fingerprint: int


@dataclass
class Trace:
    """What the driver learns from the chunks that are read, whoever visits them."""

    rows_read: int = 0
    dimension: int | None = None
    seen: dict[int, Seen] = field(default_factory=dict)
    missing: int = 0
    first_missing: int | None = None
    exact_below: float = np.inf
    kernels: set[str] = field(default_factory=set)

    def note_chunk(self, chunk: Chunk) -> None:
        self.dimension = chunk.dimension
        self.exact_below = min(self.exact_below, chunk.exact_below)
        self.kernels.update([chunk.kernels] if chunk.kernels else [])

    def note_missing(self, count: int, first: int | None) -> None:
        """Rows come in order, so the first that is noted stays."""
        self.missing += count
        self.first_missing = first if self.first_missing is None else self.first_missing

    def absorb(self, later: "Trace") -> None:
        self.rows_read += later.rows_read
        self.dimension = self.dimension or later.dimension
        self.seen |= later.seen
        self.note_missing(later.missing, later.first_missing)
        self.exact_below = min(self.exact_below, later.exact_below)
        self.kernels |= later.kernels


@dataclass(frozen=True)
class Visit:
    """A chunk in its place in a cloud. Its answers have the cloud's ids."""

    chunk: Chunk
    first_id: int
    trace: Trace
    tick: Tick = unheard
    """Of an array, only the rows that are read count. A chunk of a stream counts whole."""

    def gather(self, ids: Ints) -> Points:
        return Points(ids, self.chunk.coordinates(ids - self.first_id))

    def sample(self, count: int) -> Points:
        return self.gather(sample_rows(self.chunk.size, count) + self.first_id)

    def select(self, frame: Frame, window: Window, key: int = 0) -> Scan:
        """Read every row, as one key."""
        scan = self._placed(self.chunk.select(frame, window, self.chunk.all_blocks, self.tick))
        whole = Scan.of(scan.candidates, scan.scores, key, scan.bounds.max())
        whole.missing[0] = scan.missing.sum()
        return replace(whole, first_missing=scan.first_missing, beyond=scan.beyond)

    def select_by_label(self, window: LabelWindow) -> tuple[Scan, Ints]:
        scan, sizes = self.chunk.select_by_label(window, self.tick)
        return self._placed(scan), sizes

    def _placed(self, scan: Scan) -> Scan:
        first = None if scan.first_missing is None else scan.first_missing + self.first_id
        self.trace.note_chunk(self.chunk)
        self.trace.note_missing(int(scan.missing.sum()), first)
        points = Points(scan.candidates.ids + self.first_id, scan.candidates.coordinates)
        return replace(scan, candidates=points, first_missing=first)


def walk(
    arrays: Iterable[Array], number: int, open_chunk: Callable[[Array], Chunk], trace: Trace
) -> Iterator[Visit]:
    """Yield the chunks of a part. Each is valid only until the next is drawn."""
    rows = fingerprint = 0
    for array in arrays:
        chunk = open_chunk(array)
        some = np.arange(_FINGERPRINT_ROWS) * (chunk.size - 1) // (_FINGERPRINT_ROWS - 1)
        fingerprint = zlib.crc32(chunk.coordinates(some).tobytes(), fingerprint)
        fingerprint = zlib.crc32(chunk.label_bytes(some), fingerprint)
        trace.note_chunk(chunk)
        yield Visit(chunk, (number << ROW_BITS) + rows, trace)
        rows += chunk.size
    trace.seen[number] = Seen(rows, fingerprint)
    trace.rows_read += rows


class Visitor(Protocol[Finding]):
    """The length of a finding is about what it costs to join."""

    def visit(self, visit: Visit, so_far: Finding | None) -> Finding:
        """`so_far` covers some of the earlier rows, and may show what is not worth keeping."""

    def join(self, findings: Sequence[Finding]) -> Finding:
        """Join two or more findings, which are in the order of their rows."""


class Pile(Generic[Finding]):
    """Joins findings as they come. It waits until they outweigh the whole, so time stays linear."""

    def __init__(self, visitor: Visitor[Finding]) -> None:
        self._visitor = visitor
        self._whole: Finding | None = None
        self._waiting: list[Finding] = []
        self._weight = 0

    def visit(self, visit: Visit) -> None:
        self.add(self._visitor.visit(visit, self._whole))

    def add(self, finding: Finding | None) -> None:
        if finding is not None:
            self._waiting.append(finding)
            self._weight += len(finding) + 1
        if self._whole is None or 2 * self._weight > len(self._whole):
            self.whole()

    def whole(self) -> Finding | None:
        """Return None if there were no rows."""
        if self._waiting:
            earlier = [] if self._whole is None else [self._whole]
            first, *others = findings = earlier + self._waiting
            self._whole = self._visitor.join(findings) if others else first
            self._waiting, self._weight = [], 0
        return self._whole


@dataclass(frozen=True)
class Select:
    """A `Visitor` that keeps the best rows in one frame, with a bound for each part."""

    frame: Frame
    keep: int
    low: float = NOTHING
    each: bool = False
    """`keep` is for each part."""

    def visit(self, visit: Visit, so_far: Scan | None) -> Scan:
        low = self.low if so_far is None else max(self.low, so_far.bounds.max())
        return visit.select(self.frame, Window(self.keep, low), visit.first_id >> ROW_BITS)

    def join(self, findings: Sequence[Scan]) -> Scan:
        keys = [key for each in findings for key in each.keys.tolist()]
        if self.each and len(set(keys)) == len(keys):  # no part has met more of its rows
            return joined(findings)
        return best(findings, self.keep, each=self.each)
