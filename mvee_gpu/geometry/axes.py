"""Radii and principal axes of an ellipsoid."""

import math

import numpy as np
import scipy

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import UNIT
from mvee_gpu.runtime.array_types import Floats

_TIE = 1e-4

_PLAIN_ASPECT = 1e4
"""Up to this ratio of radii, the usual SVD keeps twelve digits of each."""


def _compiled_axes(frame: Frame) -> tuple[Floats, Floats] | None:
    packed = kernels.principal_axes(frame.transform, frame.hull.equations)
    return None if packed is None else unpack_axes(packed, len(frame.center))


def unpack_axes(packed: Floats, dimension: int) -> tuple[Floats, Floats]:
    return packed[:dimension], packed[dimension:].reshape(dimension, dimension)


@twin(_compiled_axes)
def principal_axes(frame: Frame) -> tuple[Floats, Floats]:
    """Return the descending radii (d,) of a frame's unit ball, and its axes as a rotation (d, d).

    In each axis the entry of largest magnitude is positive. Entries within 0.01% of the largest
    count as tied and the first decides, so that rounding cannot flip a diagonal axis. The last axis
    then takes the sign that makes the set right-handed.
    """
    basis = frame.basis
    dimension, rank = basis.shape
    radii = np.zeros(dimension)
    if rank == 0:
        return radii, np.eye(dimension)
    axes, radii[:rank], _ = np.linalg.svd(basis)
    if radii[rank - 1] < radii[0] / _PLAIN_ASPECT:
        # The usual SVD knows small radii only relative to the largest. Jacobi's, with pivoting on
        # both sides, keeps their digits when the coordinates have very different units.
        # Asking for no right vectors corrupts the heap in SciPy 1.17.
        values, vectors, _, scale, _, info = scipy.linalg.lapack.dgejsv(
            basis, joba=2, jobu=0, jobv=0, jobr=0, jobt=0, jobp=1
        )
        if info == 0:
            radii[:rank] = values * (scale[0] / scale[1])
            axes = np.linalg.qr(vectors, mode="complete").Q
            axes[:, :rank] = vectors
    size = np.abs(axes)
    leading = (size >= (1 - _TIE) * size.max(axis=0)).argmax(axis=0)
    axes = axes * np.sign(axes[leading, np.arange(dimension)])
    axes[:, -1] *= np.linalg.slogdet(axes).sign
    return radii, axes + 0.0  # adding zero clears negative zeros


def radii_error(frame: Frame, least: float) -> float:
    """Return a generous relative error of the radii that are reported, none being below `least`."""
    aspect = min(1 + float(frame.extent.max()) / least, _PLAIN_ASPECT)
    return frame.noise + 8 * UNIT * (frame.rank + 2 + aspect)


def angles(x: Floats, y: Floats) -> Floats:
    """Return the radians in (−π/2, π/2] of the lines along some unit vectors."""
    upright = np.abs(x) <= UNIT
    return np.where(upright, np.pi / 2, np.arctan(y / np.where(upright, 1.0, x)))


def log_ball(dimension: int) -> float:
    """Return the logarithm of the unit ball's volume."""
    return dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2 + 1)
