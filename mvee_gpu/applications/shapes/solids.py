"""Balls and ellipsoids as a cloud: that of all their points.

A scan finds each solid's farthest point in the frame, and offers it as a candidate. Its bound
covers the whole solid, so the usual loop goes on until no solid sticks out: the cutting-plane
method. Ids are the numbers of the solids, and so repeat.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from mvee_gpu.applications.shapes import touching
from mvee_gpu.backends.blocks import sample_rows
from mvee_gpu.backends.cloud import Cloud
from mvee_gpu.backends.selection import FAR, NO_ROWS, NOTHING, Points, Scan, cut_for
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import UNIT, lengths
from mvee_gpu.geometry.secular import farthest_points
from mvee_gpu.runtime.array_types import Bools, Floats, Ints, Reals
from mvee_gpu.solvers.dual import lift_height

_NEAR, _REST = 0, 1
"""The two blocks: the solids that were outermost in the last scan of all, and the others."""

_INSIDE = 0.9
"""A solid whose rough bound is below this needs no better one."""

_TURNS = 2
"""The solids of a scan share so many times d² turned axes, as about d²/2 points can touch."""

_PROGRAMME_RANKS, _PROGRAMME_SOLIDS = range(14, 49), 300
"""At these ranks, a scan may add the contacts that `touching` finds for so many outermost solids.
At a lower rank more scans are cheaper than that, and at a higher one its system is too large."""

_PROGRAMME_EVERY, _SETTLED = 12, 1e-7
"""It does so at the second scan if those are all the solids, and after every so many, unless no
solid sticks out by more than this."""

_STEP = 1 << 14
_MAX_SCANS = 5000
"""By then, only rounding can be making new candidates."""


class Solids(Protocol):
    """Solids c + A v with ‖v‖ ≤ 1, where A is (d, d). A solid with NaN or infinity is missing."""

    centers: Reals
    exact_below: float
    slack: float
    """The relative error of A."""

    def largest(self) -> int: ...

    def bases(self, rows: Ints) -> Floats:
        """Return A, (m, d, d)."""

    def reach(self, matrix: Floats, rows: Ints | slice) -> Floats:
        """Bound ‖matrix @ A‖ cheaply, for some solids."""

    def mapped(self, matrix: Floats, rows: Ints, offsets: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the offsets (k, m) along the axes of matrix @ A, its radii, and V (m, k, d)."""

    def points(self, rows: Ints, v: Floats) -> Floats:
        """Return c + A v for v (m, d), inside the solids as far as rounding allows."""


class Balls:
    slack = 0.0

    def __init__(self, centers: Reals, radii: Floats, exact_below: float) -> None:
        self.centers, self._radii, self.exact_below = centers, radii, exact_below

    def largest(self) -> int:
        return int(self._radii.argmax()) if self._radii.strides[0] else 0

    def bases(self, rows: Ints) -> Floats:
        return np.asarray(self._radii[rows, None, None] * np.eye(self.centers.shape[1]))

    def reach(self, matrix: Floats, rows: Ints | slice) -> Floats:
        radii = self._radii[rows]
        return np.asarray((radii if radii.strides[0] else radii[:1]) * np.linalg.norm(matrix, 2))

    def mapped(self, matrix: Floats, rows: Ints, offsets: Floats) -> tuple[Floats, Floats, Floats]:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return left.T @ offsets, np.outer(values, self._radii[rows]), right[None]

    def points(self, rows: Ints, v: Floats) -> Floats:
        centers, radii = np.asarray(self.centers[rows], np.float64), self._radii[rows]
        rounding = UNIT * (np.abs(centers).sum(axis=1) + (v.shape[1] + 4) * radii)
        return np.asarray(centers + v * np.maximum(radii - rounding, 0)[:, None])


class Ellipsoids:
    exact_below = 0.0

    def __init__(self, centers: Floats, bases: Floats, slack: float) -> None:
        self.centers, self._bases, self.slack = centers, bases, slack

    def largest(self) -> int:
        return int(np.abs(self._bases).max(axis=(1, 2)).argmax())

    def bases(self, rows: Ints) -> Floats:
        return self._bases[rows]

    def reach(self, matrix: Floats, rows: Ints | slice) -> Floats:
        mapped = matrix @ self._bases[rows]
        return np.asarray(np.sqrt(np.einsum("mij,mij->m", mapped, mapped)))

    def mapped(self, matrix: Floats, rows: Ints, offsets: Floats) -> tuple[Floats, Floats, Floats]:
        stretches = np.clip(np.nan_to_num(matrix @ self._bases[rows]), -1e70, 1e70)
        left, values, right = np.linalg.svd(stretches, full_matrices=False)
        return np.einsum("mij,im->jm", left, offsets), values.T, right

    def points(self, rows: Ints, v: Floats) -> Floats:
        moves = np.einsum("mij,mj->mi", self._bases[rows], v)
        return np.asarray(self.centers[rows] + moves * (1 - self.slack))


class SolidCloud(Cloud):
    """A scan that is asked for the near solids reads those alone."""

    def __init__(self, solids: Solids, nan_policy: str, *, centered: bool) -> None:
        super().__init__(nan_policy)
        self._centered = centered
        self._solids = solids
        self._trace.exact_below = solids.exact_below
        self.expected_size, self.dimension = solids.centers.shape
        self._near: Ints = np.empty(0, dtype=np.int64)
        self._scans = 0

    def sample(self, count: int, also: Ints = NO_ROWS) -> Points:
        """Return the ends of the axes of some solids."""
        ends = np.vstack([np.eye(self.dimension), -np.eye(self.dimension)])
        rows = sample_rows(len(self._solids.centers), -(-count // len(ends)))
        rows = np.union1d(rows, [self._solids.largest()])
        ids = np.repeat(rows, len(ends))
        return Points(ids, self._solids.points(ids, np.tile(ends, (len(rows), 1))))

    def stages(self) -> Iterator[Ints]:
        yield np.array([_REST])

    def blocks_of(self, ids: Ints) -> Ints:
        return np.where(np.isin(ids, self._near), _NEAR, _REST)

    def _scan(self, frame: Frame, blocks: Ints, keep: int) -> Scan:
        self._scans += 1
        count, missing = 20 + 2 * self.dimension**2, np.empty(0, dtype=np.int64)
        if _NEAR in blocks:
            rows, scores, rest, _ = self._scores(frame, self._near, len(self._near))
            read, bounds = [_NEAR], [max(rest, scores.max(initial=NOTHING))]
            self.tick(0)
        else:
            rows, scores, rest, missing = self._scores(frame, slice(None), keep // 2)
            near = scores >= cut_for(scores, keep // 2)
            near[np.flatnonzero(near)[np.argsort(-scores[near])[keep:]]] = False
            self._near, self.size = rows[near], self.expected_size
            read = [_NEAR, _REST]
            bounds = [scores[near].max(initial=NOTHING), scores[~near].max(initial=rest)]
            self.tick(len(self._solids.centers))
        outmost = np.argsort(-scores)[: count * (self._scans < _MAX_SCANS)]
        found = self._contacts(frame, rows[outmost], scores[outmost] > FAR)
        is_due = self._scans == 2 and len(self._solids.centers) <= _PROGRAMME_SOLIDS
        is_due |= self._scans % _PROGRAMME_EVERY == 0
        if is_due and frame.rank in _PROGRAMME_RANKS and 1 + _SETTLED < scores.max(initial=0) < FAR:
            found = Points.join(
                [found, self._all_contacts(frame, rows[outmost][:_PROGRAMME_SOLIDS])]
            )
        return Scan(
            found,
            frame.scores(found.coordinates),
            self.blocks_of(found.ids),
            np.array(read),
            np.array(bounds),
            np.array([0, len(missing)][: len(read)]),
            int(missing[0]) if len(missing) else None,
        )

    def _scores(
        self, frame: Frame, rows: Ints | slice, count: int
    ) -> tuple[Ints, Floats, float, Ints]:
        """Score the solids that may be among the `count` outermost.

        Return those, their scores, a bound on the others, and the solids that are missing.
        """
        solids, centers = self._solids, self._solids.centers[rows]
        near = np.sqrt(frame.scores(centers)) if frame.rank else 0.0 * centers.sum(axis=1)
        rough = near + (solids.reach(frame.transform, rows) if frame.rank else 0.0)
        step = 1 + len(near) // _STEP
        level = max(_INSIDE, cut_for(np.nan_to_num(near[::step], posinf=0.0), count // step + 2))
        off = self._off_hull(frame, rows, centers) if frame.hull.is_flat else np.zeros(0)
        chosen = np.flatnonzero(~(rough <= level) | ~(off <= 1) if len(off) else ~(rough <= level))
        ids = chosen if isinstance(rows, slice) else rows[chosen]
        ones = np.eye(1, self.dimension)
        finite = np.isfinite(solids.centers[ids]).all(axis=1) & np.isfinite(solids.reach(ones, ids))
        chosen, ids, missing = chosen[finite], ids[finite], ids[~finite]

        # The frame's noise covers the rounding of an offset, and again that of each column of A.
        margin = (
            1 + (2 + self.dimension**0.5) * frame.noise + 8 * self.dimension * UNIT + solids.slack
        )
        pieces = (ids[start : start + _STEP] for start in range(0, len(ids), _STEP))
        reaches = [self._farthest(frame.center, frame.transform, each)[0] for each in pieces]
        scores = np.fmin((np.concatenate([np.empty(0), *reaches]) * margin) ** 2, FAR)
        if len(off):
            scores = np.where(off[chosen] <= 1, scores, FAR * (1 + np.fmin(off[chosen], 1e100)))
        rest = (level * margin) ** 2 if len(chosen) + len(missing) < len(near) else NOTHING
        return ids, scores, min(rest, FAR), missing

    def _off_hull(self, frame: Frame, rows: Ints | slice, centers: Reals) -> Floats:
        """Return the largest residual of each solid, which is at most 1 on the hull."""
        offsets, worst = centers - frame.center, np.zeros(len(centers))
        for normal in frame.hull.normals:
            worst = np.maximum(
                worst, np.abs(offsets @ normal) + self._solids.reach(normal[None], rows)
            )
        return worst

    def _farthest(
        self, center: Floats, matrix: Floats, rows: Ints
    ) -> tuple[Floats, Floats, Floats]:
        """Return the bounds of `farthest_points` under a map, its v, and their V."""
        if not len(matrix):
            matrix = np.zeros((1, self.dimension))
        offsets = matrix @ (self._solids.centers[rows].astype(np.float64) - center).T
        along, radii, right = self._solids.mapped(matrix, rows, offsets)
        return *farthest_points(np.clip(along, -1e70, 1e70), np.minimum(radii, 1e70)), right

    def _contacts(self, frame: Frame, rows: Ints, off_hull: Bools) -> Points:
        """Return the farthest point of each solid, and others that may touch as well.

        A solid often touches all around a ring, or a sphere, that its longest axes in the frame
        span. So for each axis, the part of v in the axes up to it is turned to both of its ends.
        """
        matrix = frame.transform
        if off_hull.any():
            rows, matrix = rows[off_hull], frame.hull.normals / np.abs(frame.hull.normals).max()
        _, v, right = self._farthest(frame.center, matrix, rows)
        count, v = len(v), v.T[:, None]
        axes = np.arange(min(count, max(_TURNS * self.dimension**2 // max(len(rows), 1), 2)))
        kept, ends = v * (np.arange(count) > axes[:, None]), np.eye(count)[axes]
        moved = np.sqrt((v * v).cumsum(axis=2)) * ends
        turned = np.concatenate([v, kept + moved, kept - moved], axis=1) @ right
        turned /= np.maximum(lengths(turned), 1)[..., None]
        ids = np.repeat(rows, turned.shape[1])
        return Points(ids, self._solids.points(ids, turned.reshape(-1, self.dimension)))

    def _all_contacts(self, frame: Frame, rows: Ints) -> Points:
        offsets = frame.coordinates(np.asarray(self._solids.centers[rows], np.float64))
        maps = np.dstack([frame.transform @ self._solids.bases(rows), offsets])
        if not self._centered:
            maps = np.pad(maps, [(0, 0), (0, 1), (0, 0)])
            maps[:, -1, -1] = lift_height(frame.rank)
        solids, v = touching.contacts(maps)
        v /= np.maximum(lengths(v), 1)[:, None]
        return Points(rows[solids], self._solids.points(rows[solids], v))
