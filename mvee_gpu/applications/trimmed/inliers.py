"""Choosing the h of n points that a small ellipsoid can hold. It is a heuristic.

1. `search` finds small ellipsoids that hold h points.
2. Swaps take the points of the best few to a local optimum.
3. If h points lie in a flat, the choice goes on inside that. A flat has no volume however far it
   reaches, so gross outliers are dropped beforehand, and it must do with the rest of the budget.
4. A separate clump that the budget can afford to leave out is left out, even at a cost in volume.
"""

import math
from itertools import compress
from typing import NamedTuple

import numpy as np

from mvee_gpu.applications.trimmed import clumps
from mvee_gpu.applications.trimmed.concentration import FARTHEST, TIE, Trials
from mvee_gpu.applications.trimmed.kept import score_of_rank
from mvee_gpu.applications.trimmed.search import FEW, TINY, Search, at_ranks
from mvee_gpu.applications.trimmed.swaps import slack_for, swap_points
from mvee_gpu.backends.blocks import sample_rows
from mvee_gpu.geometry.certificate import moments
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.runtime.array_types import Bools, Floats, Ints, Reals
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import lift

_MAX_ROUNDS = 4
"""How often the points near the surface may be widened. It seldom takes more than three."""

_MAX_PURGES = 3
"""Dropping gross outliers can uncover more of them, and each time costs a new search."""

_FINALISTS = {TINY: 30, 200: 8, FEW: 3, math.inf: 1}
"""By the most points, how many ellipsoids are taken to a local optimum by swaps."""

_JUMP, _CLEAR, _REMOTE = 3, 5, 100
"""A point is gross if it is `_JUMP` times as far as the one before it and `_CLEAR` times as far as
the bulk reaches, or `_REMOTE` times as far in any case. So are all beyond it."""

_MAX_REACH = 600
"""Swaps see so many ranks below h, and 10 d² more. The rest are too far inside to leave."""

_LEAST_GAIN = 0.001
"""Swaps are slowest on a crowded surface, and are tried only if they may gain this share."""

_EFFORT_FEW, _EFFORT, _LEAST_SOLVES, _MOST_SOLVES = 15_000, 6000, 8, 150
"""The solves that swaps may spend, times (d + 1)², and the limits on their number."""

_SAME_VOLUME = 1e-6
"""Log volumes this close differ by rounding."""

_HUGE = 1e40
"""Coordinates are cut off here, so that their fourth powers are finite."""


class _Found(NamedTuple):
    kept: Bools
    volume: float
    free: Ints | None = None
    """If the points kept are those of a flat, the columns that are coordinates in it."""


def count_for(coverage: float, size: int) -> int:
    return max(math.ceil(coverage * size * (1 - 1e-14)), 1)  # h / n × n may be just above h


def choose_inliers(
    points: Reals,
    count: int,
    centered: bool,
    random: np.random.Generator,
    budget: Budget,
    *,
    swaps: bool = True,
) -> Ints:
    """Return the rows of `count` of the finite points (n, d), and of any that tie with them.

    A sample is better off without `swaps`, which would fit its noise. Once the `budget` is
    spent, the best choice so far stands.
    """
    rows, purges = np.arange(len(points)), _MAX_PURGES
    while count < len(rows) and points.shape[1]:
        search = Search(points, centered, random, budget)
        finalists = next(number for most, number in _FINALISTS.items() if len(rows) <= most)
        flat = search.frame.hull.is_flat
        starts = None if flat else search.starts(count, max(finalists, 4))
        if (flat or search.collapsed) and purges and len(gross := _gross(search, count, random)):
            rows, points, purges = np.delete(rows, gross), np.delete(points, gross, 0), purges - 1
            continue
        if starts is None:
            points = points[:, np.sort(search.frame.hull.free)]
            continue
        best = _best_settled(search, starts, count, finalists, swaps)
        if best.free is None:
            return rows[_without_clump(search, np.flatnonzero(best.kept), count, random)]
        rows, points = rows[best.kept], points[best.kept][:, np.sort(best.free)]
    return rows


def _best_settled(
    search: Search, starts: Trials, count: int, finalists: int, swaps: bool
) -> _Found:
    trials = search.refined(starts, count, finalists)
    if (not swaps or search.budget.exhausted) and trials.volumes[0] > -np.inf:
        return _Found(_within(search.squares(trials), count), trials.volumes[0])
    # Few points make a jagged volume, on which the descent loses variety.
    if finalists > _FINALISTS[FEW]:
        trials = trials.joined(starts)
    points, centered, budget = search.points, search.centered, search.budget
    squares = search.all_squares(trials) if finalists > 1 else search.squares(trials)[None]
    firsts: dict[bytes, int] = {}
    for at, kept in enumerate(choices := _within(squares, count)):
        firsts.setdefault(kept.tobytes(), at)
    best, left = _Found(np.ones(len(points), dtype=bool), math.inf), list(firsts.values())
    solves, dimension = _solves(*points.shape), points.shape[1]
    # One call of the swaps takes them all, in the frame of the first, if that is far from flat.
    if (
        finalists > 1
        and not search.collapsed
        and _is_worth_swapping(squares[0], count, dimension, solves)
    ):
        frame = Frame(trials.centers[0], trials.transforms[0], Hull.whole(dimension))
        copies = np.ones(len(points), np.int64)
        found = _swapped(points, copies, frame, choices[left], count, solves, centered, budget)
        if found.fitted is not None:
            best = _Found(found.kept, -np.linalg.slogdet(found.fitted.transform).logabsdet)
            left = list(compress(left, found.is_thin))
    for at in left:
        if best.free is None:
            rival = _settled(points, None, choices[at], squares[at], count, centered, budget)
            best = rival if rival.volume < best.volume - _SAME_VOLUME else best
    return best


def _without_clump(search: Search, kept: Ints, count: int, random: np.random.Generator) -> Ints:
    """Choose again if the choice has reached out to a clump that the budget can leave out."""
    points, (size, dimension) = search.points, search.points.shape
    if not clumps.worth_seeking(len(kept), dimension) or search.budget.exhausted:
        return kept
    sample = points[kept[sample_rows(len(kept), max(300, 30 * dimension))]].astype(float)
    frame = Frame.spanning(sample, centered=False)
    if frame.hull.is_flat or not (plane := clumps.widest_gap(frame.coordinates(sample, np.inf))):
        return kept
    beyond = (points - frame.center) @ (plane[0] @ frame.transform) > plane[1]
    rest = np.flatnonzero(beyond if 2 * beyond.sum() > size else ~beyond)
    if len(rest) < count:
        return kept
    others = rest[choose_inliers(points[rest], count, search.centered, random, search.budget)]
    # Gross outliers go first, so it is no gain if they must be kept in the clump's place.
    before, after = (frame.scores(points[rows]).max() for rows in (kept, others))
    return others if after < _CLEAR**2 * before else kept


def _within(squares: Floats, count: int) -> Bools:
    last = np.partition(squares, count - 1)[..., count - 1, None]
    return np.asarray(squares <= last * (1 + TIE))


def _gross(search: Search, count: int, random: np.random.Generator) -> Ints:
    """Return the rows, within the budget, that are far from the bulk and in the bulk's own flat."""
    size, dimension = search.points.shape
    bulk, rows = max(2 * count - size, min(count, (size + dimension + 1) // 2)), np.arange(size)
    while search.frame.rank:
        frame = search.frame
        if not frame.hull.is_flat:
            squares = search.squares(search.starts(bulk, 1))
            inner = np.flatnonzero(_within(squares, bulk))
            frame = search.spanning(search.points[inner[sample_rows(len(inner), 5000)]])
        if frame.hull.is_flat and (on := _along_hull(frame, search.points)).sum() >= bulk:
            if not frame.rank:
                break
            rows, points = rows[on], search.points[on][:, np.sort(frame.hull.free)]
            search = Search(points, search.centered, random, search.budget)
            continue
        if search.frame.hull.is_flat:
            break
        outer = np.argsort(squares, kind="stable")[bulk - 1 :]
        distances = np.sqrt(squares[outer])
        apart = (distances[1:] > _JUMP * distances[:-1]) & (distances[1:] > _CLEAR * distances[0])
        is_gross = np.logical_or.accumulate(apart) | (distances[1:] > _REMOTE * distances[0])
        return np.asarray(rows[outer[1:][is_gross][::-1][: size - count]])
    return np.empty(0, dtype=np.int64)


def _along_hull(frame: Frame, points: Reals) -> Bools:
    """Tell which points are on the hull, whose rounding grows with the distance from the centre."""
    residuals = np.abs((points - frame.center) @ frame.hull.normals.T).max(axis=1)
    return np.asarray(residuals <= 1 + np.sqrt(frame.scores(np.asarray(points, dtype=np.float64))))


def settled(
    points: Floats, copies: Ints, squares: Floats, count: int, centered: bool, budget: Budget
) -> Bools:
    """Keep the nearest points, which stand for `count` rows in all, and improve that by swaps."""
    kept = squares <= score_of_rank(squares, copies, count) * (1 + TIE)
    frame = Frame.spanning(points[kept][:: 1 + len(points) // 1000], centered=centered)
    frame = Frame.spanning(points[kept], centered=centered) if frame.hull.is_flat else frame
    if not frame.rank:
        return kept
    if not frame.hull.is_flat:
        return _settled(
            points, copies, kept, np.fmin(squares, FARTHEST), count, centered, budget
        ).kept
    on = kept | ~frame.off_hull(points)
    kept[on] = settled(
        points[on][:, np.sort(frame.hull.free)], copies[on], squares[on], count, centered, budget
    )
    return kept


def _settled(
    points: Reals,
    copies: Ints | None,
    kept: Bools,
    squares: Floats,
    count: int,
    centered: bool,
    budget: Budget,
) -> _Found:
    """Swap among the points near the surface, and widen those until the rest stay on their side."""
    size, dimension = points.shape
    rank = count if copies is None else int(np.count_nonzero(kept))
    copies = np.broadcast_to(1, size) if copies is None else copies
    reach, working = min(size // 16, _MAX_REACH) + 10 * dimension**2, np.zeros(size, dtype=bool)
    working[sample_rows(size, size if size <= max(2 * reach, 300) else 10 * dimension)] = True
    solves, volume = _solves(size, dimension), 1e300
    for _ in range(_MAX_ROUNDS):
        if not working.all():
            low, high = at_ranks(squares, rank - reach, rank + reach // 2)
            working |= (squares >= low) & ((squares <= high) | kept)
        frame = Frame.spanning(np.asarray(points[working & kept], np.float64), centered=centered)
        if frame.hull.is_flat:
            off = frame.off_hull(points)
            if copies.sum(where=~off) >= count:
                return _Found(~off, -math.inf, frame.hull.free)
            working[np.flatnonzero(off & kept)[:reach]] = True
            continue
        if budget.exhausted or not _is_worth_swapping(squares, rank, dimension, solves):
            break
        rows = np.flatnonzero(working)
        need = count - int(copies.sum(where=kept & ~working))
        choice, fitted, _ = _swapped(
            points[rows], copies[rows], frame, kept[None, rows], need, solves, centered, budget
        )
        if fitted is not None:
            squares = np.fmin(fitted.scores(points), FARTHEST)
            inside = ~working & (squares <= 1 + slack_for(dimension + 1))
            if (kept & ~working & ~inside).any():
                continue
            volume = -np.linalg.slogdet(fitted.transform).logabsdet
        kept = kept.copy()
        kept[rows] = choice
        if fitted is not None:
            if not (inside & ~kept).any():
                break
            kept |= inside
    return _Found(kept, volume)


def _is_worth_swapping(squares: Floats, rank: int, dimension: int, solves: int) -> bool:
    """Swaps move the surface by a rank for each solve, or by twice its support at most."""
    inner, outer = at_ranks(squares, rank - min((dimension + 1) * (dimension + 2), solves), rank)
    return not inner > outer * math.exp(-2 * _LEAST_GAIN / dimension)


def _solves(size: int, dimension: int) -> int:
    effort = _EFFORT_FEW if size <= FEW else _EFFORT
    return max(min(effort // (dimension + 1) ** 2, _MOST_SOLVES), _LEAST_SOLVES)


class _Swapped(NamedTuple):
    kept: Bools
    """Which rows the best choice keeps."""
    fitted: Frame | None
    """Their ellipsoid, unless every choice became too thin for the frame."""
    is_thin: list[bool]
    """For each choice."""


def _swapped(
    rows: Reals,
    copies: Ints,
    frame: Frame,
    starts: Bools,
    need: int,
    solves: int,
    centered: bool,
    budget: Budget,
) -> _Swapped:
    """Improve each of some choices (k, n). Of those that end alike, the first is the best."""
    points = np.asarray(rows, dtype=np.float64)
    z = lift(frame, points, np.inf, centered=centered)
    if not np.abs(z).max() < _HUGE:
        z = np.clip(np.nan_to_num(z), -_HUGE, _HUGE)
    owners = np.arange(len(z))
    if not np.diff(np.sort(z[:, -1 - (not centered)])).all():  # copies come and go together
        _, firsts, owners = np.unique(points, return_index=True, return_inverse=True, axis=0)
        owners, z = np.argsort(np.argsort(firsts))[owners], z[np.sort(firsts)]
        starts = np.array([np.bincount(owners, each) > 0 for each in starts])
    ends = swap_points(
        z, np.bincount(owners, copies).astype(np.int64), starts, need, solves, budget
    )
    is_thin = [not each.weights.any() for each in ends]
    if all(is_thin):
        return _Swapped(ends[0].kept[owners], None, is_thin)
    solid = [each for each, thin in zip(ends, is_thin, strict=True) if not thin]
    least = min(each.value for each in solid)
    best = next(each for each in solid if each.value < least + 2 * _SAME_VOLUME)
    support = best.weights > 0
    mean, moment = moments(z[support, : frame.rank], best.weights[support], centered)
    return _Swapped(best.kept[owners], frame.reshaped(mean, frame.rank * moment), is_thin)
