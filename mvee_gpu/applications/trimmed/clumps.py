"""Separate clumps of points, found by projection pursuit.

In many dimensions few random subsets are free of outliers, and the least volume can even lie in
stretching out to a tight clump. But no part of whitened data has a mean as far out as a clump's,
and turning a direction towards the mean of its outermost points climbs to such a part.
"""

import numpy as np

from mvee_gpu.geometry.precise import squared_norms
from mvee_gpu.runtime.array_types import Floats, Ints

_APART = 5
"""A clump lies beyond an empty gap of this many standard deviations of the other points."""

_SHARES, _STARTS, _TURNS = [0.02, 0.06, 0.15, 0.3, 0.45], 8, 8
"""The sizes of clump that are tried, the directions that start for each, and their steps."""


def worth_seeking(size: int, dimension: int) -> bool:
    """In fewer dimensions random starts find clumps, and fewer points all look like clumps."""
    return dimension >= 4 and size >= max(5 * dimension, 30)


def subsets_without(y: Floats, half: int) -> Ints:
    """Return subsets of whitened points that leave out one clump each, or all of them."""
    along, parts = _projections(y)
    offsets = np.abs(along - _medians(along))
    offsets /= _medians(offsets) + 1e-300
    typical = np.sort(offsets)[np.arange(len(parts)), len(y) - 1 - parts // 2]
    clearest = np.argsort(-typical.round(6), kind="stable")[:8]
    scores = np.vstack([offsets.max(axis=0), along[clearest]])
    return np.sort(np.argpartition(scores, half - 1)[:, :half])


def widest_gap(y: Floats) -> tuple[Floats, float] | None:
    """Return the normal and the level of a plane that splits a clump off whitened points."""
    along, least = _projections(y)[0], max(3, len(y) // 50)
    for _ in range(3):  # the mean of one side is the direction that best tells the two apart
        ranked = np.sort(along)
        cuts = least + np.diff(ranked)[:, least - 1 : len(y) - least].argmax(axis=1)
        tops = np.take_along_axis(ranked, cuts[:, None], 1)
        normals = (along >= tops) @ y
        along, before = normals @ y.T, along
    beyond = before >= tops
    lows, highs = np.where(beyond, -np.inf, along).max(1), np.where(beyond, along, np.inf).min(1)
    spreads = np.maximum(along.std(axis=1, where=beyond), along.std(axis=1, where=~beyond))
    gaps = np.nan_to_num((highs - lows) / (spreads + 1e-6 * along.std(axis=1)))
    best = int(gaps.argmax())
    return (normals[best], (lows[best] + highs[best]) / 2) if gaps[best] > _APART else None


def _projections(y: Floats) -> tuple[Floats, Ints]:
    """Return the points along some directions, and how many outermost ones each has followed."""
    size = len(y)
    parts = np.maximum(size * np.tile(_SHARES, _STARTS), 1).astype(np.int64)
    each = np.arange(len(parts))
    starts = y[each * size // len(parts)]
    skew = squared_norms(y) @ y  # it points at a loose clump, and away from a tight one
    starts[:5], starts[5:10] = skew, -skew
    along = starts @ y.T
    for _ in range(_TURNS):
        along = (along >= np.sort(along)[each, size - parts][:, None]) @ y @ y.T
    return along, parts


def _medians(rows: Floats) -> Floats:
    return np.sort(rows)[:, rows.shape[1] // 2, None]
