"""Partitions of a shape, and what they cost.

A shape is made of *items*, (n, m, d): each is m corners that must stay together. A point is an item
with one corner, and a triangle has three. The coordinates are whitened, so 1 is the shape's spread.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mvee_gpu.geometry.precise import squared_norms
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.strategies.engines import fit_listed
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.plan import direct_rows
from mvee_gpu.strategies.progress import Reporter

FLAT, _FLAT_ITSELF = 2e-6, 1e-4
"""A piece is flat but for rounding, as in float32, if it has a radius below the first, and is below
the second in its own terms too. A tiny or a far clump is thin only beside the whole cloud."""

_THIN = 1e-3
"""A thinner piece costs as if it were this thick, so nothing is gained by being nearly flat."""

_JITTERS = 20
"""A piece is flat in any case if it is no thicker than so many times the jitter."""

_APART = 2
"""A piece of few items must be so many of its own widths from all the others."""

_EPS = 3e-3
"""The gap of the trial fits, which only have to rank the choices."""

_STEP_VALUES = 1 << 17


class Piece(NamedTuple):
    members: Ints
    cost: float
    """The product of the radii, or infinity if the piece is flat or tiny."""
    center: Floats
    transform: Floats


def total(pieces: Sequence[Piece]) -> float:
    return sum(piece.cost for piece in pieces)


class Fitter:
    """Makes pieces of some items, many in one call of the solver."""

    def __init__(
        self, items: Floats, *, centered: bool, basis: Floats | None = None, jitter: float = 1e-14
    ) -> None:
        """`basis` takes the items back to the input's columns. `jitter` has been added to them."""
        self.items, self.middles, self.centered = items, items.mean(axis=1), centered
        self._options = Options(eps=_EPS, centered=centered, backend="numpy")
        _, corners, dimension = items.shape
        self._basis, self._jitter = np.eye(dimension) if basis is None else basis, jitter
        self.least = -(-2 * (dimension + 1) // corners)
        """The fewest items in a piece that is not apart: twice the corners of a simplex."""
        self.is_quick = direct_rows(self._options, dimension) > 0

    def of(self, members: Ints) -> "Fitter":
        items = self.items[members]
        return Fitter(items, centered=self.centered, basis=self._basis, jitter=self._jitter)

    def fit(self, sets: Sequence[Ints]) -> list[Piece]:
        _, corners, d = self.items.shape
        origin, identity = np.zeros(d), np.eye(d)
        pieces = [Piece(each, np.inf, origin, identity) for each in sets]
        if not (large := [at for at, each in enumerate(sets) if self._is_enough(each)]):
            return pieces
        rows = np.concatenate([sets[at] for at in large])
        rows = rows if corners == 1 else (rows[:, None] * corners + np.arange(corners)).ravel()
        sizes = np.array([len(sets[at]) * corners for at in large])
        points = Array(self.items.reshape(-1, d))
        shapes = fit_listed(points, rows, sizes, self._options, Reporter(None, 0)).with_axes()
        costs, least = shapes.radii.prod(axis=1), shapes.radii[:, -1]
        costs[least <= _JITTERS * self._jitter] = np.inf
        for at in np.flatnonzero((least < _THIN) & (costs < np.inf)).tolist():
            own = self._own_thickness(sets[large[at]], shapes.axes[at] * shapes.radii[at])
            is_flat = least[at] <= FLAT and own <= _FLAT_ITSELF
            costs[at] *= np.inf if is_flat else max(_THIN / max(least[at], own), 1)
        for at, *parts in zip(large, costs.tolist(), shapes.center, shapes.transform, strict=True):
            pieces[at] = Piece(sets[at], *parts)
        return pieces

    def _is_enough(self, members: Ints) -> bool:
        if len(members) >= self.least or 2 * len(members) < self.least:
            return bool(len(members) >= self.least)
        squares = squared_norms(self.middles - self.middles[members].mean(axis=0))
        reach = (1 + 2 * _APART) ** 2 * squares[members].max()
        return int(np.count_nonzero(squares <= reach)) == len(members)

    def _own_thickness(self, members: Ints, axes: Floats) -> float:
        """Return the least radius, if each column's unit is the spread of its densest eighth."""
        columns = np.sort(self._basis @ self.items[members].reshape(-1, len(axes)).T)
        run = min(max(columns.shape[1] // 8, 4), columns.shape[1] - 1)
        spreads = (columns[:, run:] - columns[:, :-run]).min(axis=1).clip(1e-300)
        scaled = self._basis @ axes / spreads[:, None]
        return float(np.linalg.svd(scaled.clip(-1e100, 1e100), compute_uv=False)[-1])

    def partition(self, owners: Ints) -> list[Piece]:
        """Fit the items of each owner. Those of a flat or tiny piece go to the other pieces."""
        pieces = self.fit([np.flatnonzero(owners == at) for at in np.unique(owners)])
        sound = [piece for piece in pieces if piece.cost < np.inf]
        if len(sound) in (0, len(pieces)):
            return pieces
        owners = cheapest(self.items, sound)[0]
        for at, piece in enumerate(sound):
            owners[piece.members] = at
        return self.fit([np.flatnonzero(owners == at) for at in range(len(sound))])


def squares(items: Floats, pieces: Sequence[Piece]) -> Floats:
    """Return the squared distance (pieces, n) of each item's farthest corner."""
    count, corners, d = items.shape
    maps = np.concatenate([piece.transform for piece in pieces])
    mapped = maps @ items.reshape(-1, d).T
    mapped -= np.concatenate([piece.transform @ piece.center for piece in pieces])[:, None]
    found = np.square(mapped, out=mapped).reshape(len(pieces), d, count, corners).sum(axis=1)
    return np.asarray(np.maximum.reduce([found[..., at] for at in range(corners)]))


def cheapest(items: Floats, pieces: Sequence[Piece], shrink: float = 1) -> tuple[Ints, Floats]:
    """Return the piece that must grow least to hold each item, and the item's square in it.

    The pieces are first shrunk, so that items on a surface have a price too, and may leave.
    """
    costs = np.array([[piece.cost] for piece in pieces])
    owners, found = np.empty(len(items), np.int64), np.empty(len(items))
    step = max(_STEP_VALUES // (len(pieces) * items[0].size), 1)
    for part in (slice(at, at + step) for at in range(0, len(items), step)):
        square = squares(items[part], pieces)
        with np.errstate(over="ignore"):
            growth = np.sqrt(square / shrink**2) ** items.shape[2] - 1
        owners[part] = np.where(growth > 0, costs * growth, square - 1).argmin(axis=0)
        found[part] = square[owners[part], np.arange(square.shape[1])]
    return owners, found
