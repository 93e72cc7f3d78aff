"""A float32 test that proves most points to be below a score, at half the cost or less.

The offset x − c is taken in float64, multiplied by a power of two for each column so that the
ellipsoid spans about ±1, and rounded to float32. So is T, divided by the same powers. A point at
distance ρ has |x − c| ≤ ρ·extent, so in any order of summation its float32 distance is within

    ρ·e + 1e-16,    e = 2⁻²⁴ ((d + 6) ‖|T| extent‖ + r + 4),

of ρ. The last term of the error covers whatever float32 flushes to zero. An overflow or a NaN fails
the test. On thin tilted clouds e is large, and there is no screen.

On a GPU, the offset of a float32 x is taken in float32 too, if the scales suit: x less the nearest
float32 to c, and then less the rest of c. No float32 is nearer to c, so this costs four roundings
of |x − c| in place of one, and e allows for them. On the host it is x less that nearest float32
alone: see kernels/cpu/scan/float_screen.h.
"""

from typing import NamedTuple

from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import power_of_two
from mvee_gpu.runtime.array_types import Floats

_MAX_ERROR = 0.01
_SLACK = 1e-12
"""With e to spare, this much in a squared distance covers the error of 1e-16 in the distance."""


class Screen(NamedTuple):
    """A float32 score of at most shrink × level − slack proves a float64 score below the level."""

    transform: Floats
    scales: Floats
    shrink: float
    slack: float
    suits_float32: bool
    """Whether c and the scales fit in float32, and the slack covers a flushed x."""


def screen_for(frame: Frame) -> Screen | None:
    """Return the screen of a frame, unless it is flat or float32 is too coarse for it."""
    if frame.hull.is_flat:
        return None
    # `noise` is the same bound for float64, with d + 2. Doubling it covers d + 6, the float64
    # score's own error, and the terms of second order. For d = 1 the r + 4 makes up the rest.
    error = 2 * frame.noise * 2.0**29
    if not error <= _MAX_ERROR:
        return None
    unit = power_of_two(frame.extent)
    suits = unit.max() <= 2.0**100 and unit.min() >= 2.0**-40 and abs(frame.center).max() < 1e38
    return Screen(frame.transform * unit, 1 / unit, (1 - error) ** 2, _SLACK, bool(suits))
