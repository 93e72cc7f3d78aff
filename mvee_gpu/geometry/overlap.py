"""The volume that two solid ellipsoids share.

An affine map makes the smaller one the unit ball, and the other ‖scales · x − offsets‖ ≤ 1, with
its thinnest axis first. In 2-D the area has a closed form. In 3-D that area is integrated over
slices. With more dimensions, it is averaged over lines through the ball's centre.
"""

import math

import numpy as np

from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.array_types import Floats

_PANELS, _NODES, _SLICE_ERROR, _MOST_HALVINGS = 16, 7, 2e-10, 30
"""Lobatto's rule over slices. A panel is halved until that changes it by less than this. Its nodes
include its ends, since the area may drop to zero closer to one than any inner node."""

_LINES, _STANDARD_ERROR, _MOST_LINES = 1 << 12, 1.5e-4, 1 << 23
"""Lines come in scrambled Sobol sets of this size, until their mean is known this well."""

_LEAST_SETS = 24
"""Fewer sets would not tell their own spread."""

_QUARTIC_FLOOR = 1e-14
"""Two circles have no quartic term. One of this relative size adds only roots that are far away."""


def shared_fraction(smaller: Frame, other: Frame) -> float:
    """Return the share of `smaller` that lies in `other`. Neither is flat."""
    turn, scales, _ = np.linalg.svd(other.transform @ smaller.basis)
    offsets = np.abs(other.coordinates(smaller.center[None])[0] @ turn)
    scales = np.maximum(scales, 1e-100)
    if len(scales) > 3:
        return _along_lines(scales, offsets)
    if len(scales) == 2:
        return float(_areas(scales, offsets, np.ones(1), np.ones(1))[0] / math.pi)
    low, high = (each.item() for each in _span(scales[0], offsets[0], np.ones(1), np.ones(1)))
    return (high - low) / 2 if len(scales) == 1 else _over_slices(scales, offsets, low, high)


def _span(scale: float, offset: float, ball: Floats, other: Floats) -> tuple[Floats, Floats]:
    """Return the interval where |x| ≤ ball and |scale x − offset| ≤ other."""
    low = np.maximum(-ball, (offset - other) / scale)
    return low, np.maximum(low, np.minimum(ball, (offset + other) / scale))


def _root(square: Floats) -> Floats:
    return np.sqrt(np.maximum(square, 0))


def _areas(scales: Floats, offsets: Floats, ball: Floats, other: Floats) -> Floats:
    """Return the areas where ‖(x, y)‖ ≤ ball and ‖scales · (x, y) − offsets‖ ≤ other.

    The x of each crossing is a root of a quartic. Between two, the top and the bottom are each an
    arc of one curve. An error in a root costs only its square, and a false root costs nothing.
    """
    (a, b), (p, q) = scales, offsets
    low, high = _span(a, p, ball, other)
    middle, half = (low + high) / 2, (high - low) / 2
    # With x = middle + half t, these are b²y² on the circle and (b y − q)² on the ellipse.
    circle = b * b * np.array([-half * half, -2 * middle * half, ball * ball - middle * middle])
    shift, slope = a * middle - p, a * half
    u, v, w = np.array([-slope * slope, -2 * shift * slope, other * other - shift * shift]) - circle
    w = w - q * q
    quartic = np.array([u * u, 2 * u * v, v * v + 2 * u * w, 2 * v * w, w * w])
    quartic[2:] -= 4 * q * q * circle
    quartic /= np.abs(quartic).max(axis=0) + 1e-300
    companions = np.tile(np.eye(4, k=-1), (len(ball), 1, 1))
    companions[:, 0] = -(quartic[1:] / np.maximum(quartic[0], _QUARTIC_FLOOR)).T
    roots = np.clip(np.linalg.eigvals(companions).real, -1, 1)
    ends = np.ones_like(ball)
    x = middle + half * np.vstack([-ends, np.sort(roots).T, ends])

    def under(along: Floats, radius: Floats) -> tuple[Floats, Floats]:
        """Return a circle's height midway between the x, and its mean there times their step."""
        heights, between = _root(radius**2 - along**2), (along[1:] + along[:-1]) / 2
        angles = np.diff(np.arctan2(along, heights), axis=0)
        trapezoids = np.diff(along, axis=0) * (heights[1:] + heights[:-1])
        return _root(radius**2 - between**2), (
            trapezoids + radius**2 * (angles - np.sin(angles))
        ) / 2

    own, own_area = under(x, ball)
    wide, wide_area = under(a * x - p, other)
    level, wide_area = q * np.diff(x, axis=0), wide_area / a
    top = np.where(b * own < q + wide, own_area, (level + wide_area) / b)
    bottom = np.where(-b * own > q - wide, -own_area, (level - wide_area) / b)
    return np.asarray(np.maximum(top - bottom, 0).sum(axis=0))


def _over_slices(scales: Floats, offsets: Floats, low: float, high: float) -> float:
    legendre = np.polynomial.Legendre.basis(_NODES - 1)
    nodes = np.array([-1, *legendre.deriv().roots().real, 1])
    weights = 2 / (_NODES * (_NODES - 1) * legendre(nodes) ** 2)

    def integrals(starts: Floats, width: float) -> Floats:
        z = (starts[:, None] + width * (nodes + 1) / 2).ravel()
        radii = _root(1 - z * z), _root(1 - (scales[0] * z - offsets[0]) ** 2)
        areas = _areas(scales[1:], offsets[1:], *radii).reshape(-1, _NODES)
        return np.asarray(areas @ weights * width / 2)

    width, volume = (high - low) / _PANELS, 0.0
    starts = low + width * np.arange(_PANELS)
    coarse = integrals(starts, width)
    for _ in range(_MOST_HALVINGS):
        width /= 2
        starts = starts[:, None] + [0, width]
        fine = integrals(starts.ravel(), width).reshape(-1, 2)
        rough = np.abs(fine.sum(axis=1) - coarse) > _SLICE_ERROR
        volume += fine[~rough].sum()
        starts, coarse = starts[rough].ravel(), fine[rough].ravel()
        if not 0 < len(starts) < _PANELS**3:  # more would be rounding noise
            break
    return float((volume + coarse.sum()) / (4 / 3 * math.pi))


def _along_lines(scales: Floats, offsets: Floats) -> float:
    from scipy.special import ndtri  # slow to import
    from scipy.stats import qmc

    dimension, random, means = len(scales), np.random.default_rng(0), []
    base = (qmc.Sobol(dimension, scramble=True, seed=0).random(_LINES) * 2**30).astype(np.int64)
    for count in range(1, _MOST_LINES // _LINES):
        lines = ndtri(((base ^ random.integers(1 << 30, size=dimension)) + 0.5) / 2**30)
        lines *= scales / np.linalg.norm(lines, axis=1)[:, None]
        square = np.einsum("ij,ij->i", lines, lines)
        middle = lines @ offsets / square
        apart = middle[:, None] * lines - offsets
        half = _root((1 - np.einsum("ij,ij->i", apart, apart)) / square)
        ends = np.clip([middle - half, middle + half], -1, 1)
        near, far = np.copysign(np.abs(ends) ** dimension, ends)
        means.append((far - near).mean() / 2)
        if count >= _LEAST_SETS and np.std(means) < _STANDARD_ERROR * math.sqrt(count):
            break
    return float(np.mean(means))
