"""The work on one part, as pure functions with small results that can run on any machine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from mvee_gpu.backends.cuda.workspace import returns_device_memory
from mvee_gpu.backends.merge import Merger, concatenate, merge
from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.protocol import NOTHING, Points, Scan, Tick
from mvee_gpu.backends.stream import chunks, reserve
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.streams import Part
from mvee_gpu.runtime.aliases import Ints

ROW_BITS = 40
"""An id holds the part's number above this many bits, and the row within the part below."""


def parts_of(ids: Ints) -> Ints:
    return ids >> ROW_BITS


@dataclass(frozen=True)
class Report:
    """What was found in some parts."""

    sample: Points
    scan: Scan
    seen: dict[int, tuple[int, int]]
    """The rows and the fingerprint of each part that was read whole."""
    rows_read: int
    exact_below: float
    kernels: frozenset[str]


@dataclass(frozen=True)
class Job:
    """Scan in `frame` for `count` candidates, or with no frame take `count` points a part."""

    frame: Frame | None
    count: int
    dimension: int
    placement: Placement
    reserving: bool = False
    """`count` is for each part, and all go to a `Reserve`."""

    @returns_device_memory
    def run(self, number: int, part: Part, tick: Tick) -> Report:
        glance = self.frame is None and part.glance is not None
        merger = Merger(self.count, parts_of, reserve.FLOOR if self.reserving else NOTHING)
        samples = [Points.none(self.dimension)]
        rows, fingerprint, exact_below, kernels = 0, 0, np.inf, set()
        for chunk in part.chunks(self.dimension, glance=glance):
            cloud, first = self.placement.open_chunk(chunk), (number << ROW_BITS) + rows
            if self.frame is not None:
                floor = merger.floor
                merger.add(chunks.scan_chunk(cloud, self.frame, self.count, floor, number, first))
            elif not rows:
                samples.append(chunks.sample_chunk(cloud, self.count, first))
            rows += cloud.size
            fingerprint = chunks.fingerprint(cloud, fingerprint)
            exact_below = min(exact_below, cloud.exact_below)
            kernels.add(cloud.kernels)
            tick(cloud.size)
        return Report(
            Points.join(samples),
            merger.result(self.dimension),
            {} if glance else {number: (rows, fingerprint)},
            rows,
            exact_below,
            frozenset(filter(None, kernels)),
        )

    def join(self, reports: Sequence[Report]) -> Report:
        scans = [report.scan for report in reports]
        return Report(
            Points.join([report.sample for report in reports]),
            concatenate(scans) if self.reserving else merge(scans, self.count, parts_of),
            {number: seen for report in reports for number, seen in report.seen.items()},
            sum(report.rows_read for report in reports),
            min(report.exact_below for report in reports),
            frozenset().union(*(report.kernels for report in reports)),
        )


class Counted(Protocol):
    @property
    def rows_read(self) -> int: ...


Answer = TypeVar("Answer", bound=Counted)


class Task(Protocol[Answer]):
    """Work that is done on each part, and whose answers can be joined. It can be pickled."""

    @property
    def dimension(self) -> int: ...

    def run(self, number: int, part: Part, tick: Tick) -> Answer: ...

    def join(self, reports: Sequence[Answer]) -> Answer: ...


class Workers(Protocol):
    """Whatever runs a task on some of a source's parts, and joins the answers in their order."""

    @property
    def remote(self) -> bool:
        """Each task is a round trip to Dask, so tasks must be few and their answers small."""

    def run(self, job: Task[Answer], numbers: list[int], tick: Tick) -> Answer: ...


class Lengths:
    """The rows and the fingerprint of each part that has been read, which must never change."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts
        self._seen: dict[int, tuple[int, int]] = {}

    @property
    def total(self) -> int | None:
        known = len(self._seen) == len(self._parts)
        return sum(rows for rows, _ in self._seen.values()) if known else None

    def note(self, found: Mapping[int, tuple[int, int]]) -> None:
        for number, seen in found.items():
            if (before := self._seen.setdefault(number, seen)) != seen:
                length = f"its length went from {before[0]:,} to {seen[0]:,} rows"
                how = "its values differ" if before[0] == seen[0] else length
                raise chunks.changed(self._parts[number].name, how)

    def rows_of(self, ids: Ints) -> Ints:
        lengths = [self._seen.get(number, (0, 0))[0] for number in range(len(self._parts))]
        rows: Ints = np.cumsum([0, *lengths])[parts_of(ids)]
        rows += ids % (1 << ROW_BITS)
        return rows
