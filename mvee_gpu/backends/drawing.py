"""A sample that is drawn evenly from all the rows of a cloud, in one pass."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mvee_gpu.backends.blocks import one_of_each_run, sample_rows
from mvee_gpu.backends.cloud import Cloud
from mvee_gpu.backends.passes import Visit
from mvee_gpu.backends.selection import NO_ROWS, NOTHING, Points, Scan, best
from mvee_gpu.runtime.array_types import Ints

_UNKNOWN_VALUES = 1 << 22
"""The first pass over a stream of unknown length keeps all of it, up to this many values."""

_SPARE = 4
"""Parts of unknown lengths draw this many times their share, since the longest sets the rate."""

_LEAST_A_PART = 1000

_ASKED_FOR = 2.0
"""A score above every draw."""


class Drawn(NamedTuple):
    points: Points
    """In the order of their rows. All are finite."""
    rate: float
    """The chance that a row had of being here."""
    asked: Points


@dataclass(frozen=True)
class _Draw:
    """A `Visitor`. It makes up only the draws that will be kept, and touches no other rows."""

    seed: int
    rate: float
    keep: int
    least: int
    """However many columns there are, `keep` does not fall below this."""
    chunk_rows: float = np.inf
    also: Ints = field(default_factory=lambda: NO_ROWS)

    def visit(self, visit: Visit, so_far: Scan | None) -> Scan:
        size, first = visit.chunk.size, visit.first_id
        random = np.random.default_rng([self.seed, first])
        rate = min(self.rate, min(self.chunk_rows, self._room(visit.chunk.dimension)) / size)
        rate = rate if so_far is None else min(rate, 1 - so_far.bounds[0])
        rows = one_of_each_run(size, min(int(size * rate + random.random()), size), random)
        visit.tick(len(rows))
        points = visit.gather(rows + first).finite()
        scores = 1 - rate * random.random(len(points))
        if len(asked := self.also[slice(*self.also.searchsorted([first, first + size]))]):
            points = Points.join([points, visit.gather(asked)])
            scores = np.append(scores, np.full(len(asked), _ASKED_FOR))
        return Scan.of(points, scores, bound=1 - rate if rate < 1 else NOTHING)

    def join(self, findings: Sequence[Scan]) -> Scan:
        dimension = findings[0].candidates.coordinates.shape[1]
        return best(findings, self._room(dimension) + len(self.also))

    def _room(self, dimension: int) -> int:
        return min(self.keep, max(_UNKNOWN_VALUES // dimension, self.least))


def draw(cloud: Cloud, count: int, whole: int, seed: int, also: Ints = NO_ROWS) -> Drawn:
    """Take about `count` rows, or all if there are at most `whole`, and the ascending rows `also`.

    A stream whose length was not known may take a second pass.
    """

    def visitor() -> _Draw:
        if (size := cloud.expected_size) is not None:
            most = max(whole, 2 * count)
            return _Draw(seed, 1.0 if size <= max(whole, count) else count / size, most, most)
        if cloud.part_count == 1:
            return _Draw(seed, 1.0, whole, count)
        share = max(_SPARE * count // cloud.part_count, _LEAST_A_PART)
        return _Draw(seed, 1.0, _SPARE * count, count, share)

    ids_are_known = cloud.part_count == 1 or cloud.size is not None or not len(also)
    scan = cloud.read(replace(visitor(), also=cloud.ids_of(also) if ids_are_known else NO_ROWS))
    size, rate = cloud.size or 0, min(1 - scan.bounds[0], 1.0)
    if not ids_are_known or (rate < 1 and (size <= whole or rate * size < count / 2)):
        scan = cloud.read(replace(visitor(), also=cloud.ids_of(also)))
        rate = min(1 - scan.bounds[0], 1.0)
    points = scan.candidates[scan.scores < _ASKED_FOR] if len(also) else scan.candidates
    if rate < 1 and len(points) > 1.1 * count:
        rate *= count / len(points)
        points = points[sample_rows(len(points), count)]
    return Drawn(points, rate, scan.candidates[scan.scores == _ASKED_FOR])
