"""Ellipsoids in 3-D that hold some points between them, moved towards the least union.

If they hold a solid, the union's volume is the solid's and the excess. So the two are least
together, and overlap costs nothing. Each step follows two forces, in each ellipsoid's own frame.
The part of its surface that is in no other pulls inwards: that is the gradient of the union's
volume. Each point pushes its nearest ellipsoid outwards, ever more steeply as it nears the surface.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from mvee_gpu.runtime.array_types import Bools, Floats

_RAYS, _CORE_POINTS = 64, 4096
"""The points of each surface that pull in a step, and those of each inside that measure volume."""

_PUSH, _STEEPNESS, _HARDEST = 0.006, 0.35, 4
"""A point on the surface pushes with the first, where a whole surface pulls with 1. That grows
e-fold as its square grows by a step's length over the second, and at most so many times."""

_MOST_SIZES = 30
"""A push moves a small ellipsoid more than a large one, but by no more than this factor."""

_MOMENTUM, _MEMORY, _FAINT = 0.7, 0.9, 1e-4
"""As in Adam, with one scale for each ellipsoid."""

_REVIEW, _FRESH, _NEAR = 8, 5000, 1200
"""Every so many steps, so many points are drawn afresh. So many of the outermost push."""

_FEW = 20
"""For more ellipsoids than this, those two numbers grow in proportion."""

_ROWS, _COLUMNS = np.triu_indices(4)
_PLACES = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]])
"""Where each entry of a symmetric 4 × 4 matrix is among those ten."""


@dataclass(frozen=True)
class Union:
    maps: Floats
    """(k, 3, 4). Each takes (x, 1) to the coordinates in which its ellipsoid is the unit ball."""

    def __len__(self) -> int:
        return len(self.maps)

    @property
    def sizes(self) -> Floats:
        """The volumes, in units of the unit ball's."""
        return np.asarray(1 / np.abs(np.linalg.det(self.maps[:, :, :3])))

    def squares(self, points: Floats) -> Floats:
        """Return the squared distances (k, m), roughly."""
        return self.of_products(_products(points))

    def of_products(self, products: Floats) -> Floats:
        forms = (self.maps.mT @ self.maps)[:, _ROWS, _COLUMNS] * (1 + (_ROWS < _COLUMNS))
        return np.asarray(forms @ products)

    def placed(self, units: Floats) -> Floats:
        """Return points of the unit ball (m, 3) in each ellipsoid, as (k, m, 3)."""
        return np.asarray(
            (units - self.maps[:, None, :, 3]) @ np.linalg.inv(self.maps[:, :, :3]).mT
        )

    def shared(self, placed: Floats) -> Bools:
        """Tell which of those points lie in another ellipsoid, as (k, m)."""
        count = len(self)
        is_in = self.squares(placed.reshape(-1, 3)).reshape(count, count, -1) < 1
        is_in[np.arange(count), np.arange(count)] = False
        return np.asarray(is_in.any(axis=0))

    def holding(self, points: Floats) -> "Union":
        """Grow each to hold the points that are nearest to it. One with none is dropped."""
        squares, reach = self.squares(points), np.zeros(len(self))
        np.maximum.at(reach, squares.argmin(axis=0), squares.min(axis=0))
        return Union(self.maps[reach > 0] / np.sqrt(reach[reach > 0].clip(1))[:, None, None])

    def shares(self, count: int = _CORE_POINTS) -> Floats:
        """Return the volume that each of `count` points in each ellipsoid stands for, as (k, m)."""
        holders = [(self.squares(each) < 1).sum(axis=0) for each in self.placed(ball(count))]
        return self.sizes[:, None] / np.maximum(holders, 1) / count

    @cached_property
    def volume(self) -> float:
        return float(self.shares().sum())


@cache
def sphere(count: int) -> Floats:
    """Return evenly spread unit vectors, on Fibonacci's spiral."""
    heights, angles = (
        1 - (2 * np.arange(count) + 1) / count,
        np.pi * (3 - 5**0.5) * np.arange(count),
    )
    widths = np.sqrt(1 - heights**2)
    return np.column_stack([widths * np.cos(angles), widths * np.sin(angles), heights])


@cache
def ball(count: int) -> Floats:
    return np.asarray(sphere(count) * np.cbrt((np.arange(count) + 0.5) * 2**0.5 % 1)[:, None])


def _products(points: Floats) -> Floats:
    """Return (10, m), in which every squared distance is linear."""
    lifted = np.vstack([points.T, np.ones(len(points))])
    return np.asarray(lifted[_ROWS] * lifted[_COLUMNS])


def descended(union: Union, points: Floats, lengths: Floats, random: np.random.Generator) -> Union:
    """Take a step of each length, as a share of the radii. Return a union that holds the points."""
    count, near = len(union), np.empty((len(_ROWS), 0))
    drift, power = np.zeros((count, 3, 4)), np.zeros((count, 1, 1))
    drawn, kept = (each * max(count, _FEW) // _FEW for each in (_FRESH, _NEAR))
    turns = np.linalg.qr(random.standard_normal((len(lengths), 3, 3))).Q
    for step, length in enumerate(lengths.tolist()):
        if not step % _REVIEW:
            fresh = _products(points.take(random.integers(len(points), size=drawn), 0))
            near = np.hstack([near, fresh if step else _products(points)])
            least = union.of_products(near).min(axis=0)
            near = near[:, np.argpartition(-least, min(kept, len(least) - 1))[:kept]]
        force = _pull(union, sphere(_RAYS) @ turns[step]) - _push(union, near, length)
        drift = _MOMENTUM * drift + (1 - _MOMENTUM) * force
        power = _MEMORY * power + (1 - _MEMORY) * (force**2).sum(axis=(1, 2), keepdims=True)
        move = length * drift / np.sqrt(power / (1 - _MEMORY ** (step + 1)) + _FAINT)
        maps = union.maps + move[:, :, :3] @ union.maps
        maps[:, :, 3] += move[:, :, 3]
        union = Union(maps)
    return union.holding(points)


def _pull(union: Union, rays: Floats) -> Floats:
    """Return Σ y (y, 1)ᵀ over the rays y that end in no other ellipsoid, as (k, 3, 4)."""
    exposed = ~union.shared(union.placed(rays))
    return np.asarray((exposed @ _products(rays).T)[:, _PLACES[:3]] / len(rays))


def _push(union: Union, products: Floats, length: float) -> Floats:
    """Return the same sum over the points, each with its push."""
    squares, sizes = union.of_products(products), union.sizes
    least = squares.min(axis=0)
    pushes = _PUSH * np.exp(np.minimum((least - 1) * (_STEEPNESS / length), _HARDEST))
    moments = ((squares == least) @ (products * pushes).T)[:, _PLACES]
    lightness = (sizes.mean() / sizes).clip(1 / _MOST_SIZES, _MOST_SIZES)
    half = lightness[:, None, None] * union.maps @ moments
    return np.concatenate([half @ union.maps.mT, half[:, :, 3:]], axis=2)
