"""How far the points of one ellipsoid can lie from the centre of another, in the other's norm."""

import numpy as np

from mvee_gpu.arrays import Floats
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import UNIT, lengths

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
    linear, offset = new.transform @ old.basis, new.transform @ shift
    size = max(np.abs(linear).max(initial=0.0), np.abs(offset).max())
    if not 1e-100 < size < 1e100:
        return np.full_like(radii, np.inf)
    values, vectors = np.linalg.eigh(linear @ linear.T)
    top = values[-1] * (1 + 8 * new.rank * UNIT)
    above = top * _MULTIPLIERS
    slopes = top + above
    intercepts = slopes * ((offset @ vectors) ** 2 / (above[:, None] + (top - values))).sum(axis=1)

    # The scan's rounding, and that of old.basis as the inverse of old.transform.
    radii = radii / (1 - old.noise) ** 2
    exact = np.sqrt((radii[:, None] ** 2 * slopes + intercepts).min(axis=1))

    # The rounding of M and b, and the freedom that points have across a flat hull.
    magnitude = np.abs(new.transform)
    unit = (len(shift) + 2) * UNIT
    stray = lengths(magnitude[:, old.hull.dependent] @ (2 * old.hull.tolerance))
    error = unit * (radii * lengths(magnitude @ old.extent) + lengths(magnitude @ np.abs(shift)))
    return np.asarray(exact * (1 + unit) + error + stray)
