"""How far the points of one ellipsoid can lie from the centre of another, in the other's norm."""

from typing import TypeVar

import numpy as np

from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.frames import Frames
from mvee_gpu.geometry.precise import UNIT, squared_norms
from mvee_gpu.runtime.array_types import Floats

_OneOrMany = TypeVar("_OneOrMany", Frame, Frames)

_MULTIPLIERS = np.geomspace(1e-16, 1e4, 81)


def reach(old: _OneOrMany, radii: Floats, new: _OneOrMany) -> Floats:
    """Bound the distance in `new` of any point whose float64 distance in `old` is at most a radius.

    This is the one proof that a bound carries over to another ellipsoid. Stacks of k frames must
    have full rank, and take radii (k, m).

    In old coordinates the new ones are M y + b. With s the eigenvalues of M Mᵀ, and β the vector b
    in its eigenbasis, Lagrangian duality gives, for every λ > max s,

        max over ‖y‖ ≤ ρ of ‖M y + b‖²  ≤  λ ρ² + Σ β² λ / (λ − s).

    The best λ gives equality, so this is sharper than ‖M‖ρ + ‖b‖. A grid of λ comes close enough.
    """
    if new.transform.shape[-2] == 0:
        return np.zeros_like(radii)
    shift = (old.center - new.center)[..., None]
    affine = new.transform @ np.concatenate([old.basis, shift], axis=-1)
    largest = np.abs(affine).max(axis=(-2, -1))[..., None]
    in_range = (largest > 1e-100) & (largest < 1e100)
    affine = np.where(in_range[..., None], affine, 1.0)

    # The scan's rounding, and that of old.basis as the inverse of old.transform.
    radii = radii / (1 - np.asarray(old.noise)[..., None]) ** 2

    # The rounding of M and b, and the freedom that points have across a flat hull.
    magnitude = np.abs(new.transform)
    unit = (shift.shape[-2] + 2) * UNIT
    error = radii * _length(magnitude @ old.extent[..., None]) + _length(magnitude @ np.abs(shift))
    error *= unit
    if isinstance(old, Frame) and old.hull.is_flat:
        across, linear = old.hull.dependent, affine[:, :-1]
        stray = np.abs(new.transform[:, across] - linear @ old.transform[:, across])
        terms = magnitude[:, across] + np.abs(linear) @ np.abs(old.transform[:, across])
        freedom = 2 * old.hull.tolerance[:, None]
        error += _length((stray + 2 * (old.noise + unit) * terms) @ freedom)
    beyond = np.where(largest <= 1e-100, 1e-90 * (1 + radii), np.inf)
    return np.asarray(np.where(in_range, _bound_image(affine, radii) * (1 + unit), beyond) + error)


def _length(column: Floats) -> Floats:
    """Return the length (..., 1) of a column (..., r, 1). If its square overflows, so does that."""
    return np.sqrt(squared_norms(column.mT))


def _bound_image(affine: Floats, radii: Floats) -> Floats:
    """Bound ‖M y + b‖ over ‖y‖ ≤ each radius, where `affine` is M with b as a last column."""
    linear, offset = affine[..., :-1], affine[..., -1:]
    values, vectors = np.linalg.eigh(linear @ linear.mT)
    top = values[..., -1:] * (1 + 8 * affine.shape[-2] * UNIT) + 1e-250  # it is 0 for a point
    above = top * _MULTIPLIERS
    slopes = top + above
    gaps = above[..., None] + (top - values)[..., None, :]
    intercepts = slopes * ((offset.mT @ vectors) ** 2 / gaps).sum(axis=-1)
    squares = radii[..., None] ** 2 * slopes[..., None, :] + intercepts[..., None, :]
    return np.asarray(np.sqrt(squares.min(axis=-1)))
