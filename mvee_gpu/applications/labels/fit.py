"""One ellipsoid for each object of a label image."""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mvee_gpu.applications.groups.fit import fit_groups, warn_unless_all_converged
from mvee_gpu.applications.groups.result import Groups, ImageFacts
from mvee_gpu.applications.labels.voxels import find_rim
from mvee_gpu.applications.shapes.fit import ShapesResult
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.grid import Grid
from mvee_gpu.inputs import checks
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.inputs.images import Image
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import real_array
from mvee_gpu.result import Result, Status
from mvee_gpu.runtime.aliases import Floats, Ints, read_only
from mvee_gpu.runtime.frozen import record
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
    settings, admitted = Options.checked("mvee_labels", options), Image(image)
    steps, matrix = (
        None if each is None else real_array(each, name).astype(np.float64)
        for each, name in ((spacing, "spacing"), (affine, "affine"))
    )
    facts = ImageFacts(Grid.of(admitted.shape, steps, matrix), extent, checks.scalar(background))
    return fit_objects(admitted, facts, None, settings)


def fit_objects(image: Image, facts: ImageFacts, columns: Names | None, options: Options) -> Groups:
    grid, whole = facts.grid, facts.extent == "corners"
    checks.check_choice(facts.extent, "extent", ("centers", "corners"))
    if facts.background is not None:
        if not isinstance(facts.background, (Real, np.bool_)) or facts.background % 1:
            raise ValueError(f"background must be a whole number or None, not {facts.background!r}")
        facts = facts._replace(background=int(facts.background))
    if whole and len(grid.shape) > _MAX_AXES_WITH_CORNERS:
        raise ValueError(f"extent='corners' is for up to {_MAX_AXES_WITH_CORNERS} axes")
    reporter, omit = Reporter(options.progress, math.prod(grid.shape)), options.nan_policy == "omit"
    rim = find_rim(image, facts.background, omit, lambda count: reporter(rows_read=count))
    voxels, sizes, indices = rim.voxels, rim.sizes, grid.indices(rim.voxels)
    if whole:
        owners, offsets = rim.corners()
        voxels, indices = voxels[owners], indices[owners] + offsets
        sizes = np.diff(np.searchsorted(owners, np.cumsum(sizes)), prepend=0)
    points = Array(grid.positions(indices), columns=columns)
    results = list(
        filter(None, fit_groups(points, np.arange(len(voxels)), sizes, options, reporter))
    )
    reporter(rows_read=math.prod(grid.shape), last=True)

    fits = Groups._of({}, columns or tuple(map(str, range(len(grid.shape)))), image=facts)
    if not results:
        return fits
    changes = _widened(results, grid.rounding) if grid.rounding.any() else [{}] * len(results)
    for label, count, result, (support, weights), changed in zip(
        rim.labels, rim.counts.tolist(), results, _supports(results, voxels), changes, strict=True
    ):
        fields = vars(result) | changed
        fields.update(support=support, weights=weights, n_points=count)
        if whole:
            fields["contact_points"] = read_only(points.values[result.support])
            fields["contact_weights"] = result.weights
            fields["contact_shapes"] = read_only(voxels[result.support])
        fits[label] = record(ShapesResult if whole else Result, **fields)
    warn_unless_all_converged(fits, options)
    return fits


def _supports(results: list[Result], voxels: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Yield each support as ascending voxels, with the weights of a voxel's corners summed."""
    owners = np.repeat(np.arange(len(results)), [len(each.support) for each in results])
    flat = voxels[np.concatenate([each.support for each in results])]
    order = np.lexsort((flat, owners))
    firsts = np.flatnonzero(np.diff(flat[order], prepend=-1))  # no voxel has two owners
    weights = np.concatenate([each.weights for each in results])[order]
    flat, weights = read_only(flat[order][firsts]), read_only(np.add.reduceat(weights, firsts))
    edges = np.searchsorted(owners[firsts], np.arange(len(results) + 1)).tolist()
    for part in map(slice, edges, edges[1:]):
        yield flat[part], weights[part]


def _widened(results: list[Result], rounding: Floats) -> Iterator[dict[str, Any]]:
    """Yield the fields of fits that hold the voxels however their positions are rounded.

    One share of `blur` is for the positions that were fitted, one for the caller's own, and one for
    the division of T. The first also moves the support, and with it the bound on the least volume.
    """
    shapes = [each.ellipsoid for each in results]
    ranks = np.array([each.rank for each in shapes])
    rows = np.concatenate([each._frame.transform for each in shapes])
    owners = np.repeat(np.arange(len(ranks)), ranks)
    blur = np.sqrt(np.bincount(owners, (np.abs(rows) @ rounding) ** 2, len(ranks)))
    factors, excesses = 1 + 3 * blur, np.expm1(np.minimum(4.5 * ranks * blur, 700))
    rows /= factors[owners, None]
    stops = np.cumsum(ranks).tolist()
    for result, shape, stop, factor, excess in zip(
        results, shapes, stops, factors.tolist(), excesses.tolist(), strict=True
    ):
        frame, hull = shape._frame, shape._frame.hull
        if hull.is_flat:
            hull = hull.with_tolerance(hull.tolerance + 2 * np.abs(hull.equations) @ rounding)
        frame = record(
            Frame, center=frame.center, transform=rows[stop - frame.rank : stop], hull=hull
        )
        gap = result.gap + (1 + result.gap) * excess
        lost = gap > result.eps and result.converged
        yield {
            "ellipsoid": Ellipsoid._of(frame, shape.columns),
            "gap": gap,
            "rounding": result.rounding * factor**2,
            "status": Status.PRECISION_LIMIT if lost else result.status,
            "history": result.history and (*result.history[:-1], gap),
        }
