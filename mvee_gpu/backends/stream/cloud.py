"""What the clouds of all streams share: running a pass on their parts, and noticing a change."""

from abc import ABC
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol

import numpy as np

from mvee_gpu.backends.cloud import Cloud
from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.rows import with_cublas
from mvee_gpu.backends.cuda.workspace import returns_device_memory
from mvee_gpu.backends.passes import ROW_BITS, Finding, Pile, Trace, Visitor, parts_of, walk
from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.selection import Tick
from mvee_gpu.inputs.streams import Part, Source, changed
from mvee_gpu.runtime.array_types import Ints


class Answer(NamedTuple, Generic[Finding]):
    finding: Finding | None
    trace: Trace


@dataclass(frozen=True)
class Task(Generic[Finding]):
    """The work of a pass on each part. It can run on any machine."""

    visitor: Visitor[Finding]
    dimension: int | None
    placement: Placement
    glance: bool
    """Read only the first rows of each part."""

    @returns_device_memory
    def run(self, number: int, part: Part, tick: Tick) -> Answer[Finding]:
        pile, trace = Pile(self.visitor), Trace()
        arrays = part.chunks(self.dimension, glance=self.glance)
        for visit in walk(arrays, number, self.placement.open_chunk, trace):
            pile.visit(visit)
            tick(visit.chunk.size)
        if self.glance:
            trace.seen.clear()
        return Answer(pile.whole(), trace)

    def join(self, answers: Iterable[Answer[Finding]]) -> Answer[Finding]:
        pile, trace = Pile(self.visitor), Trace()
        for answer in answers:
            pile.add(answer.finding)
            trace.absorb(answer.trace)
        return Answer(pile.whole(), trace)


class Workers(Protocol):
    """Whatever runs a task on some of a source's parts, and joins the answers in their order."""

    @property
    def remote(self) -> bool:
        """Each task is a round trip to Dask, so tasks must be few and their answers small."""

    def run(self, task: Task[Finding], numbers: list[int], tick: Tick) -> Answer[Finding]: ...


class StreamCloud(Cloud, ABC):
    def __init__(
        self, source: Source, workers: Workers, placement: Placement, nan_policy: str
    ) -> None:
        super().__init__(nan_policy)
        self._source = source
        self._workers = workers
        self._placement = placement
        self.remote = workers.remote
        self.part_count = len(source.parts)
        self.expected_size = source.rows

    def _gpu_for_products(self) -> Gpu | None:
        return with_cublas(self._placement.for_products(self.dimension, remote=self.remote))

    def rows_of(self, ids: Ints) -> Ints:
        rows: Ints = self._first_rows()[parts_of(ids)]
        rows += ids % (1 << ROW_BITS)
        return rows

    def ids_of(self, rows: Ints) -> Ints:
        starts = self._first_rows()[:-1]
        parts = starts.searchsorted(rows, side="right") - 1
        return np.asarray((parts << ROW_BITS) + rows - starts[parts])

    def _first_rows(self) -> Ints:
        seen = self._trace.seen
        lengths = (seen[part].rows if part in seen else 0 for part in range(self.part_count))
        return np.cumsum([0, *lengths])

    def _read(self, visitor: Visitor[Finding]) -> Answer[Finding]:
        return self._read_parts(visitor, np.arange(self.part_count))

    def _read_parts(
        self, visitor: Visitor[Finding], numbers: Ints, *, glance: bool = False
    ) -> Answer[Finding]:
        task = Task(
            visitor, self._trace.dimension or self._source.dimension, self._placement, glance
        )
        answer = self._workers.run(task, numbers.tolist(), self.tick)
        self._note(answer.trace)
        return answer

    def _note(self, trace: Trace) -> None:
        for number, seen in trace.seen.items():
            if (before := self._trace.seen.get(number, seen)) != seen:
                length = f"its length went from {before.rows:,} to {seen.rows:,} rows"
                how = "its values or labels differ" if before.rows == seen.rows else length
                raise changed(self._source.parts[number].name, how)
        self._trace.absorb(trace)
        if len(self._trace.seen) == self.part_count:
            self.size = self.expected_size = int(self._first_rows()[-1])
