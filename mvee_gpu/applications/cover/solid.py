"""The search for a cover of a solid with little excess. It is a heuristic; `cells` has the proof.

It climbs through ever more pieces, and at each number keeps the least union so far. So more pieces
do no worse, but for the last small adjustments. The starts are Gaussian mixtures of the solid, and
the cover before with its loosest pieces cut in two.
"""

from collections.abc import Iterator
from itertools import count as counting

import numpy as np

from mvee_gpu.applications.cover.cells import members
from mvee_gpu.applications.cover.mesh import SIDE, Solid
from mvee_gpu.applications.cover.pieces import Fitter, Piece, total
from mvee_gpu.applications.cover.search import MOST_PIECES, Search
from mvee_gpu.applications.cover.union import Union, ball, descended, sphere
from mvee_gpu.geometry.precise import lengths
from mvee_gpu.runtime.array_types import Floats

_VERTICES, _SKIN, _CORE = 20_000, 40_000, 10_000
"""The sample: its most vertices, and all its points on the surface and inside."""

_MIXED_SKIN, _MIXED_CORE = 400, 2600
"""Of those, the starts see so many. Pieces that share out the volume leave no hollows."""

_MIXTURES, _TRIED, _MOVES = 5, 2, 2
"""For each number of pieces: the mixtures, how many of them descend, and how often the piece that
is least needed is tried elsewhere."""

_BRISK, _SETTLING = np.geomspace(0.1, 0.006, 150), np.geomspace(0.04, 0.002, 300)
_MENDING = np.geomspace(0.012, 0.0005, 100)
"""The steps of every start, of the best one, and of a cover that has missed some of the solid."""

_ROUNDS, _MISSES, _ROUGH_SLACK, _SLACK = 4, 400, 0.03, 0.003
"""How often the misses join the sample, how many of each piece, and the slack of the proofs."""

_BARELY = 0.97
"""A point with a higher squared distance counts as a miss, since the next steps may lose it."""

_PRICE = 0.02
"""If their number is free, each piece must cut the union's volume by this share."""

_SHARED_POINTS = 1000
_TETRAHEDRON = 3**0.5 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
"""It holds the unit ball."""


def solid_members(solid: Solid, count: int | None, random: np.random.Generator) -> list[Floats]:
    """Return the points (m, 3) that each piece is to be a fit of. Their hulls hold the solid."""
    skin, core = skin_of(solid, random), solid.inner_points(random)[0][:_CORE] / SIDE
    points = np.vstack([skin, core])
    mixed = np.vstack([core[:_MIXED_CORE], skin[: max(_MIXED_SKIN, _MIXED_CORE - len(core))]])
    union = _Climb(solid, points, mixed, random).best(count)
    for turn in range(_ROUNDS if len(union) > 1 else 0):
        missed = _missed(union, members(solid, union, _ROUGH_SLACK), random)
        points = np.vstack([points, missed])
        union = descended(union, points, _MENDING / 2**turn, random)

    # What a piece shares with another costs nothing, so its fit must not save on that.
    surfaces = union.placed(sphere(_SHARED_POINTS))
    shared = [
        SIDE * each[mask] for each, mask in zip(surfaces, union.shared(surfaces), strict=True)
    ]
    owned, loose = members(solid, union, _SLACK), solid.vertices[solid.loose]
    nearest = union.squares(loose / SIDE).argmin(axis=0)
    found = []
    for at, (own, free) in enumerate(zip(owned, shared, strict=True)):
        if len(own := _distinct(np.vstack([own, loose[nearest == at]]))):
            blurred = (own[:, None] + solid.margin * _TETRAHEDRON).reshape(-1, 3)
            found.append(solid.placed(np.vstack([blurred, free])))
    return found


class _Climb:
    def __init__(
        self, solid: Solid, points: Floats, mixed: Floats, random: np.random.Generator
    ) -> None:
        self._solid, self._points, self._mixed, self._random = solid, points, mixed, random
        self._search = Search(Fitter(mixed[:, None], centered=False), random)

    def best(self, count: int | None) -> Union:
        union = _union(self._search.whole()).holding(self._points)
        path = [descended(union, self._points, _MENDING, self._random)]
        for level in _levels(min(count or MOST_PIECES, len(self._mixed) // 20)):
            if not count and level > 2 * len(min(path, key=_price)) + 4:
                break
            mixtures = sorted((self._search.mixture(level) for _ in range(_MIXTURES)), key=total)
            starts = [_union(each) for each in mixtures[:_TRIED] if total(each) < np.inf]
            ends = (self._descended(each, _BRISK) for each in (*starts, self._cut(path[-1], level)))
            union = min(ends, key=_volume)
            for rank in range(_MOVES * (len(union) > 2)):
                moved = self._cut(self._without(union, rank), level)
                union = min(union, self._descended(moved, _BRISK), key=_volume)
            union = self._descended(union, _SETTLING)
            path.append(min(path[-1], union, key=_volume))
        return path[-1] if count else min(path, key=_price)

    def _descended(self, union: Union, steps: Floats) -> Union:
        return descended(union, self._points, steps, self._random)

    def _without(self, union: Union, rank: int) -> Union:
        """Leave out a piece that alone holds few of the points: the fewest, for rank 0."""
        is_in = union.squares(self._mixed) <= 1
        order = np.argsort(is_in[:, is_in.sum(axis=0) == 1].sum(axis=1), kind="stable")
        return Union(np.delete(union.maps, order[rank % len(union)], 0)).holding(self._mixed)

    def _cut(self, union: Union, count: int) -> Union:
        """Cut those with the most excess in two, so that there are up to `count`."""
        spots = SIDE * union.placed(ball(256))
        is_excess = ~self._solid.holds(spots.reshape(-1, 3)).reshape(len(union), -1)
        loosest = np.argsort(-(union.shares(256) * is_excess).sum(axis=1))[: count - len(union)]
        owners, maps = union.squares(self._mixed).argmin(axis=0), list(union.maps[:, None])
        for at in loosest.tolist():
            (piece,) = self._search.fitter.fit([np.flatnonzero(owners == at)])
            if piece.cost < np.inf and total(halves := self._search.halves(piece)) < np.inf:
                maps[at] = _union(halves).maps
        return Union(np.concatenate(maps))


def _volume(union: Union) -> float:
    return union.volume


def _price(union: Union) -> float:
    return float(np.log(union.volume) + _PRICE * len(union))


def _levels(count: int) -> Iterator[int]:
    """Yield 2, 3, 4, 6, 8, 12, ..., and last `count`."""
    for level in (first << doublings for doublings in counting() for first in (2, 3)):
        if count > 1:
            yield min(level, count)
        if level >= count:
            return


def _union(pieces: list[Piece]) -> Union:
    return Union(
        np.array([np.column_stack([p.transform, -p.transform @ p.center]) for p in pieces])
    )


def skin_of(solid: Solid, random: np.random.Generator) -> Floats:
    """Return vertices and other points of the surface, in random order."""
    vertices = _distinct(solid.vertices)
    vertices = vertices[random.permutation(len(vertices))[:_VERTICES]]
    triangles, count = solid.vertices[solid.faces], _SKIN - len(vertices)
    areas = lengths(np.cross(*(triangles[:, 1:] - triangles[:, :1]).swapaxes(0, 1))) + 1
    chosen = triangles[random.choice(len(areas), count, p=areas / areas.sum())]
    spots = (random.dirichlet([0.3] * 3, (count, 1)) @ chosen)[:, 0]  # many are near an edge
    return np.asarray(random.permutation(np.vstack([vertices, spots])) / SIDE)


def _missed(union: Union, owned: list[Floats], random: np.random.Generator) -> Floats:
    """Return members that are in no piece, or barely. They crowd where two only just meet."""
    found = []
    for points in (_distinct(each) / SIDE for each in owned):
        squares = union.squares(points).min(axis=0, initial=np.inf)
        found += [
            random.permutation(points[squares > _BARELY])[:_MISSES],
            points[np.argsort(-squares)[:5]],
        ]
    return np.vstack(found)


def _distinct(points: Floats) -> Floats:
    """Drop nearly all repeats, much sooner than `np.unique` would."""
    ranked = points[np.argsort(points @ [1, 2**0.5, 3**0.5])]
    return np.asarray(ranked[(np.diff(ranked, axis=0, prepend=np.nan) != 0).any(axis=1)])
