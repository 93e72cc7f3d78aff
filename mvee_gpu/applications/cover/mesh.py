"""The solid inside a mesh, on a lattice where "inside" is decided exactly.

A point is inside if it is inside any *body*: a closed part of the mesh. So bodies may overlap, and
a cavity counts as filled. A body's faces are turned to agree, and its inside is where they wind
round a point. Some cannot be, as where bodies share a wall. There a point is outside only if one of
six rays from it meets no face, which can only err towards covering more.

A hole is closed by a fan from its middle. Rims that lie close share one fan's tip. So the bodies of
patches that do not quite meet are cones from one point, and those together hold the whole inside.
"""

from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mvee_gpu.applications.cover.union import sphere
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import UNIT, lengths
from mvee_gpu.runtime.array_types import Bools, Floats, Ints

SIDE = 1 << 30
"""The lattice has coordinates from 0 to this, whose cross products fit in int64."""

_CRACK = 2e-6 * SIDE
"""A gap this narrow comes from rounding, as of float32, and is no hole."""

_SEAM = SIDE >> 5
"""Rims that come within a quarter of this are one hole, and some up to all of it."""

_DRAWS, _PROBES, _WAYS = 80_000, 500, 32
"""To find inner points; the most of them that send rays; and the rays of each."""

_MOST_EDGES = 1e6
"""A mesh may be so many of its usual edges across. Beyond that the search sees no body."""

_PAIRS = 1 << 20
"""So many pairs of a point and a face are tested at a time."""

_LONG_RUN = 16
"""If more points lie in a face's box, it pays to find which are near the face, as for a sliver."""


class NoSolidError(ValueError):
    """The mesh is a surface, and has no inside."""


class Solid:
    def __init__(self, points: Floats, faces: Ints) -> None:
        """`points` (n, 3) are finite. The lattice makes the edges about alike in all directions."""
        sides = (points[faces[:, 1:]] - points[faces[:, :1]]).reshape(-1, 3)
        if not len(sides) or (frame := Frame.spanning(sides, centered=True)).hull.is_flat:
            raise NoSolidError("the mesh is flat")
        frame = Frame(points[faces[0, 0]], frame.transform, frame.hull)
        mapped = frame.coordinates(points)
        self._low, self._step = mapped.min(axis=0), np.ptp(mapped, axis=0).max() / (SIDE - 1)
        self._frame, self.vertices = frame, np.rint((mapped - self._low) / self._step)
        if self._step * SIDE > _MOST_EDGES:
            raise ValueError(
                "the mesh's bodies are tiny beside the distance between them; cover each by itself"
            )
        rounding = 16 * UNIT * (np.abs(frame.transform) @ np.abs(points).max(axis=0)) / self._step
        self.margin = 2 + 4 * SIDE * frame.noise + float(lengths(rounding))
        """The true solid is within so many steps of this one, even after `placed` has rounded."""

        _, firsts, same = np.unique(points + 0.0, return_index=True, return_inverse=True, axis=0)
        faces = firsts[same][faces]
        closed, lines = _proper(faces), faces[(faces == np.roll(faces, 1, axis=1)).any(axis=1)]
        for mend in self._welded, self._with_slivers:
            if len(rims := _rims(closed)):
                closed = mend(closed, rims)
        if not len(closed):
            raise NoSolidError("no face of the mesh has three corners")
        self._walls, closed = closed, self._capped(closed)
        self.holes = len(self.vertices) - len(points)
        self._bodies, self._corners = _bodies(closed), self.vertices[closed].astype(np.int64)
        self.faces = np.vstack([closed, lines])
        self.loose = np.setdiff1d(firsts, self.faces)
        """The points that are in no face."""

    def placed(self, points: Floats) -> Floats:
        """Return the caller's coordinates for those of the lattice."""
        offsets = (self._low + self._step * points) @ self._frame.basis.T
        return np.asarray(self._frame.center + offsets)

    def on_lattice(self, points: Floats) -> Floats:
        return np.asarray((self._frame.coordinates(points) - self._low) / self._step)

    def inner_points(self, random: np.random.Generator) -> tuple[Floats, Ints]:
        """Return random points inside, and the body in whose box each was drawn."""
        low, high = np.full((2, self._bodies.numbers.max() + 1, 3), [[[np.inf]], [[0]]])
        least, most = bounds(self._corners)
        np.minimum.at(low, self._bodies.numbers, least)
        np.maximum.at(high, self._bodies.numbers, most)
        volumes = (high - low).prod(axis=1) + 1
        bodies = random.choice(len(low), _DRAWS, p=volumes / volumes.sum())
        is_in = self.holds(spots := random.uniform(low[bodies], high[bodies]))
        return spots[is_in], bodies[is_in]

    def enclosure(self) -> float:
        """Return the share of the rays from inside that meet a given face, in the best body.

        It is a half for a sheet, 0.7 for half a sphere, and five sixths for a box without a lid.
        """
        numbers, random = self._bodies.numbers, np.random.default_rng(0)
        if not np.isin(numbers, numbers[len(self._walls) :]).all():  # a body is closed as it is
            return 1.0
        spots, bodies = (each[:_PROBES] for each in self.inner_points(random))
        if not len(spots):
            return 0.0
        # The lattice would stretch a sheet that is barely bent into a bowl.
        every = (np.vstack([self.vertices, spots]) - SIDE / 2) @ self._frame.basis.T
        every *= SIDE / 4 / np.abs(every).max()
        shares = np.zeros(len(spots))
        for way in sphere(_WAYS):
            turn = np.linalg.qr(way[:, None], "complete").Q[:, ::-1]
            turned = (every @ turn * np.sign(way @ turn[:, 2]) + SIDE / 2).astype(np.int64)
            rows = _crossings(turned[len(self.vertices) :], turned[self._walls])[0]
            shares[np.unique(rows)] += 1 / _WAYS
        own = np.bincount(bodies, shares) / (np.bincount(bodies) + 2)  # a few points prove little
        return float(max(shares.mean(), own.max()))

    def holds(self, points: Floats) -> Bools:
        """Tell which points (m, 3) are inside. Within a step of the surface it may say either."""
        spots, inside = np.rint(points.clip(-1, SIDE)).astype(np.int64), np.zeros(len(points), bool)
        if not len(points):
            return inside
        bodies = self._bodies
        if len(faces := np.flatnonzero(bodies.signs)):
            rows, over, signs = _crossings(spots, self._corners[faces])
            count, over = bodies.numbers.max() + 1, faces[over]
            keys, pairs = np.unique(rows * count + bodies.numbers[over], return_inverse=True)
            inside[keys[np.bincount(pairs, signs * bodies.signs[over]) != 0] // count] = True
        if len(corners := self._corners[bodies.signs == 0]):
            rows = np.flatnonzero(~inside)
            for turn, side in product(range(3), (1, -1)):
                rays, walls = (
                    np.roll(each, turn, -1) * [1, 1, side] for each in (spots[rows], corners)
                )
                rows = rows[np.unique(_crossings(rays, walls)[0])] if len(rows) else rows
            inside[rows] = True
        return inside

    def _welded(self, faces: Ints, rims: Ints) -> Ints:
        """Join the corners of rims that all but coincide."""
        ends, moved = np.unique(rims), np.arange(len(self.vertices))
        pairs = KDTree(self.vertices[ends]).query_pairs(_CRACK, output_type="ndarray")
        _, firsts, parts = np.unique(_parts(pairs, len(ends)), True, True)
        moved[ends] = ends[firsts[parts]]
        self.margin += float(lengths(self.vertices[moved] - self.vertices).max())
        return _proper(moved[faces])

    def _with_slivers(self, faces: Ints, rims: Ints) -> Ints:
        """Add faces of no area where corners lie along another face's edge."""
        ends, slivers = np.unique(rims), [faces]
        starts, spans = self.vertices[rims[:, 0]], np.diff(self.vertices[rims], axis=1)[:, 0]
        near = KDTree(self.vertices[ends]).query_ball_point(starts + spans / 2, lengths(spans) / 2)
        for (first, last), start, span, rows in zip(rims, starts, spans, near, strict=True):
            others = [each for each in ends[rows].tolist() if each not in (first, last)]
            if others and span.any():
                along = (offsets := self.vertices[others] - start) @ span / (span @ span)
                is_on = lengths(offsets - along[:, None] * span) < _CRACK
                chain = [*np.array(others)[is_on][along[is_on].argsort()], last]
                fan = np.column_stack([[first] * len(chain[1:]), chain[:-1], chain[1:]])
                slivers.append(fan.astype(np.int64))
        return np.vstack(slivers)

    def _capped(self, faces: Ints) -> Ints:
        """Add a vertex for each hole, and a face from there to each of its edges."""
        keys, counts = np.unique(_edges(faces)[0], return_counts=True)
        if (counts > 1).all():
            return faces
        # A rim may run on along edges with three faces, as where a fin stands on a wall.
        odd, size = np.column_stack(np.divmod(keys[counts % 2 == 1], 1 << 32)), len(self.vertices)
        ends, links = np.unique(odd), [odd]
        for shift in range(4):
            cells = (self.vertices[ends] / _SEAM + shift / 4).astype(np.int64) @ [
                1,
                1 << 8,
                1 << 16,
            ]
            _, firsts, same = np.unique(cells, return_index=True, return_inverse=True)
            links.append(np.column_stack([ends, ends[firsts[same]]]))
        parts = _parts(np.vstack(links), size)[odd[:, 0]]
        is_open = np.isin(parts, parts[counts[counts % 2 == 1] == 1])
        rims, holes = odd[is_open], np.unique(parts[is_open], return_inverse=True)[1]
        first, last = self.vertices[rims.T]
        weights = lengths(last - first) + 1
        sums = np.column_stack([np.bincount(holes, weights * each) for each in (first + last).T])
        tips = np.rint(sums / np.bincount(holes, 2 * weights)[:, None])
        self.vertices = np.vstack([self.vertices, tips])
        return np.vstack([faces, np.column_stack([rims, size + holes])])


def _proper(faces: Ints) -> Ints:
    """Drop those with a corner twice, and the repeats of a face."""
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    ranked = np.sort(faces)
    order = np.lexsort(ranked.T)
    return np.asarray(faces[np.sort(order[np.diff(ranked[order], axis=0, prepend=-1).any(axis=1)])])


def _edges(faces: Ints) -> tuple[Ints, Bools]:
    """Return a key for each edge of each face, and whether it runs to the higher corner."""
    first, second = faces.ravel(), np.roll(faces, -1, axis=1).ravel()
    return np.minimum(first, second) << 32 | np.maximum(first, second), first < second


def _rims(faces: Ints) -> Ints:
    """Return the edges (k, 2) that have only one face."""
    keys, counts = np.unique(_edges(faces)[0], return_counts=True)
    return np.column_stack(np.divmod(keys[counts == 1], 1 << 32))


def _parts(pairs: Ints, count: int) -> Ints:
    links = coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    return np.asarray(connected_components(links, directed=False)[1], np.int64)


class _Bodies(NamedTuple):
    numbers: Ints
    """The body of each face."""
    signs: Ints
    """−1 for each face that must be turned over, else 1. It is 0 where they cannot agree."""


def _bodies(faces: Ints) -> _Bodies:
    """Faces form a patch across edges that have just two. A patch that is closed is a body."""
    count, (keys, is_rising) = len(faces), _edges(faces)
    order = np.argsort(keys, kind="stable")
    edges, starts, sizes = np.unique(keys[order], return_index=True, return_counts=True)
    twos = order[starts[sizes == 2, None] + np.arange(2)]
    # A face and its reverse are two nodes. Faces agree if they run along their edge in turn.
    links = twos // 3 + np.outer(is_rising[twos[:, 0]] == is_rising[twos[:, 1]], [0, count])
    sides = _parts(np.vstack([links, (links + count) % (2 * count)]), 2 * count).reshape(2, -1)
    patches, signs = sides.min(axis=0), np.where(sides[0] < sides[1], 1, -1)

    numbers, turns = edges.searchsorted(keys), np.where(is_rising, 1, -1) * signs.repeat(3)
    meetings, where = np.unique(numbers * 2 * count + patches.repeat(3), return_inverse=True)
    is_open = np.isin(patches, meetings[np.bincount(where, turns) != 0] % (2 * count))
    if is_open.any():
        links = np.column_stack([np.arange(count).repeat(3), count + numbers])
        wholes = _parts(links, count + len(edges))[:count]
        is_open = np.isin(wholes, wholes[is_open])
        patches = np.where(is_open, -1 - wholes, patches)
    return _Bodies(np.unique(patches, return_inverse=True)[1], signs * ~is_open)


def _crossings(spots: Ints, corners: Ints) -> tuple[Ints, Ints, Ints]:
    """Return each pair of a point and a face that is straight above it, and the face's side."""
    # The points lie in strips along y, so a face meets one run of them in each of some strips.
    cuts = np.unique(np.sort(spots[:, 0])[:: int(len(spots) ** 0.5)])
    keys = (cuts.searchsorted(spots[:, 0], "right") << 32) + spots[:, 1]
    order = keys.argsort()
    keys, low, high = keys[order], *bounds(corners)
    faces, strips = runs(*(cuts.searchsorted(each[:, 0], "right") for each in (low, high)))
    firsts = keys.searchsorted((strips << 32) + low[faces, 1])
    stops = keys.searchsorted((strips << 32) + high[faces, 1], "right")
    long, borders = np.flatnonzero(stops - firsts > _LONG_RUN), np.r_[-1, cuts, SIDE]
    ends = _reach(corners[faces[long]], borders[strips[long]], borders[strips[long] + 1])
    firsts[long], stops[long] = keys.searchsorted((strips[long] << 32) + ends)
    found, totals = [], np.cumsum(stops - firsts)
    for part in np.split(np.arange(len(faces)), np.flatnonzero(np.diff(totals // _PAIRS)) + 1):
        owners, places = runs(firsts[part], stops[part] - 1)
        rows, over = order[places], faces[part][owners]
        x = spots[rows, 0]
        near = (low[over, 0] <= x) & (x <= high[over, 0]) & (spots[rows, 2] <= high[over, 2])
        rows, over = rows[near], over[near]
        signs = _sides(corners[over] - spots[rows, None])
        found.append(np.array([rows, over, signs])[:, signs != 0])
    rows, over, signs = np.hstack(found)
    return rows, over, signs


def _reach(corners: Ints, left: Ints, right: Ints) -> Ints:
    """Return a y below each face, and one above it, where it lies between two values of x."""
    x, y = corners[..., 0].T, corners[..., 1].T
    next_x, next_y = np.roll(x, -1, axis=0), np.roll(y, -1, axis=0)
    slopes = (next_y - y) / np.where(next_x == x, 1, next_x - x)
    is_met = (np.maximum(x, next_x) >= left) & (np.minimum(x, next_x) <= right)
    ends = [y + slopes * (each.clip(left, right) - x) for each in (x, next_x)]
    low = np.minimum(*ends).min(axis=0, where=is_met, initial=SIDE)
    high = np.maximum(*ends).max(axis=0, where=is_met, initial=0)
    return np.array([low - 2, np.maximum(low, high) + 2]).astype(np.int64)


def _sides(corners: Ints) -> Ints:
    """Return ±1 for each face (k, 3, 3) that the z axis crosses above 0, and else 0.

    The axis is moved by (ε, ε²), so that it passes through no edge.
    """
    x, y, z = np.moveaxis(corners, 2, 0)
    next_x, next_y = np.roll(x, -1, axis=1), np.roll(y, -1, axis=1)
    areas = x * next_y - y * next_x
    signs = np.sign(np.where(areas != 0, areas, np.where(y != next_y, y - next_y, next_x - x)))
    side = np.trunc(signs.sum(axis=1) / 3).astype(np.int64)
    heights = (areas.astype(float) * np.roll(z, 1, axis=1)).sum(axis=1)
    return np.asarray(side * (heights * side > 0))


def bounds(shapes: Any) -> tuple[Any, Any]:
    """Return the lowest and the highest corner of the box around each shape (k, corners, 3)."""
    return reduce(np.minimum, shapes.swapaxes(0, 1)), reduce(np.maximum, shapes.swapaxes(0, 1))


def runs(firsts: Ints, lasts: Ints) -> tuple[Ints, Ints]:
    """Return every number from each first to its last, after the position of that pair."""
    sizes = lasts - firsts + 1
    owners = np.arange(len(sizes)).repeat(sizes)
    return owners, np.arange(len(owners)) + (firsts + sizes - sizes.cumsum())[owners]
