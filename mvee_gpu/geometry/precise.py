"""Rounding bounds, and the product T(x − c) in about 75-bit precision.

`numpy.longdouble` is plain float64 on Windows and Apple silicon, and has no BLAS anywhere. So the
product is split instead (Ozaki's scheme): the leading bits of both factors multiply with no
rounding at all, and what is left is so small that its rounding does not matter.
"""

import numpy as np

from mvee_gpu.runtime.array_types import Floats

UNIT = 2.0**-53
"""The largest relative error of one float64 operation."""


def power_of_two(values: Floats) -> Floats:
    """Return the power of two just above each value, so that dividing by it is exact."""
    return np.ldexp(1.0, np.frexp(values)[1])


def lengths(vectors: Floats) -> Floats:
    """Return Euclidean norms along the last axis, with no overflow or underflow of squares."""
    unit = power_of_two(np.abs(vectors).max(axis=-1, initial=0.0))
    return np.asarray(unit * np.sqrt(squared_norms(vectors / unit[..., None])))


def squared_norms(vectors: Floats) -> Floats:
    """Return the sums of squares along the last axis."""
    sums: Floats = np.einsum("...i,...i->...", vectors, vectors)
    return sums


def map_noise(transform: Floats, extent: Floats) -> float:
    """Bound the relative error of ‖T(x − c)‖ in float64, for any order of summation.

    `extent` (d,) bounds |x − c| over the points with ‖T(x − c)‖ ≤ 1.
    """
    return float(map_noises(transform, extent))


def map_noises(transform: Floats, extent: Floats) -> Floats:
    """The same for stacks of them."""
    rank, dimension = transform.shape[-2:]
    sums = (np.abs(transform) @ extent[..., None])[..., 0]
    return np.asarray(UNIT * ((dimension + 2) * np.sqrt(squared_norms(sums)) + rank + 4))


def precise_share(dimension: int) -> float:
    """Return the part of `map_noise` that bounds `precise_map`, and 80-bit arithmetic too."""
    return 2.0**-11 + 2 * (dimension + 1) * 2.0 ** -_head_bits(dimension)


def precise_map(transform: Floats, center: Floats, extent: Floats, points: Floats) -> Floats:
    """Return T(x − c), shape (m, r), for points (m, d) whose offsets have the scale `extent`."""
    high = points - center
    back = high - points
    low = (points - (high - back)) - (center + back)  # Knuth: high + low is x − c exactly

    unit = power_of_two(extent)
    high /= unit
    low /= unit
    scaled = transform * unit

    bits = _head_bits(points.shape[-1])
    high_head, scaled_head = _leading(high, bits), _leading(scaled, bits)
    low += high - high_head
    tail = low @ scaled_head.T + high @ (scaled - scaled_head).T
    return high_head @ scaled_head.T + tail


def _head_bits(dimension: int) -> int:
    """Return how many bits two factors may have if d products are to add up exactly."""
    return (52 - dimension.bit_length()) // 2


def _leading(rows: Floats, bits: int) -> Floats:
    """Round each row to a common grid, `bits` bits below its largest entry."""
    largest = np.abs(rows).max(axis=-1, keepdims=True, initial=0.0)
    shift = power_of_two(largest) * (1.5 * 2.0 ** (52 - bits))
    return (rows + shift) - shift
