"""The derivatives of distances, in the library of the points that need them.

Each answer is `proved + (rebuilt − stop(rebuilt))`, or the proved value plus a linear function of
a `tracing.change`. So it has the value that the kernels gave, and only its derivative is new.
"""

from typing import Any, NamedTuple

from mvee_gpu.inputs import tracing


class Motion(NamedTuple):
    """How some ellipsoids change with their own points. Both changes are zero in value."""

    center: Any
    """(B, 1, d)."""
    strain: Any
    """The change E (B, d, d) of the matrix, where each is the unit ball along its own axes."""
    axes: Any
    radii: Any
    """(B, 1, d)."""


def of_distance(proved: Any, offsets: Any, transform: Any, motion: Motion | None = None) -> Any:
    """`offsets` (..., m, d) are from the centres. At a centre, the gradient is taken to be zero."""
    xp = tracing.namespace(offsets)
    offsets = xp.where(xp.isfinite(proved)[..., None], offsets, 0.0)
    if motion:
        y = (offsets - motion.center) @ motion.axes / motion.radii
        squares = xp.sum(y * (y + y @ motion.strain), axis=-1)
    else:
        squares = xp.sum((offsets @ transform.mT) ** 2, axis=-1)
    rebuilt = xp.sqrt(xp.where(squares > 0, squares, 1.0))
    return proved + (rebuilt - tracing.stop(rebuilt))


def of_signed_distance(proved: Any, points: Any, normals: Any, motion: Motion | None = None) -> Any:
    """It changes as the point, and the surface beside it, move along the normal."""
    xp = tracing.namespace(normals)
    if tracing.is_traced(points):
        proved = proved + xp.sum(normals * tracing.change(points), axis=-1)
    if motion:
        reach = normals @ motion.axes * motion.radii  # its direction is that of the nearest point
        height = xp.sqrt(xp.sum(reach * reach, axis=-1))
        shrinking = xp.sum(reach * (reach @ motion.strain), axis=-1) / xp.where(
            height > 0, height, 1.0
        )
        proved = proved + shrinking / 2 - xp.sum(normals * motion.center, axis=-1)
    return proved
