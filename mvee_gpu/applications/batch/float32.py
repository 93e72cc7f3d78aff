"""Fits for a library that has no float64: rounded outwards, with a gap that is true of them.

Rounding the centre moves an ellipsoid by ‖T δ‖ of its radii. Rounding T, and a product with it in
float32, change a distance by at most e = 2⁻²⁴ (d + 3) ‖|T| extent‖. So the ellipsoid grows by both.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from mvee_gpu.geometry.frames import stacked_product
from mvee_gpu.strategies.fits import Fits

_UNIT = 2.0**-24

_THINNEST = 64
"""Times d² roundings of the longest radius, the least that float32 can measure."""


def in_float32(fits: Fits) -> Fits:
    """Return fits that hold these, and whose centres and maps float32 holds exactly."""
    d, wide = fits.dimension, replace(fits.with_axes(), rows=fits.rows.copy())
    wide.center = fits.center.astype(np.float32)
    moved = wide.center - fits.center
    is_used = np.arange(d, like=fits.rows) < fits.rank[:, None]
    radii = np.maximum(fits.radii, _THINNEST * d * d * _UNIT * fits.radii[:, :1])
    by_axes = np.where(is_used, 1 / radii, 0.0)[:, :, None] * fits.axes.swapaxes(1, 2)
    thickening = np.where(is_used, radii / fits.radii, 1.0).prod(axis=1)
    transform = np.where(thickening[:, None, None] > 1, by_axes, fits.transform)

    extent = _lengths(fits.axes * (radii * is_used)[:, None]) + abs(moved)
    reach = np.maximum(*(_lengths(_times(abs(each), extent)) for each in (transform, by_axes)))
    error = _UNIT * (d + 3) * reach + 4 * fits.noise
    growth = (1 + _lengths(_times(transform, moved)) + error) * (1 + error)
    maps = (transform / growth[:, None, None]).astype(np.float32)
    wide.maps = np.where(is_used[:, :, None], maps, fits.maps)
    wide.tolerance += ~is_used * _times(abs(fits.maps), abs(moved))
    wide.radii = radii * is_used * growth[:, None]
    wide.gap = (1 + fits.gap) * thickening * (growth / (1 - error)) ** fits.rank - 1
    return wide


def matrix_in_float32(fits: Fits) -> Any:
    """A matrix squares the reach of its rounding, so that of a thin fit needs more room than T."""
    reach = _lengths(_times(abs(fits.transform), _lengths(fits.axes * fits.radii[:, None])))
    room = 2 * _UNIT * np.maximum(reach * (reach - fits.dimension - 3), 0)
    return fits.matrix / (1 + room[:, None, None])


def _times(matrices: Any, vectors: Any) -> Any:
    return stacked_product(matrices, vectors[:, :, None])[:, :, 0]


def _lengths(vectors: Any) -> Any:
    return np.sqrt(sum(vectors[..., j] ** 2 for j in range(vectors.shape[-1])))
