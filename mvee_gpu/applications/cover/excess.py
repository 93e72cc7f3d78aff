"""How much room a cover takes beyond its solid, by sampling."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mvee_gpu.applications.cover.mesh import SIDE, Solid
from mvee_gpu.applications.cover.solid import skin_of
from mvee_gpu.applications.cover.union import ball, sphere
from mvee_gpu.ellipsoid import Ellipsoid

_INNER, _OUTER = 40_000, 20_000
"""The points in all the pieces, and on them. They give about two digits."""


class Excess(NamedTuple):
    volume: float
    """In a piece, and outside the solid."""
    share: float
    """That over the solid's volume."""
    reach: float
    """The farthest that the surface of a piece is outside the solid."""


def excess_of(pieces: Sequence[Ellipsoid], solid: Solid) -> Excess:
    def placed(units: np.ndarray) -> np.ndarray:
        return np.vstack([each.center + units @ (each.axes * each.radii).T for each in pieces])

    count, logs = _INNER // len(pieces) + 1, np.array([each.log_volume for each in pieces])
    spots = placed(ball(count))
    weights = np.exp(logs - logs.max()).repeat(count) / count
    weights /= np.sum([each.contains(spots) for each in pieces], axis=0).clip(1)
    outside, inside = np.bincount(solid.holds(solid.on_lattice(spots)), weights, 2)

    spots, unit = placed(sphere(_OUTER // len(pieces) + 1)), max(each.radii[0] for each in pieces)
    spots = spots[~solid.holds(solid.on_lattice(spots))]
    skin = solid.placed(SIDE * skin_of(solid, np.random.default_rng(0)))
    reach = KDTree(skin / unit, compact_nodes=False).query(spots / unit)[0].max(initial=0) * unit
    largest = max(each.volume for each in pieces)
    return Excess(outside * largest, outside / inside if inside else np.inf, reach)
