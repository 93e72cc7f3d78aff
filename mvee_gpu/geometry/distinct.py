"""Telling new points from copies of earlier ones. Duplicates would crowd out every selection."""

from collections.abc import Callable

import numpy as np

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.runtime.array_types import Bools, Floats, Ints, Reals


def _compiled_fresh_rows(known: Floats, points: Floats) -> Ints:
    return kernels.fresh_rows(np.ascontiguousarray(known), np.ascontiguousarray(points))


@twin(_compiled_fresh_rows)
def fresh_rows(known: Floats, points: Floats) -> Ints:
    """Return the rows of `points` that are not among the `known`, nor copies of earlier rows."""
    both = np.concatenate([known, points])
    fresh = fresh_places(hashes_of(both), lambda a, b: (both[a] == both[b]).all(axis=1), len(known))
    return fresh - len(known)


def hashes_of(points: Reals) -> Ints:
    """Return numbers that are the same for copies of a row, and seldom for others."""
    odd = (np.arange(1, points.shape[1] + 1) * 0x1E3779B97F4A7C15) ** 3 | 1
    bits = np.ascontiguousarray(points, np.float64).view(np.int64)
    mixed = bits >> 32  # whole numbers differ only in their high bits
    mixed ^= bits
    return np.asarray(mixed @ odd)


def fresh_places(hashes: Ints, are_equal: Callable[[Ints, Ints], Bools], known: int) -> Ints:
    """Return the rows past the first `known` that are not copies of earlier ones."""
    order = np.argsort(hashes, kind="stable")
    repeats = np.flatnonzero((hashes[order[1:]] == hashes[order[:-1]]) & (order[1:] >= known))
    later, earlier = order[repeats + 1], order[repeats]
    return np.setdiff1d(np.arange(known, len(hashes)), later[are_equal(later, earlier)])


def first_copies(points: Floats) -> Ints:
    """Return for each row the first one that equals it; or itself, after a clash of hashes."""
    hashes, rows = hashes_of(points), np.arange(len(points))
    ordered = np.sort(hashes)
    if (ordered[1:] != ordered[:-1]).all():
        return rows
    _, firsts, owners = np.unique(hashes, return_index=True, return_inverse=True)
    return np.where((points == points[firsts[owners]]).all(axis=1), firsts[owners], rows)
