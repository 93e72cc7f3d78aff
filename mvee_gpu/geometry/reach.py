"""How far the points of one ellipsoid can lie from the centre of another, in the other's norm."""

import math

import numpy as np

from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import UNIT
from mvee_gpu.runtime.aliases import Floats

_MULTIPLIERS = np.geomspace(1e-16, 1e4, 81)


def reach(old: Frame, radii: Floats, new: Frame) -> Floats:
    """Bound the distance in `new` of any point whose float64 distance in `old` is at most a radius.

    In old coordinates the new ones are M y + b. With s the eigenvalues of M Mᵀ, and β the vector b
    in its eigenbasis, Lagrangian duality gives, for every λ > max s,

        max over ‖y‖ ≤ ρ of ‖M y + b‖²  ≤  λ ρ² + Σ β² λ / (λ − s).

    The best λ gives equality, so this is sharper than ‖M‖ρ + ‖b‖. A grid of λ comes close enough.
    """
    if new.rank == 0:
        return np.zeros_like(radii)
    shift = old.center - new.center
    affine = new.transform @ np.concatenate([old.basis, shift[:, None]], axis=1)
    if not 1e-100 < np.abs(affine).max() < 1e100:
        return np.full_like(radii, np.inf)

    # The scan's rounding, and that of old.basis as the inverse of old.transform.
    radii = radii / (1 - old.noise) ** 2

    # The rounding of M and b, and the freedom that points have across a flat hull.
    magnitude = np.abs(new.transform)
    unit = (len(shift) + 2) * UNIT
    error = unit * (radii * _length(magnitude @ old.extent) + _length(magnitude @ np.abs(shift)))
    if old.hull.is_flat:
        across, linear = old.hull.dependent, affine[:, :-1]
        stray = np.abs(new.transform[:, across] - linear @ old.transform[:, across])
        terms = magnitude[:, across] + np.abs(linear) @ np.abs(old.transform[:, across])
        error += _length((stray + 2 * (old.noise + unit) * terms) @ (2 * old.hull.tolerance))
    return np.asarray(_bound_image(affine, radii) * (1 + unit) + error)


def _length(vector: Floats) -> float:
    return math.hypot(*vector.tolist())


def _bound_image(affine: Floats, radii: Floats) -> Floats:
    """Bound ‖M y + b‖ over ‖y‖ ≤ each radius, where `affine` is M with b as a last column."""
    linear, offset = affine[:, :-1], affine[:, -1]
    values, vectors = np.linalg.eigh(linear @ linear.T)
    top = values[-1] * (1 + 8 * len(affine) * UNIT)
    above = top * _MULTIPLIERS
    slopes = top + above
    intercepts = slopes * ((offset @ vectors) ** 2 / (above[:, None] + (top - values))).sum(axis=1)
    return np.asarray(np.sqrt((radii[:, None] ** 2 * slopes + intercepts).min(axis=1)))
