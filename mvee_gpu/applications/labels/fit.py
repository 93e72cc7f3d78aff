"""One ellipsoid for each object of a label image."""

from __future__ import annotations

import math
from functools import partial
from numbers import Real
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mvee_gpu.applications.groups.fit import warn_of_unconverged
from mvee_gpu.applications.groups.result import Groups, ImageFacts
from mvee_gpu.applications.labels.components import components_of
from mvee_gpu.applications.labels.voxels import Rim, find_rim
from mvee_gpu.applications.shapes.fit import ShapesResult
from mvee_gpu.geometry.grid import Grid
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.column_names import Names, or_numbers
from mvee_gpu.inputs.images import Image
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import real_array
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats, Ints, read_only
from mvee_gpu.strategies.engines import fit_listed
from mvee_gpu.strategies.fits import Fits
from mvee_gpu.strategies.options import FitOptions, Options
from mvee_gpu.strategies.progress import Reporter

_MAX_AXES_WITH_CORNERS = 12


def mvee_labels(
    image: Any,
    *,
    spacing: ArrayLike | None = None,
    affine: ArrayLike | None = None,
    extent: str = "centers",
    background: int | None = 0,
    components: bool = False,
    assume_labels: bool = False,
    min_radius: float | None = None,
    **options: Unpack[FitOptions],
) -> Groups:
    """Fit an ellipsoid to each object of a segmented image.

    Parameters
    ----------
    image : array_like
        Whole numbers or booleans, with any number of axes. A memory-mapped, HDF5, Zarr or Dask
        array is read a slab at a time.
    spacing : float or (d,) array_like, optional
        Coordinates are the indices times this, in the order of the array's axes.
    affine : (d + 1, d + 1) array_like, optional
        Or else they are the indices through this, as in NIfTI.
    extent : {"centers", "corners"}
        Hold the centres of the voxels, or whole voxels.
    background : int or None
        The value that is no object.
    components : bool
        Fit each connected part of a value by itself, as for a binary mask of many objects. Voxels
        that share a corner are connected. The parts are numbered from 1, and the whole image is
        loaded.
    assume_labels : bool
        Take whole numbers for labels even if they look like grey levels.
    min_radius : float, optional
        Give each the least ellipsoid whose radii are all at least this, as in `mvee`.
    **options
        The options of `mvee` that apply: `eps`, `centered`, `backend`, `device`, `nan_policy`,
        `strategy`, `solver`, `count`, `filtering`, `history`, `max_iterations`, `max_seconds`,
        `progress`. `nan_policy="omit"` takes NaN for background.

    Returns
    -------
    Groups
        A dict with a `Result` for each label, in order. `n_points` counts voxels, and `support`
        holds flat indices into the image. With "corners" each is a `ShapesResult`, whose contact
        points are the corners that prove the gap.

    Examples
    --------
    >>> shapes = mvee_labels([[0, 7, 7], [0, 7, 7]], spacing=2, extent="corners")
    >>> shapes[7].n_points, (shapes[7].ellipsoid.radii ** 2).round(4)
    (4, array([8., 8.]))
    """
    settings = Options.checked("mvee_labels", options, min_radius=min_radius)
    admitted = Image(image)
    steps, matrix = (
        None if each is None else real_array(each, name).astype(np.float64)
        for each, name in ((spacing, "spacing"), (affine, "affine"))
    )
    facts = ImageFacts(Grid.of(admitted.shape, steps, matrix), extent, checks.scalar(background))
    checks.check_flag(components, "components")
    checks.check_flag(assume_labels, "assume_labels")
    return fit_objects(admitted, facts, None, settings, components, assume_labels)


def fit_objects(
    image: Image,
    facts: ImageFacts,
    columns: Names | None,
    options: Options,
    components: bool,
    assume_labels: bool,
) -> Groups:
    grid, whole = facts.grid, facts.extent == "corners"
    checks.check_choice(facts.extent, "extent", ("centers", "corners"))
    if facts.background is not None:
        if not isinstance(facts.background, (Real, np.bool_)) or facts.background % 1:
            raise ValueError(f"background must be a whole number or None, not {facts.background!r}")
        facts = facts._replace(background=int(facts.background))
    if whole and len(grid.shape) > _MAX_AXES_WITH_CORNERS:
        raise ValueError(f"extent='corners' is for up to {_MAX_AXES_WITH_CORNERS} axes")
    reporter, omit = Reporter(options.progress, math.prod(grid.shape)), options.nan_policy == "omit"

    def rim_of(image: Image, background: int | None, trusted: bool) -> Rim:
        return find_rim(image, background, omit, trusted, lambda count: reporter(rows_read=count))

    if components:
        if not assume_labels:  # a grey image would fall into millions of parts
            rim_of(image := Image(image.whole()), facts.background, False)
        parts, values = components_of(image.whole(), facts.background, omit)
        rim, facts = rim_of(Image(parts), 0, True), facts._replace(values=values)
    else:
        rim = rim_of(image, facts.background, assume_labels)
    voxels, sizes, indices = rim.voxels, rim.sizes, grid.indices(rim.voxels)
    if whole:
        owners, offsets = rim.corners()
        voxels, indices = voxels[owners], indices[owners] + offsets
        sizes = np.diff(np.searchsorted(owners, np.cumsum(sizes)), prepend=0)
    elif not options.min_radius:
        _refuse_if_all_flat(indices, sizes, grid.shape)
    points = Array(grid.positions(indices), columns=columns)
    fits = fit_listed(points, np.arange(len(voxels)), sizes, options, reporter)
    reporter(rows_read=math.prod(grid.shape), last=True)
    fits.n_points = rim.counts
    if grid.rounding.any():
        _widen(fits, grid.rounding)
    make = partial(_object_of, fits, voxels, points.values if whole else None)
    names = or_numbers(columns, len(grid.shape))
    groups = Groups._of(rim.labels, range(len(sizes)), names, image=facts, fits=fits, make=make)
    warn_of_unconverged(groups, [rim.labels[at] for at in fits.unconverged], options)
    return groups


def _refuse_if_all_flat(indices: Floats, sizes: Ints, shape: tuple[int, ...]) -> None:
    """Such an axis is often time or channels, or else the slices were labelled one by one."""
    if indices.shape[1] < 3 or len(sizes) < 2 or 1 in shape:
        return
    firsts = np.repeat(indices[np.cumsum(sizes) - sizes], sizes, axis=0)
    is_flat = (indices == firsts).all(axis=0)
    if is_flat.any() and np.count_nonzero(~is_flat) > 1:
        raise ValueError(
            f"every object is flat along axis {is_flat.argmax()} of the image, so no volume is "
            "above 0. If that axis is not space, fit each of its planes alone; if it is, hold "
            "whole voxels with --extent corners (extent='corners')"
        )


def _widen(fits: Fits, rounding: Floats) -> None:
    """Make the fits hold the voxels however their positions round, by so much in each coordinate.

    One share of `blur` is for the positions that were fitted, one for the caller's own, and one
    for the division of T. The first also moves the support, and with it the least volume.
    """
    reaches = np.abs(fits.with_axes().maps) @ rounding
    is_along = np.arange(fits.dimension) < fits.rank[:, None]
    blur = np.hypot.reduce(reaches * is_along, axis=1)
    growth = 1 + 3 * blur
    fits.maps /= np.where(is_along, growth[:, None], 1)[:, :, None]
    fits.tolerance += np.where(is_along, 0, 2 * reaches)
    fits.radii *= growth[:, None]
    fits.rounding *= growth**2
    fits.gap += (1 + fits.gap) * np.expm1(np.minimum(4.5 * fits.rank * blur, 700))


def _object_of(fits: Fits, voxels: Ints, corners: Floats | None, number: int) -> Result:
    """Turn a fit of points into one of voxels. `voxels` has the flat index of each point's."""
    fit = fits.result(number)
    touched = read_only(voxels[fit.support])
    support, owners = np.unique(touched, return_inverse=True)
    fields = vars(fit).copy()
    fields["support"], fields["weights"] = support, np.bincount(owners, fit.weights)
    if corners is None:
        return Result(**fields)
    fields |= {"contact_points": corners[fit.support], "contact_shapes": touched}
    return ShapesResult(**fields, contact_weights=fit.weights)
