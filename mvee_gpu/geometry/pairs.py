"""Whether two solid ellipsoids meet, and whether one holds the other."""

import numpy as np
import scipy

from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import UNIT, lengths
from mvee_gpu.geometry.secular import secular_roots
from mvee_gpu.runtime.array_types import Floats

_MAX_SLACK = 1e-7
"""Contact is judged with the rounding of the shapes to spare, but never with more than this."""

_THINNEST = 1e-17


def meet(one: Frame, other: Frame) -> bool:
    """Tell whether A₁v₁ − A₂v₂ = c₂ − c₁ has a solution with both v in the unit ball.

    A generalised SVD gives axes that suit both, however thin or flat each is. Along them the
    condition is a v₁ + b v₂ = β, with a² + b² = 1. The least ‖v₁‖ that goes with ‖v₂‖ = 1 is then
    at the root of a secular equation.
    """
    unit, shift = one.extent + other.extent, other.center - one.center
    scaled = shift / unit
    if not np.abs(scaled).max() <= 2:
        return False
    joint = np.concatenate((one.basis, other.basis), axis=1) / unit[:, None]
    directions, widths, rows = _svd(joint)
    along = scaled @ directions
    if one.hull.is_flat and other.hull.is_flat:
        # Where neither has any width, they must agree within the tolerances of their hulls.
        play = (_play(one) + _play(other)) / unit @ np.abs(directions) + 8 * len(unit) * UNIT
        widths = np.append(widths, np.zeros(len(unit) - len(widths)))
        wide = widths > play
        if (np.abs(along) > play + widths)[~wide].any():
            return False
        along, widths, rows = along[wide], widths[wide], rows[np.flatnonzero(wide)]
        if not len(along):
            return True
    turn, a, b = _common_axes(rows[: len(along), : one.rank], rows[: len(along), one.rank :])
    beta, ratio = (along / widths) @ turn, b / a
    p, delta = beta * ratio / a, ratio * ratio
    root = secular_roots(p[:, None], delta[:, None])
    v = beta * root / (a * (delta + root))
    return bool(v @ v <= 1 + min(8 * (one.noise + other.noise), _MAX_SLACK))


def _common_axes(first: Floats, second: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the rotation that makes the rows of both orthogonal, and their lengths in each."""
    turn, values, _ = _svd(first)
    a = np.zeros(len(turn))
    a[: len(values)] = values
    rest = turn.T @ second
    b = np.sqrt(np.einsum("ij,ij->i", rest, rest))
    if len(b) > 1 and b[1] < 1e-3:  # where a is nearly 1, only the second can tell the axes apart
        count = np.count_nonzero(a > 0.9)
        inner = _svd(rest[:count])[0]
        turn[:, :count] = turn[:, :count] @ inner
        b[:count] = lengths(inner.T @ rest[:count])
        a[:count] = np.sqrt(1 - b[:count] ** 2)
    return turn, np.maximum(a, _THINNEST), np.maximum(b, _THINNEST)


def holds(outer: Frame, inner: Frame) -> bool:
    """Tell whether the farthest point of `inner`, in the frame of `outer`, is in the unit ball."""
    shift = inner.center - outer.center
    if outer.hull.is_flat:
        normals = outer.hull.normals
        across = np.abs(normals @ shift) + lengths(normals @ inner.basis)
        if not (across <= 1 + np.abs(normals) @ _play(inner)).all():
            return False
    offset, stretch = outer.transform @ shift, outer.transform @ inner.basis
    limit = (1 + min(2 * (outer.noise + inner.noise), _MAX_SLACK)) ** 2
    square = float(offset @ offset)
    if not square <= limit or not stretch.size:
        return square <= limit
    if not np.abs(stretch).max() < 2:
        return False
    directions, radii, _ = _svd(stretch)
    p, delta = radii * (offset @ directions)[: len(radii)], radii[0] ** 2 - radii**2
    (root,) = secular_roots(p[:, None], delta[:, None])
    if square + radii[0] ** 2 + root + p @ (p / (delta + root)) <= limit:
        return True
    return not square and np.array_equal(outer.transform, inner.transform)


def _play(frame: Frame) -> Floats:
    """Return how far off its hull, in each coordinate, a point still counts as on it."""
    play = np.zeros(len(frame.center))
    play[frame.hull.dependent] = frame.hull.tolerance
    return play


def _svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Return full factors. NumPy's checks would take longer than the work on a small matrix."""
    if not matrix.size:
        return np.eye(len(matrix)), np.empty(0), np.eye(matrix.shape[1])
    left, values, right, failed = scipy.linalg.lapack.dgesvd(matrix)
    if failed:
        raise np.linalg.LinAlgError("the SVD did not converge")
    return left, values, right
