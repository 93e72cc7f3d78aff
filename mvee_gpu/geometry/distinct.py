"""Telling new points from copies of earlier ones. Duplicates would crowd out every selection."""

import numpy as np

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.runtime.aliases import Floats, Ints


def _compiled_fresh_rows(known: Floats, points: Floats) -> Ints:
    return kernels.fresh_rows(np.ascontiguousarray(known), np.ascontiguousarray(points))


@twin(_compiled_fresh_rows)
def fresh_rows(known: Floats, points: Floats) -> Ints:
    """Return the rows of `points` that are not among the `known`, nor copies of earlier rows."""
    hashes = np.concatenate([_hashes(known), _hashes(points)])
    ordered = np.sort(hashes)
    fresh = np.ones(len(points), dtype=bool)
    if len(repeats := np.flatnonzero(ordered[1:] == ordered[:-1])):
        order = np.argsort(hashes, kind="stable") - len(known)
        later, earlier = order[repeats + 1], order[repeats]
        for source, pairs in ((known, (earlier < 0) & (later >= 0)), (points, earlier >= 0)):
            fresh[later[pairs]] = (points[later[pairs]] != source[earlier[pairs]]).any(axis=1)
    return np.flatnonzero(fresh)


def first_copies(points: Floats) -> Ints:
    """Return for each row the first one that equals it; or itself, after a clash of hashes."""
    hashes, rows = _hashes(points), np.arange(len(points))
    ordered = np.sort(hashes)
    if (ordered[1:] != ordered[:-1]).all():
        return rows
    _, firsts, owners = np.unique(hashes, return_index=True, return_inverse=True)
    return np.where((points == points[firsts[owners]]).all(axis=1), firsts[owners], rows)


def _hashes(coordinates: Floats) -> Ints:
    bits = np.ascontiguousarray(coordinates).view(np.int64)
    odd = (np.arange(1, bits.shape[1] + 1) * 0x1E3779B97F4A7C15) ** 3 | 1
    mixed = bits >> 32  # whole numbers differ only in their high bits
    mixed ^= bits
    return np.asarray(mixed @ odd)
