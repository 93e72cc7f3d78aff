"""Telling new points from copies of earlier ones. Duplicates would crowd out every selection."""

import numpy as np

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.geometry.rows import Rows
from mvee_gpu.runtime.aliases import Floats, Ints


def _compiled_fresh_rows(known: Floats, points: Floats) -> Ints:
    return kernels.fresh_rows(np.ascontiguousarray(known), np.ascontiguousarray(points))


@twin(_compiled_fresh_rows)
def fresh_rows(known: Floats, points: Floats) -> Ints:
    """Return the rows of `points` that are not among the `known`, nor copies of earlier rows."""
    both = Rows(np.concatenate([known, points]))
    return fresh_places(both.hashes(), both, len(known)) - len(known)


def fresh_places(hashes: Ints, rows: Rows, known: int) -> Ints:
    """Return the rows past the first `known` that are not copies of earlier ones."""
    order = np.argsort(hashes, kind="stable")
    repeats = np.flatnonzero((hashes[order[1:]] == hashes[order[:-1]]) & (order[1:] >= known))
    later, earlier = order[repeats + 1], order[repeats]
    return np.setdiff1d(np.arange(known, len(rows)), later[rows[later].equal(rows[earlier])])


def first_copies(points: Floats) -> Ints:
    """Return for each row the first one that equals it; or itself, after a clash of hashes."""
    hashes, rows = Rows(points).hashes(), np.arange(len(points))
    ordered = np.sort(hashes)
    if (ordered[1:] != ordered[:-1]).all():
        return rows
    _, firsts, owners = np.unique(hashes, return_index=True, return_inverse=True)
    return np.where((points == points[firsts[owners]]).all(axis=1), firsts[owners], rows)
