"""The signed separation of pairs of ellipsoids, each pair in the last axis of its arrays.

With the ellipsoids c + A·ball and δ = c₂ − c₁, the gap between two planes with the unit normal n is

    f(n) = n·δ − h₁ − h₂,    h = ‖Aᵀn‖.

The separation is the highest f, so any n proves a lower bound. At a maximum there are v in the unit
ball with δ − A₁v₁ − A₂v₂ = f n. If f > 0, those two points prove that it is the highest.

*Climbing* takes Newton's steps in n and v together, which also converge at the kink that a flat
ellipsoid has where h = 0. See Chan, Golub and Mulet, "A nonlinear primal-dual method for total
variation-based image restoration" (1999).

*Overlapping* pairs can have several maxima. But over the normals whose share h₁ / (h₁ + h₂) lies in
some range, (h₁ + h₂)² ≥ α h₁² + β h₂², with equality at both ends. That makes one ellipsoid, and
the signed distance of δ from it bounds f. Ranges are halved until they are ruled out, or narrow.
"""

from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.geometry.columns import contracted, dots, eigen, library, solved
from mvee_gpu.geometry.precise import UNIT
from mvee_gpu.geometry.secular import secular_roots

_BLUR = 5e-10
"""Of the pair's size. A climb thickens each ellipsoid by this, so that no h is zero."""

_SETTLED = 2e-9
"""The error of δ − A₁v₁ − A₂v₂ = f n at which it ends."""

_MOST_STEPS, _STEPS_TO_PART = 80, 3
"""A climb takes about five. A pair that still seems to overlap after the second is searched."""

_FREE_STEPS, _HALVINGS = 8, 32
"""After so many steps, a move that would lose is cut back by bisection."""

_FIRST_RANGES, _NARROW, _TIE = 3, 0.012, 1e-7
"""A share is u² / (u² + (1 − u)²). Over so narrow a range of u, a bound is within 3e-4 of the size,
and a climb does the rest. A range must promise to gain the third."""


class Pairs(NamedTuple):
    """In units of the sum of the two longest radii."""

    factors: Any
    """Each A, (2, d, d, n)."""
    delta: Any
    """(d, n)."""

    def take(self, numbers: Any) -> "Pairs":
        return Pairs(*(each.take(numbers, axis=-1) for each in self))

    def reaches(self, normal: Any) -> tuple[Any, Any]:
        """Return each Aᵀn (2, d, n), and its squared length."""
        along = contracted("sijn,in->sjn", self.factors, normal)
        return along, contracted("sjn,sjn->sn", along, along)

    def gaps(self, normal: Any) -> Any:
        return dots(normal, self.delta) - np.sqrt(self.reaches(normal)[1]).sum(axis=0)

    def offsets(self, v: Any) -> Any:
        return contracted("sijn,sjn->sin", self.factors, v)

    def shapes(self) -> Any:
        return contracted("sikn,sjkn->sijn", self.factors, self.factors)


class Contact(NamedTuple):
    gap: Any
    normal: Any
    v: Any

    def put(self, numbers: Any, other: "Contact", chosen: Any) -> None:
        for own, new in zip(self, other, strict=True):
            own[..., numbers] = new.take(chosen, axis=-1)


def contacts(pairs: Pairs, shares: Any, enough: Any) -> Contact:
    """Return the best normal of each pair, or any normal whose gap is `enough`.

    `shares` (2, n) are the least and the most that h₁ / (h₁ + h₂) can be.
    """
    start = pairs.delta.copy()
    start[0] += 1e-100  # for centres that coincide
    found = _climbed(pairs, _unit(start), enough, is_first=True)
    if len(due := np.flatnonzero((found.gap <= 0) & (found.gap < enough))):
        some = pairs.take(due)
        owners, starts = _searched(some, shares[:, due], found.gap[due], found.normal[:, due])
        ends = _climbed(some.take(owners), starts, enough[due][owners], is_first=False)
        found.put(due, ends, highest(owners, ends.gap))
    return found


def highest(owners: Any, values: Any) -> Any:
    """Return where each owner that has values has its highest, in the order of the owners."""
    # CuPy's `maximum.at` rounds floats to float32, so it gets integers of the same order.
    bits = values.view(np.int64)
    keys = (bits ^ (bits >> 63 | -(1 << 63))).view(np.uint64)
    best = library(values).zeros(int(owners.max()) + 1, np.uint64)
    np.maximum.at(best, owners, keys)
    places, tops = np.zeros_like(best), np.flatnonzero(keys == best[owners])
    np.maximum.at(places, owners[tops], tops.astype(np.uint64))
    return places[best > 0].astype(np.int64)


def _unit(vectors: Any) -> Any:
    return vectors * (1 / np.sqrt(dots(vectors, vectors)))


def _climbed(pairs: Pairs, normal: Any, enough: Any, *, is_first: bool) -> Contact:
    """A first climb takes no curvature from a negative gap, and soon leaves such pairs."""
    (d, count), shapes = normal.shape, pairs.shapes()
    numbers, v = library(normal).arange(count), np.zeros_like(pairs.factors[:, 0])
    found = Contact(library(normal).full(count, -np.inf), normal.copy(), v.copy())
    for step in range(_MOST_STEPS):
        along, squares = pairs.reaches(normal)
        ahead = dots(normal, pairs.delta)
        gap = ahead - np.sqrt(squares).sum(axis=0)
        inverse = 1 / np.sqrt(squares + _BLUR**2)[:, None]
        along *= inverse
        slopes = pairs.offsets(along)
        v, points = (v, pairs.offsets(v)) if step else (along, slopes)
        rest = pairs.delta - gap * normal
        miss = rest - points[0] - points[1]
        is_done = (np.sqrt(dots(miss, miss)) <= _SETTLED + 16 * UNIT * ahead) | (gap >= enough)
        is_done |= (step == _MOST_STEPS - 1) | ((gap < 0) & (is_first and step >= _STEPS_TO_PART))
        if is_leaving := 3 * np.count_nonzero(is_done) > len(gap):
            chosen = np.flatnonzero(is_done)
            found.put(numbers[chosen], Contact(gap, normal, v), chosen)
            if len(chosen) == len(gap):
                break

        points = points * inverse
        matrix = contracted("sijn,sn->ijn", shapes, inverse[:, 0])
        matrix -= contracted("sin,sjn->ijn", points, slopes)
        matrix += normal * normal[:, None]
        shift = np.maximum(gap, 0) if is_first else gap
        for k in range(d):
            matrix[k, k] += shift
        move = solved(matrix, rest - slopes[0] - slopes[1], 1e-13)
        move *= 1 / np.sqrt(np.maximum(dots(move, move), 1))
        turn = contracted("sijn,in->sjn", pairs.factors, move)
        if not is_first or step >= _FREE_STEPS:
            lost = np.flatnonzero(pairs.gaps(_unit(normal + move)) < gap - _BLUR)
            if len(lost):
                move[:, lost] *= _best_share(pairs.take(lost), normal[:, lost], move[:, lost])
        turn *= inverse
        v = along + turn - v * contracted("sjn,sjn->sn", along, turn)[:, None]
        v *= 1 / np.sqrt(np.maximum(contracted("sjn,sjn->sn", v, v), 1))[:, None]
        normal = _unit(normal + move)
        if is_leaving:
            left, state = np.flatnonzero(~is_done), (numbers, normal, v, shapes, enough)
            numbers, normal, v, shapes, enough = (each.take(left, axis=-1) for each in state)
            pairs = pairs.take(left)
    return found


def _best_share(pairs: Pairs, normal: Any, move: Any) -> Any:
    """Return the share of each move at which the gap stops rising. Whole moves can cycle."""
    (along, _), (turn, _) = pairs.reaches(normal), pairs.reaches(move)
    share, first = np.zeros_like(normal[0]), pairs.gaps(normal) - 2 * _BLUR
    for halving in range(1, _HALVINGS + 1):
        tried = share + 0.5**halving
        there, ends = normal + tried * move, along + tried * turn
        reaches = np.sqrt(contracted("sjn,sjn->sn", ends, ends) + _BLUR**2)
        gap, square = dots(there, pairs.delta) - reaches.sum(axis=0), dots(there, there)
        rise = dots(move, pairs.delta) - (contracted("sjn,sjn->sn", ends, turn) / reaches).sum(0)
        is_short = (rise * square > gap * dots(there, move)) & (gap >= first * np.sqrt(square))
        share = np.where(is_short, tried, share)
    return share


def _searched(pairs: Pairs, shares: Any, best: Any, normals: Any) -> tuple[Any, Any]:
    """Return starts for climbs, of which one leads to each pair's highest gap; and their pairs."""
    count, shapes = len(best), pairs.shapes()
    low, high = np.sqrt(shares) / (np.sqrt(shares) + np.sqrt(1 - shares))
    owners = library(best).arange(count * _FIRST_RANGES) // _FIRST_RANGES
    width = ((high - low) / _FIRST_RANGES)[owners]
    low = low[owners] + width * (library(best).arange(len(owners)) % _FIRST_RANGES)
    leaves, starts = [library(best).arange(count)], [normals]
    while len(owners):
        first, last = (u * u / (1 - 2 * u * (1 - u)) for u in (low, low + width))
        both = np.maximum(first + last - 2 * first * last, 1e-12)
        weights = np.stack([2 - first - last, first + last]) / both
        some = pairs.take(owners)
        normal = _best_normal(
            contracted("sijn,sn->ijn", shapes.take(owners, axis=-1), weights), some.delta
        )
        squares, along = some.reaches(normal)[1], dots(normal, some.delta)
        gaps, bounds = along - np.sqrt(squares).sum(axis=0), along - np.sqrt(dots(weights, squares))
        tops = highest(owners, gaps)
        tops = tops[gaps[tops] > best[owners[tops]]]
        best[owners[tops]], normals[:, owners[tops]] = gaps[tops], normal[:, tops]
        is_open = bounds > best[owners] + _TIE
        # The best normal so far is a start already, and so are those that are next to it.
        is_new = is_open & (width <= _NARROW) & (dots(normal, normals[:, owners]) < 0.999)
        leaves.append(owners[is_new])
        starts.append(normal[:, is_new])
        halved = np.flatnonzero(is_open & (width > _NARROW)).repeat(2)
        owners, width = owners[halved], width[halved] / 2
        low = low[halved] + width * (library(best).arange(len(halved)) % 2)
    return np.concatenate(leaves), np.concatenate(starts, axis=1)


def _best_normal(shape: Any, point: Any) -> Any:
    """Return the normal of the ellipsoid with these squared radii and axes, nearest to a point."""
    squares, axes = eigen(shape)
    squares, y = np.maximum(squares, 1e-17), contracted("ijn,jn->in", axes, point)
    y = np.copysign(np.maximum(abs(y), 1e-10), y)  # which is never the hard case
    apart = squares - squares.min(axis=0)
    along = y / (apart + secular_roots(np.sqrt(squares) * y, apart))
    return _unit(contracted("ijn,in->jn", axes, along))
