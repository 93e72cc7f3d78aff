"""Moving many ellipsoids at once, each towards the least volume that holds h points.

A step ranks the points by distance, takes the W up to rank h, and blends their mean and moment into
the ellipsoid. With W = h and no blending that is FAST-MCD's concentration step. With a thin shell
it is a gradient step on the volume, smoothed over W ranks. Ranks and moments are all that it uses,
so it is affine equivariant, and rounding does not build up from step to step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.runtime.array_types import Bools, Floats, Ints
from mvee_gpu.runtime.threads import free_threads

TIE = 1e-9
"""Squared distances this close count as equal."""

_FIRST_SHARE, _MOST_SHARE, _GROWTH, _CUT = 0.25, 0.6, 1.2, 0.5
"""The share of a shell's moments that a step blends in. It grows while steps gain, else is cut."""

_SAME_VOLUME = 1e-7
"""Trials whose log volumes are this close have found the same points."""

_COLLAPSE, _RIDGE = 1e-12, 1e-8
"""A moment with a variance below the first has collapsed, and gets the second added."""

FARTHEST = 1e200
"""Squared distances are cut off here, NaN too, so that they can be ranked."""


class Stage(NamedTuple):
    rank: int
    width: int
    steps: int


class Trials(NamedTuple):
    """Ellipsoids of no particular scale."""

    centers: Floats
    transforms: Floats
    """(k, d, d), each lower triangular."""
    volumes: Floats
    """The log volume at which each holds h points, less a constant; −inf if those seem flat."""

    def take(self, which: Ints | slice) -> "Trials":
        return Trials(*(field[which] for field in self))

    def joined(self, other: "Trials") -> "Trials":
        return Trials(*map(np.concatenate, zip(self, other, strict=True)))

    def best(self, count: int) -> "Trials":
        """Return the smallest that differ. Of equals, the first stays, whatever the rounding."""
        order = np.argsort(self.volumes, kind="stable")
        ranked, fresh = self.volumes[order], np.ones(len(order), dtype=bool)
        fresh[1:] = ranked[1:] > ranked[:-1] + _SAME_VOLUME
        return self.take(np.minimum.reduceat(order, fresh.nonzero()[0])[:count])


def _compiled(
    points: Floats, trials: Trials, subsets: Ints, plan: Sequence[Stage], centered: bool
) -> tuple[Trials, bool] | None:
    centers, transforms = trials.centers.copy(), trials.transforms.copy()
    stages, subsets = np.array(plan, dtype=np.int64), np.ascontiguousarray(subsets)
    volumes, collapsed = kernels.concentrate(
        points, centers, transforms, subsets, stages, centered, free_threads()
    )
    return Trials(centers, transforms, volumes), collapsed


@twin(_compiled)
def concentrate(
    points: Floats, trials: Trials, subsets: Ints, plan: Sequence[Stage], centered: bool
) -> tuple[Trials, bool]:
    """Return the best that each trial became, and whether any moment collapsed on the way.

    Each first takes the moments of its row of `subsets`, unless those have no columns. The h that
    judges them is that of the last stage.
    """
    step = max(1, (1 << 20) // points.size)
    parts = [slice(first, first + step) for first in range(0, len(subsets), step)]
    batches = [_Batch(points, trials.take(part), centered) for part in parts]
    found = [each.run(subsets[part], plan) for each, part in zip(batches, parts, strict=True)]
    joined = Trials(*map(np.concatenate, zip(*found, strict=True)))
    return joined, any(each.collapsed for each in batches)


class _Batch:
    def __init__(self, points: Floats, trials: Trials, centered: bool) -> None:
        self._points, self._centered, self.collapsed = points.T.copy(), centered, False
        self._centers, self._transforms = trials.centers, trials.transforms
        unknown = np.full(len(trials.centers), np.inf)
        self._best = Trials(trials.centers.copy(), trials.transforms.copy(), unknown)

    def run(self, subsets: Ints, plan: Sequence[Stage]) -> Trials:
        size, target = len(subsets), plan[-1].rank
        if subsets.size:
            members = np.zeros((size, self._points.shape[1]), dtype=bool)
            np.put_along_axis(members, subsets, True, axis=1)
            self._blend(members, np.ones(size))
        was_flat, shares = np.zeros(size, dtype=bool), np.full(size, _FIRST_SHARE)
        for count, width, steps in plan:
            before = np.full(size, np.inf)
            for _ in range(steps):
                squares = self._squares()
                low, high = np.partition(squares, [count - width, count - 1]).T[
                    [count - width, count - 1]
                ]
                if count == target:
                    self._keep(self._volumes(high))
                shell = (squares >= low[:, None] * (1 - TIE)) & (
                    squares <= high[:, None] * (1 + TIE)
                )
                if width < count:
                    smoothed = self._volumes(np.where(shell, squares, 0).sum(1) / shell.sum(1))
                    shares = np.minimum(
                        shares * np.where(smoothed < before, _GROWTH, _CUT), _MOST_SHARE
                    )
                    before = smoothed - TIE
                flat = self._blend(shell, shares if width < count else np.ones(size))
                self._keep(np.where(flat & was_flat & (count == target), -np.inf, np.inf))
                was_flat = flat & (count == target)
        self._keep(self._volumes(np.partition(self._squares(), target - 1)[:, target - 1]))
        return self._best

    def _squares(self) -> Floats:
        y = self._transforms @ (self._points - self._centers[:, :, None])
        return np.asarray(np.fmin(np.einsum("kij,kij->kj", y, y), FARTHEST))

    def _volumes(self, squares: Floats) -> Floats:
        stretch = np.log(np.abs(self._transforms.diagonal(0, 1, 2))).sum(axis=1)
        return np.asarray(len(self._points) / 2 * np.log(squares) - stretch)

    def _keep(self, volumes: Floats) -> None:
        better = volumes < self._best.volumes - TIE
        for kept, new in zip(self._best, (self._centers, self._transforms, volumes), strict=True):
            kept[better] = new[better]

    def _blend(self, members: Bools, shares: Floats) -> Bools:
        """Return which moments collapsed."""
        dimension, counts = len(self._points), members.sum(axis=1)[:, None]
        offsets = np.where(members[:, None], self._points - self._centers[:, :, None], 0.0)
        means = offsets.sum(axis=2) / counts * (not self._centered)
        y = self._transforms @ np.where(members[:, None], offsets - means[:, :, None], 0.0)
        moments, identity = y @ y.mT, np.eye(dimension)
        scales = moments.trace(axis1=1, axis2=2) / dimension
        usable = (scales > 0) & (scales < FARTHEST)
        moments = np.where(usable[:, None, None], moments * (shares / scales)[:, None, None], 0.0)
        moments += (1 - shares)[:, None, None] * identity
        flat = np.linalg.eigvalsh(moments)[:, 0] < _COLLAPSE
        roots = np.linalg.cholesky(moments + _RIDGE * flat[:, None, None] * identity)
        sizes = np.where(usable, np.sqrt(scales / counts[:, 0]), 1.0)[:, None, None]
        self._transforms = np.tril(np.linalg.solve(roots, self._transforms)) / sizes
        self._centers = self._centers + shares[:, None] * means
        self.collapsed |= bool(flat.any())
        return np.asarray(flat)
