"""Whole passes over any input, for the jobs that need more of a cloud than its farthest points.

A pass shows each chunk to a `Visitor`, where the chunk lies, and joins what the visitor makes of
them. Arrays are cut into parts too, so one visitor serves threads, a GPU, files and a cluster.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from mvee_gpu import compiled
from mvee_gpu.backends.cuda.cloud import CudaCloud
from mvee_gpu.backends.cuda.workspace import returns_device_memory
from mvee_gpu.backends.host.cloud import HostCloud
from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.protocol import Tick
from mvee_gpu.backends.stream import chunks, dask
from mvee_gpu.backends.stream.jobs import ROW_BITS, Lengths, Workers
from mvee_gpu.backends.stream.opening import workers_for
from mvee_gpu.inputs.column_names import ColumnOrder, Names
from mvee_gpu.inputs.dask_arrays import DaskArray
from mvee_gpu.inputs.door import Input
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import Labels
from mvee_gpu.inputs.real_arrays import as_rows
from mvee_gpu.inputs.streams import Part, Source, row_ranges

_PART_VALUES, _DEVICE_PART_VALUES = 1 << 21, 1 << 26
"""The parts of an array: small enough to share among threads, or large enough to fill a GPU."""

Finding = TypeVar("Finding")
Chunk = HostCloud | CudaCloud


class Visitor(Protocol[Finding]):
    """It must be able to be pickled, and its findings must be small."""

    def visit(self, chunk: Chunk, labels: Labels | None, first_id: int) -> Finding: ...

    def join(self, findings: Sequence[Finding]) -> Finding:
        """Join one or more findings, which are in the order of their rows."""


class _Answer(NamedTuple, Generic[Finding]):
    findings: list[Finding]
    """One, or none if there were no rows."""
    seen: dict[int, tuple[int, int]]
    rows_read: int
    exact_below: float
    used_gpu: bool


@dataclass(frozen=True)
class _Pass(Generic[Finding]):
    visitor: Visitor[Finding]
    dimension: int
    placement: Placement
    may_change: bool

    @returns_device_memory
    def run(self, number: int, part: Part, tick: Tick) -> _Answer[Finding]:
        answers: list[_Answer[Finding]] = []
        rows = fingerprint = 0
        for array in part.chunks(self.dimension or None):
            chunk = self.placement.open_chunk(array)
            found = self.visitor.visit(chunk, array.labels, (number << ROW_BITS) + rows)
            answer = _Answer([found], {}, chunk.size, chunk.exact_below, chunk.backend == "cuda")
            answers, rows = [self.join([*answers, answer])], rows + chunk.size
            fingerprint = chunks.fingerprint(chunk, fingerprint) if self.may_change else 0
            tick(chunk.size)
        return self.join(answers)._replace(seen={number: (rows, fingerprint)})

    def join(self, reports: Sequence[_Answer[Finding]]) -> _Answer[Finding]:
        findings = [found for each in reports for found in each.findings]
        return _Answer(
            [self.visitor.join(findings)] if len(findings) > 1 else findings,
            {number: seen for each in reports for number, seen in each.seen.items()},
            sum(each.rows_read for each in reports),
            min((each.exact_below for each in reports), default=np.inf),
            any(each.used_gpu for each in reports),
        )


class Survey:
    """An input that is read whole, again and again. One that changes meanwhile is an error."""

    def __init__(
        self, points: Input, placement: Placement, part_values: int = _PART_VALUES
    ) -> None:
        self._points, self._placement = points, placement
        self._workers: Workers
        if isinstance(points, DaskArray):
            self.source, self._workers = dask.open_array(points.values, points.labels)
        else:
            self.source = (
                points if isinstance(points, Source) else _in_parts(points, placement, part_values)
            )
            self._workers = workers_for(self.source, placement)
        self._lengths, self._used_gpu = Lengths(self.source.parts), False
        self.rows_of = self._lengths.rows_of
        self.rows_read, self.exact_below = 0, np.inf

    @property
    def size(self) -> int | None:
        """The number of rows, or until the first pass ends what the source promises."""
        return self.source.rows if (total := self._lengths.total) is None else total

    @property
    def columns(self) -> Names | None:
        return self._points.columns

    @property
    def reader(self) -> dict[str, Any]:
        """The `backend` and the `kernels` that `Stats` reports."""
        backend = "dask" if self._workers.remote else "cuda" if self._used_gpu else "numpy"
        return {"backend": backend, "kernels": "cuda" if self._used_gpu else compiled.active()}

    def read(self, visitor: Visitor[Finding], report: Callable[..., None]) -> Finding:
        """Make one pass. `report` is told `rows_read` and `n_rows`."""

        def tick(rows: int) -> None:
            self.rows_read += rows
            report(rows_read=self.rows_read, n_rows=self.size)

        may_change = not isinstance(self._points, Array)
        task = _Pass(visitor, self.source.dimension or 0, self._placement, may_change)
        answer = self._workers.run(task, list(range(len(self.source.parts))), tick)
        self._lengths.note(answer.seen)
        self.exact_below, self._used_gpu = answer.exact_below, answer.used_gpu or self._used_gpu
        if not answer.findings:
            raise ValueError("there are no points: the input is empty")
        return answer.findings[0]

    def mapped(self, function: Callable[[Any], Any]) -> Input:
        """Return the input with each chunk put through a function that keeps its shape."""
        if isinstance(points := self._points, DaskArray):
            meta = np.empty((0, 0))
            return points._replace(values=points.values.map_blocks(function, meta=meta))
        order = ColumnOrder(self.columns)
        parts = [
            replace(part, read=partial(_mapped, function, part), glance=None, order=order)
            for part in self.source.parts
        ]
        return replace(self.source, parts=parts, files=None)


def _mapped(function: Callable[[Any], Any], part: Part) -> Any:
    return (function(chunk.values) for chunk in part.chunks())


def _in_parts(array: Array, placement: Placement, part_values: int) -> Source:
    values, gpu = placement.locate(array)
    size, dimension = (values := as_rows(values, "points")).shape
    step = max(
        (_DEVICE_PART_VALUES if gpu or placement.backend == "cuda" else part_values) // dimension, 1
    )

    def read(rows: slice) -> list[Array]:
        labels = None if array.labels is None else array.labels[rows]
        return [Array(values[rows], gpu.number if gpu else None, labels=labels)]

    ranges = row_ranges(size, step)
    parts = [Part(partial(read, slice(*each)), "the array", each[1] - each[0]) for each in ranges]
    return Source(parts, dimension, concurrent=gpu is None)
