"""Checked frames, from the ways in which people give an ellipsoid."""

import numpy as np
import scipy

from mvee_gpu.geometry.frame import Frame, with_rows_in_hull
from mvee_gpu.geometry.hull import Hull, find_hull
from mvee_gpu.geometry.precise import UNIT, lengths, power_of_two
from mvee_gpu.runtime.array_types import Floats

_LEAST_TOLERANCE = 1e-295


def from_transform(center: Floats, transform: Floats, hull: Hull | None = None) -> Frame:
    dimension = center.size
    if transform.size == 0:
        transform = transform.reshape(0, dimension)
    if not dimension or transform.shape[1:] != center.shape or len(transform) > dimension:
        raise ValueError(
            "center must have shape (d,) and transform (rank, d) with rank ≤ d, "
            f"not {center.shape} and {transform.shape}"
        )
    if not (np.isfinite(center).all() and np.isfinite(transform).all()):
        raise ValueError("center and transform must be finite")
    with np.errstate(all="ignore"):
        try:
            frame = Frame(center, transform, hull or _span_of_rows(center, transform))
            shape = len(frame.hull.free), len(frame.hull.free) + len(frame.hull.dependent)
            if shape == transform.shape and frame.noise < 1:
                return frame
        except (np.linalg.LinAlgError, IndexError, ValueError):
            pass
    raise ValueError("the rows of transform must be independent, and as many as the rank")


def _span_of_rows(center: Floats, transform: Floats) -> Hull:
    if len(transform) == len(center):
        return Hull.whole(len(center))
    directions = np.vstack([transform / lengths(transform)[:, None], np.zeros_like(center)])
    hull = find_hull(directions, centered=True)[0]
    magnitude = np.abs(center) + Frame(center, transform, hull).extent
    noise = 8 * (len(center) + 2) * UNIT * np.abs(hull.equations) @ magnitude
    return hull.with_tolerance(np.maximum(noise, _LEAST_TOLERANCE))


def from_axes(center: Floats, radii: Floats, axes: Floats) -> Frame:
    if center.ndim != 1 or radii.ndim != 1 or axes.shape != (len(center), len(radii)):
        raise ValueError(
            "center must have shape (d,), radii (k,) and axes (d, k), not "
            f"{center.shape}, {radii.shape} and {axes.shape}"
        )
    if not ((radii >= 0) & (radii < np.inf)).all():
        raise ValueError(f"radii must be finite and not negative, not {radii}")
    gram = axes.T @ axes
    if not np.abs(gram - np.eye(len(radii))).max(initial=0) <= 2e-3:
        raise ValueError(
            "the columns of axes must be perpendicular unit vectors; for other directions, apply "
            "transformed() to a ball"
        )
    used = radii > 0
    try:
        rows = np.linalg.solve(gram[np.ix_(used, used)], axes.T[used])
        return from_transform(center, rows / radii[used, None])
    except ValueError as error:
        if not np.isfinite(center).all() or not len(center):
            raise
        raise ValueError("float64 cannot hold so thin an ellipsoid; give a radius of 0") from error


def from_matrix(center: Floats, matrix: Floats) -> Frame:
    if center.ndim != 1 or matrix.shape != 2 * center.shape:
        raise ValueError(
            f"center must have shape (d,) and matrix (d, d), not {center.shape} and {matrix.shape}"
        )
    if not np.isfinite(matrix).all():
        raise ValueError("matrix must be finite")
    unit = power_of_two(np.sqrt(np.abs(matrix.diagonal())))
    scaled = matrix / unit / unit[:, None]
    if not np.abs(scaled - scaled.T).max(initial=0) <= 1e-6:
        raise ValueError("matrix must be symmetric")
    root, order, rank, _ = scipy.linalg.lapack.dpstrf(
        (scaled + scaled.T) / 2, tol=4 * len(unit) * UNIT
    )
    if rank < len(unit):
        raise ValueError(
            "matrix must be positive definite, or the set is unbounded; for a flat or very thin "
            "ellipsoid, use from_axes"
        )
    return from_transform(center, np.triu(root)[::-1, np.argsort(order)] * unit)


def covariance_root(mean: Floats, covariance: Floats) -> Floats:
    """Return R, (d, rank), with R Rᵀ = covariance. The rank does not depend on the units."""
    covariance = covariance.reshape(1, 1) if not covariance.ndim else covariance
    if mean.ndim != 1 or not len(mean) or covariance.shape != 2 * mean.shape:
        raise ValueError(
            f"mean must have shape (d,) and covariance (d, d), not {mean.shape} and "
            f"{covariance.shape}"
        )
    if not (np.isfinite(covariance).all() and np.isfinite(mean).all()):
        raise ValueError("mean and covariance must be finite")
    unit = np.sqrt(np.abs(covariance.diagonal()))
    scaled = np.nan_to_num(covariance / unit / unit[:, None], posinf=2, neginf=-2)
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    if not (np.abs(scaled - scaled.T).max() <= 1e-6 and values[0] >= -1e-6):
        raise ValueError("covariance must be symmetric, with no negative eigenvalue")
    kept = values > 16 * len(unit) * UNIT * values[-1]
    return np.asarray(unit[:, None] * vectors[:, kept] * np.sqrt(values[kept]))


def image(frame: Frame, linear: Floats, shift: Floats) -> Frame:
    """Return the frame of the image under x ↦ linear @ x + shift."""
    center, size = linear @ frame.center + shift, np.abs(linear)
    extent, rounding = size @ frame.extent, 4 * (len(frame.center) + 2) * UNIT
    if not np.isfinite(center + extent).all():
        raise ValueError("A and b must be finite, and so must the image")
    unit = power_of_two(extent)
    directions, widths, _ = np.linalg.svd(linear @ frame.basis / unit[:, None], full_matrices=False)
    rank = np.count_nonzero(widths > 2 * np.sqrt(len(center)) * rounding)
    directions, widths = directions[:, :rank], widths[:rank]
    directions[extent == 0] = 0.0  # a constant has no unit, and so no room for the SVD's noise
    if rank == len(center):
        return from_transform(center, (directions / widths).T / unit)

    order = (
        scipy.linalg.qr(directions.T, mode="r", pivoting=True)[1]
        if rank
        else np.arange(len(center))
    )
    free, dependent = order[:rank].astype(np.int64), order[rank:].astype(np.int64)
    inverse = np.linalg.inv(directions[free])
    slopes = directions[dependent] @ inverse
    slopes = np.where(np.abs(slopes) < UNIT, 0.0, slopes) * unit[dependent, None] / unit[free]
    # The images of points that were on the old hull, rounded, must be on the new one.
    play = size[:, frame.hull.dependent] @ frame.hull.tolerance
    play += rounding * (size @ np.abs(frame.center) + np.abs(shift) + 4 * len(center) * extent)
    tolerance = np.maximum(play[dependent] + np.abs(slopes) @ play[free], _LEAST_TOLERANCE)
    transform = np.zeros((rank, len(center)))
    transform[:, free] = inverse / widths[:, None] / unit[free]
    flat = Frame(center, transform, Hull(free, dependent, slopes, tolerance))
    return with_rows_in_hull(flat) if slopes.any() else flat
