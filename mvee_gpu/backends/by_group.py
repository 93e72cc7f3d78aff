"""The scan of labelled points, in which each row is scored in its own group's frame.

`codes` numbers each row's group. `frames` has a row for each group: its rank, its centre, and its
stacked map. Scores are those of `protocol`. If the rows of `frames` are empty, each row's score is
instead a *draw*, a hash of its id, so that the best of each group are a random sample of it.
"""

from typing import NamedTuple

import numpy as np

from mvee_gpu.backends.protocol import FAR, NOTHING
from mvee_gpu.compiled import kernels, twin
from mvee_gpu.runtime.aliases import Bools, Floats, Ints, Reals

_STEP_VALUES = 1 << 20


class GroupScan(NamedTuple):
    rows: Ints
    """Those that score above the cut of their group, in no order."""
    scores: Floats
    cuts: Floats
    """For each group, as are the counts below."""
    sizes: Ints
    missing: Ints
    """A draw does not look at the points, and finds none."""


def best_of_each(owners: Ints, scores: Floats, cuts: Floats, keep: int) -> tuple[Bools, Floats]:
    """Raise each group's cut until at most `keep` scores exceed it. Return those, and cuts."""
    sizes = np.bincount(owners, minlength=len(cuts))
    if len(crowded := np.flatnonzero(sizes > keep)):
        ranked = scores[np.lexsort((-scores, owners))]
        cuts = cuts.copy()
        cuts[crowded] = np.maximum(cuts[crowded], ranked[(sizes.cumsum() - sizes)[crowded] + keep])
    return scores > cuts[owners], cuts


def _compiled_scan(
    points: Reals, codes: Reals, frames: Floats, first_id: int, keep: int, floor: float
) -> GroupScan:
    return GroupScan(*kernels.scan_groups(points, codes[:, None], frames, first_id, keep, floor))


@twin(_compiled_scan)
def scan_groups(
    points: Reals, codes: Reals, frames: Floats, first_id: int, keep: int, floor: float
) -> GroupScan:
    """Find each group's `keep` highest scores above `floor`. Ties at a cut are dropped whole."""
    owners, count = codes.astype(np.int64), len(frames)
    if frames.shape[1]:
        step = max(_STEP_VALUES // frames.shape[1], 1)
        parts = (slice(at, at + step) for at in range(0, len(points), step))
        scores = np.concatenate([_scores(points[each], frames[owners[each]]) for each in parts])
    else:
        scores = _draws(first_id + np.arange(len(points)))
    rows = np.flatnonzero(scores > floor)
    kept, cuts = best_of_each(owners[rows], scores[rows], np.full(count, floor), keep)
    sizes, missing = (
        np.bincount(each, minlength=count) for each in (owners, owners[scores == NOTHING])
    )
    return GroupScan(rows[kept], scores[rows[kept]], cuts, sizes, missing)


def _scores(points: Reals, frames: Floats) -> Floats:
    """Score each point in its own row of `frames`."""
    dimension = points.shape[1]
    offsets = points.astype(np.float64) - frames[:, 1 : 1 + dimension]
    maps = frames[:, 1 + dimension :].reshape(-1, dimension, dimension)
    with np.errstate(all="ignore"):
        squares = np.einsum("nij,nj->ni", maps, offsets) ** 2
        on_hull = np.arange(dimension) < frames[:, :1]
        along, across = squares.sum(1, where=on_hull), squares.max(1, where=~on_hull, initial=0)
        scores = np.where(across <= 1, np.fmin(along, FAR), FAR * (1 + np.fmin(across, 1e100)))
    return np.where(np.isfinite(points).all(axis=1), scores, NOTHING)


def _draws(ids: Ints) -> Floats:
    """See `draw` in kernels/cpu/scan/groups.h."""
    mixed = ids.astype(np.uint64)
    mixed = (mixed ^ mixed >> 31) * 0x9E3779B97F4A7C15
    mixed = (mixed ^ mixed >> 29) * 0xBF58476D1CE4E5B9
    bits = ((mixed >> 11) + 1).astype(np.float64).view(np.int64)
    return np.asarray((np.float64(2.0**53).view(np.int64) - bits) * 2.0**-56)
