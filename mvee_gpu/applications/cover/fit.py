"""A few ellipsoids that together hold a shape."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mvee_gpu.applications.cover.partition import partition
from mvee_gpu.applications.cover.result import Cover
from mvee_gpu.applications.groups.fit import warn_of_unconverged
from mvee_gpu.applications.shapes.fit import ShapesResult
from mvee_gpu.fit import fit_points, prepared
from mvee_gpu.geometry.precise import power_of_two
from mvee_gpu.inputs import checks, foreign
from mvee_gpu.inputs.column_names import or_numbers
from mvee_gpu.inputs.door import Input, admit, on_host
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import sort_by_code
from mvee_gpu.inputs.real_arrays import NoFiniteRowsError, finite_rows
from mvee_gpu.runtime.array_types import Bools, Floats, Ints, Seed
from mvee_gpu.runtime.threads import steady_arithmetic
from mvee_gpu.strategies.engines import fit_listed
from mvee_gpu.strategies.fits import Fits
from mvee_gpu.strategies.options import FitOptions, Options
from mvee_gpu.strategies.progress import Reporter

if TYPE_CHECKING:
    from mvee_gpu.applications.cover.mesh import Solid

_ENCLOSED, _BARELY_ENCLOSED = 0.75, 0.6
"""The `enclosure` from which a mesh with holes is a solid; and from which it can be asked to be."""


def mvee_cover(
    points: Any,
    pieces: int | None = None,
    *,
    faces: ArrayLike | None = None,
    solid: bool | None = None,
    seed: Seed = 0,
    **options: Unpack[FitOptions],
) -> Cover:
    """Cover the points with a few ellipsoids of small total volume.

    The partition is a heuristic. Each piece is a proved fit of its own points, so it is proved
    that every point is covered.

    Parameters
    ----------
    points : (n, d) array_like
        They must fit in this machine's memory.
    pieces : int, optional
        The most ellipsoids to use. By default it splits only where that clearly pays.
    faces : (m, 3) array_like of int, optional
        The rows of each triangle's corners. Every triangle is then covered whole.
    solid : bool, optional
        Whether the inside of the mesh is covered too, after any holes are closed. By default it
        is, unless the mesh is an open sheet. Without that, each triangle lies in one piece.
    seed : int or numpy.random.Generator, optional
        The same number gives the same partition.
    **options
        The options of `mvee` that apply: `eps`, `centered`, `backend`, `device`, `nan_policy`,
        `strategy`, `solver`, `count`, `filtering`, `history`, `max_iterations`, `max_seconds`,
        `progress`. They are for the final fit of each piece.

    Returns
    -------
    Cover
        `Groups` numbered from 0, with `assignment`, `volume`, `contains` and `sample`.

    Examples
    --------
    >>> import numpy as np
    >>> clump = np.random.default_rng(0).standard_normal((200, 2))
    >>> cover = mvee_cover(np.vstack([clump, clump + 50]))
    >>> len(cover), cover.assignment[[0, -1]]
    (2, array([0, 1]))
    """
    settings = Options.checked("mvee_cover", options)
    pieces = None if pieces is None else checks.check_count(pieces, "pieces", 1)
    if solid is not None:
        checks.check_flag(solid, "solid")
    return cover_input(admit(points), pieces, faces, seed, settings, solid=solid)


def cover_input(
    points: Input,
    count: int | None,
    faces: Any,
    seed: Seed,
    options: Options,
    *,
    solid: bool | None = None,
) -> Cover:
    points, options = prepared(points, options)
    array = on_host(points, "mvee_cover")
    values, random = array.values, np.random.default_rng(seed)
    finite = finite_rows(values, options.nan_policy)
    given = np.arange(len(values))[:, None] if faces is None else _checked(faces, len(values))
    complete = np.ones(len(given), bool) if finite is None else finite[given].all(axis=1)
    finite = np.ones(len(values), bool) if finite is None else finite
    corners = given if complete.all() else given[complete]
    if solid:
        _check_solid(values.shape[1], faces, options)
    is_mesh = values.shape[1] == 3 and given.shape[1] > 2
    fans = [corners[:, [0, at - 1, at]] for at in range(2, corners.shape[1])]
    triangles = np.vstack(fans) if is_mesh else None
    body = None
    # Centred pieces that hold a surface hold its inside too.
    if triangles is not None and solid in (None, True) and not options.centered:
        vertices = Array(_vertices(array, finite), columns=array.columns)
        body = _solid_in(vertices.values, triangles, is_asked=bool(solid))
    if body:
        cover, owners, shown = _of_solid(vertices, body, finite, corners, count, random, options)
    else:
        cover, owners, shown = _of_items(array, finite, corners, count, random, options)
    cover._assignment = np.full(len(given), -1)
    cover._assignment[complete] = owners[: len(corners)]
    cover._members, cover._faces, cover._solid = ([*cover, -1], shown), triangles, body
    warn_of_unconverged(cover, np.flatnonzero(~cover._shapes().converged).tolist(), options)
    return cover


def _of_items(
    array: Array,
    finite: Bools,
    corners: Ints,
    count: int | None,
    random: np.random.Generator,
    options: Options,
) -> tuple[Cover, Ints, Ints]:
    """Also return the piece of each item, and one that holds each row."""
    loose, size = finite.copy(), len(finite)
    loose[corners] = False
    if loose.any():  # points in no face are covered too, as faces with equal corners
        corners = np.vstack([corners, np.flatnonzero(loose)[:, None].repeat(corners.shape[1], 1)])
    whole = fit_points(
        array, Options(centered=options.centered, nan_policy="omit", backend="numpy")
    )
    owners = np.zeros(len(corners), dtype=np.int64)
    if whole.ellipsoid.rank and count != 1:
        with steady_arithmetic(0):
            owners = partition(array.values, corners, whole, count, random)

    runs = np.split(sort_by_code(owners), np.bincount(owners).cumsum()[:-1])
    runs = sorted(filter(len, runs), key=lambda run: run[0])  # number them as they first appear
    members, shown = [_distinct(corners[run].ravel()) for run in runs], np.full(size, len(runs))
    for number, (run, rows) in enumerate(zip(runs, members, strict=True)):
        owners[run] = shown[rows] = number
    fits, numbers = _fitted(array, np.concatenate(members), members, options), range(len(runs))
    columns = or_numbers(array.columns, array.values.shape[1])
    return Cover._of(numbers, numbers, columns, ("piece",), fits=fits), owners, shown


def _vertices(array: Array, finite: Bools) -> Floats:
    """Rows that are skipped stand in as copies of another."""
    if not finite.any():
        raise NoFiniteRowsError
    rows = np.where(finite, np.arange(len(finite)), finite.argmax())
    return np.asarray(array.values[rows], np.float64)


def _solid_in(vertices: Floats, triangles: Ints, *, is_asked: bool) -> Solid | None:
    from mvee_gpu.applications.cover.mesh import NoSolidError, Solid  # it is slow to import

    try:
        solid = Solid(vertices, triangles)
        if solid.enclosure() < (_BARELY_ENCLOSED if is_asked else _ENCLOSED):
            raise NoSolidError("the mesh is an open sheet, or its holes are as large as its faces")
    except NoSolidError as reason:
        if is_asked:
            advice = "close it, or cover its surface with solid=False (--no-solid)"
            raise ValueError(f"{reason}, so it bounds no solid; {advice}") from None
        return None
    return solid


def _of_solid(
    array: Array,
    solid: Solid,
    finite: Bools,
    corners: Ints,
    count: int | None,
    random: np.random.Generator,
    options: Options,
) -> tuple[Cover, Ints, Ints]:
    from scipy.spatial import KDTree  # these are slow to import

    from mvee_gpu.applications.cover.solid import solid_members

    rows, vertices = np.flatnonzero(finite), array.values
    with steady_arithmetic(0, heavy=True):
        members = solid_members(solid, count, random)
    points = Array(np.vstack(members), columns=array.columns)
    fits = _fitted(points, np.arange(len(points.values)), members, options)
    unit = power_of_two(np.abs(vertices).max())  # the tree squares its distances
    tree = KDTree(vertices[rows] / unit)
    pieces = []
    for fit in map(fits.result, range(len(members))):
        contacts = points.values[fit.support]
        nearest = rows[tree.query(contacts / unit)[1]]
        support, places = np.unique(nearest, return_inverse=True)
        weights = np.bincount(places, fit.weights).astype(np.float64)
        fields = vars(replace(fit, support=support, weights=weights))
        pieces.append(
            ShapesResult(
                **fields,
                contact_points=contacts,
                contact_weights=fit.weights,
                contact_shapes=nearest,
            )
        )
    cover = Cover._of(range(len(pieces)), pieces, or_numbers(array.columns, 3), ("piece",))
    middles, shown = cover.nearest(vertices[corners].mean(axis=1)), cover.nearest(vertices)
    return cover, middles, np.where(finite, shown, len(cover))


def _check_solid(dimension: int, faces: Any, options: Options) -> None:
    if faces is None or np.shape(faces)[1] < 3:
        raise ValueError(
            "solid (--solid) needs the triangles of a mesh: faces, or a PLY, OBJ, STL or "
            "OFF file that has them. Without it the points themselves are covered"
        )
    if dimension != 3:
        raise ValueError(f"solid needs a mesh in 3-D, not {dimension}-D; see --columns")
    if options.centered:
        raise ValueError("solid and centered do not combine; give one of them")


def _fitted(array: Array, order: Ints, members: Sequence[Sized], options: Options) -> Fits:
    report = Reporter(options.progress, len(order))
    fits = fit_listed(array, order, np.array(list(map(len, members))), options, report)
    report(last=True)
    return fits


def _distinct(rows: Ints) -> Ints:
    return rows if (rows[1:] > rows[:-1]).all() else np.unique(rows)


def _checked(faces: Any, size: int) -> Ints:
    rows = np.asarray(foreign.to_host(faces))
    if rows.ndim != 2 or not rows.shape[1] or rows.dtype.kind not in "iu":
        raise ValueError(
            f"faces must be whole numbers of shape (m, 3), not {rows.dtype} {rows.shape}"
        )
    if rows.size and not 0 <= rows.min() <= rows.max() < size:
        raise ValueError(
            f"faces must be row numbers from 0 to {size - 1}, not {rows.min()} to {rows.max()}"
        )
    return rows.astype(np.int64)
