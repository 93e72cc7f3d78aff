"""The one equation behind nearest and farthest points: ‖p / (δ + s)‖ = 1, for δ ≥ 0 and s ≥ 0.

Along an ellipsoid's own axes, Lagrange's condition makes such a point a unit vector v = p / (δ +
s). The inverse of ‖v‖ is concave in s and nearly straight, so Newton's method climbs to the root
from the left and never passes it. If ‖v‖ < 1 even at s = 0, as for a point on an axis or at the
centre, then s is 0 and the rest of v lies along an axis whose δ is 0. That is the *hard case*.

Each column of p (d, m) is one problem. δ is (d, m), or (d, 1) if all share it. Both may be
CuPy arrays.
"""

import numpy as np

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.runtime.array_types import Floats

_ZERO = 1e-300
_MAX_STEPS = 200


def _compiled_roots(p: Floats, delta: Floats) -> Floats | None:
    if not isinstance(p, np.ndarray):
        return None
    return kernels.secular_roots(np.ascontiguousarray(p), np.ascontiguousarray(delta))


@twin(_compiled_roots)
def secular_roots(p: Floats, delta: Floats) -> Floats:
    """Return each s, with 1e-300 in place of 0."""
    roots: Floats = np.fmax(np.abs(p) - delta, _ZERO).max(axis=0)
    rows, s = np.arange(len(roots), like=roots), roots.copy()
    for _ in range(_MAX_STEPS):
        inverse = 1 / (delta + s)
        squares = np.square(p * inverse)
        square = squares.sum(axis=0)
        size = np.sqrt(square)
        still = size > 1 + 4e-16 * len(p)
        slope = (squares * inverse).sum(axis=0)
        s += np.where(still, (size - 1) * square / np.where(still, slope, 1.0), 0.0)
        if 2 * np.count_nonzero(still) <= len(s):
            roots[rows] = s
            rows, s, p = rows[still], s[still], p[:, still]
            delta = delta if delta.shape[1] == 1 else delta[:, still]
            if not len(rows):
                break
    roots[rows] = s
    return roots


def unit_solutions(p: Floats, delta: Floats, roots: Floats, spare: int) -> Floats:
    """Return each v. `spare` is an axis whose δ is 0."""
    v = p / (delta + roots)
    if len(hard := np.flatnonzero(roots <= _ZERO)):
        v[spare, hard] = 0.0
        v[spare, hard] = np.sqrt(np.maximum(1 - np.square(v[:, hard]).sum(axis=0), 0.0))
    return v


def farthest_points(offsets: Floats, radii: Floats) -> tuple[Floats, Floats]:
    """Maximise ‖offset + radii × v‖ over unit vectors v, for descending radii.

    Return a bound (m,) on each maximum, which is sharp but for its own rounding, and each v.
    """
    p, delta = radii * offsets, (radii[0] - radii) * (radii[0] + radii)
    roots = secular_roots(p, delta)
    dual = radii[0] ** 2 + roots + (offsets * offsets + p * p / (delta + roots)).sum(axis=0)
    return np.sqrt(dual), unit_solutions(p, delta, roots, 0)
