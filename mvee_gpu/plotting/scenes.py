"""What to draw: the ellipsoids, and a bounded number of their points."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.applications.groups.result import Groups, ImageFacts
from mvee_gpu.applications.labels.components import components_of
from mvee_gpu.backends.blocks import sample_rows
from mvee_gpu.backends.queries import thinned
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.inputs.column_names import system_of
from mvee_gpu.inputs.door import admit
from mvee_gpu.inputs.images import Image
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.runtime.printable import printable

_MAX_POINTS, _MAX_FACES, _MAX_PIXELS = 20_000, 30_000, 2_000_000
_VIEW, _THIN = 5, 0.25
"""Outliers are drawn up to so many extents of the fits from their middle, lest those shrink to a
dot. An extent counts as at least the second share of the largest."""

_NO_ROWS = np.empty(0, dtype=np.int64)


class Raster(NamedTuple):
    owners: Ints
    """The number of each pixel's ellipsoid, or −1."""
    affine: Floats
    """(2, 3), from its indices to coordinates."""


class Scene(NamedTuple):
    ellipsoids: Sequence[Ellipsoid]
    labels: Sequence[str] | None
    """Those of groups, each of which has its own colour."""
    title: str | None
    names: Sequence[str]
    cloud: Floats
    owners: Ints
    """The number of each point's ellipsoid, or −1."""
    support: Floats
    outliers: Floats
    box: Floats
    """The lowest and the highest corner of all the ellipsoids, if there are any."""
    is_cropped: bool = False
    raster: Raster | None = None
    is_image: bool = False
    order: Sequence[int] = (0, 1, 2)
    """In 3-D, the coordinates that are drawn across, back and up."""
    triangles: Floats | None = None
    """(m, 3, 3), of a mesh that was covered."""


def scene_of(subject: Any, points: Any) -> Scene:
    fits = list(subject.values()) if isinstance(subject, Mapping) else [subject]
    if wrong := [each for each in fits if not isinstance(each, (Result, Ellipsoid))]:
        if not isinstance(getattr(subject, "ellipsoid", None), Ellipsoid):
            kind = type(wrong[0]).__name__
            raise TypeError(f"plot draws a Result, an Ellipsoid or a dict of them, not {kind}")
        fits = [subject.ellipsoid]
    groups = subject if isinstance(subject, Groups) else Groups()
    shapes = [getattr(each, "ellipsoid", each) for each in fits]
    dimensions = {shape.dimension for shape in shapes} or {len(groups._columns)}
    if len(dimensions) > 1 or not (dimension := dimensions.pop()):
        raise ValueError("plot needs one or more ellipsoids, all of the same dimension")
    labels = [_literal(str(key)) for key in subject] if isinstance(subject, Mapping) else None
    names, nothing = shapes[0].columns if shapes else None, np.empty((0, dimension))
    title = _literal(", ".join(groups._group_by)) if isinstance(subject, Groups) else None
    corners = np.vstack([nothing, *(corner for shape in shapes for corner in shape.bounding_box)])
    box = np.array([corners.min(axis=0), corners.max(axis=0)]) if shapes else nothing
    titles = _titles(names, dimension)
    scene = Scene(shapes, labels, title, titles, nothing, _NO_ROWS, nothing, nothing, box)
    if groups._image:
        return _with_image(scene, groups, groups._image, points)
    if points is not None:
        results = [each for each in fits if isinstance(each, Result)]
        scene = _with_points(scene, results, groups, points)
    system = system_of(names) or {}
    return scene._replace(names=_with_units(scene.names, system.get("units", ())))


def _with_points(scene: Scene, results: list[Result], groups: Groups, points: Any) -> Scene:
    first = scene.ellipsoids[0]
    support = np.concatenate([_NO_ROWS, *(each.support for each in results)])
    outliers = np.concatenate(
        [_NO_ROWS, *(getattr(each, "outliers", _NO_ROWS) for each in results)]
    )
    outliers = outliers[sample_rows(len(outliers), _MAX_POINTS // 4)]
    members = groups._members
    sampled = sample_rows(len(members[1]), _MAX_POINTS) if members else _NO_ROWS
    faces = getattr(groups, "_faces", None)
    corners = _NO_ROWS if faces is None else faces.ravel()
    rows = np.unique(np.concatenate([support, outliers, sampled, corners]))
    admitted = admit(points, fitted=first.columns)
    cloud, asked = thinned(admitted, _MAX_POINTS, rows)
    if cloud.shape[1] != first.dimension or len(asked) < len(rows):
        raise ValueError(f"points must be the {first.dimension}-D points that were fitted")

    def at(wanted: Ints) -> Floats:
        return asked[np.searchsorted(rows, wanted)]

    if members:
        numbers = {label: number for number, label in enumerate(groups)}
        cloud = at(sampled)
        owners = np.array([numbers.get(label, -1) for label in members[0]])[members[1][sampled]]
    else:
        owners = _sole_holders(scene.ellipsoids, cloud)
    contacts = [getattr(each, "contact_points", at(each.support)) for each in results]
    middle, extent = scene.box.mean(axis=0), np.ptp(scene.box, axis=0)
    reach = (
        _VIEW * np.maximum(extent, _THIN * extent.max())
        if len(outliers) and extent.any()
        else np.inf
    )
    finite, near = ((np.abs(each - middle) < reach).all(axis=1) for each in (cloud, at(outliers)))
    return scene._replace(
        names=_titles(first.columns or admitted.columns, first.dimension),
        cloud=cloud[finite],
        owners=owners[finite],
        support=np.concatenate([scene.support, *contacts]),
        outliers=at(outliers)[near],
        is_cropped=not near.all(),
        triangles=_coarse(at(corners).reshape(-1, 3, 3)) if len(corners) else None,
    )


def _coarse(triangles: Floats) -> Floats:
    """Round the corners to ever wider grids, until few faces are left."""
    low, step = triangles.min(axis=(0, 1)), np.ptp(triangles, axis=(0, 1)).max() / 256
    while len(triangles) > _MAX_FACES:
        cells = np.rint((triangles - low) / (step or 1))
        keys = np.sort(cells @ [1, 1e3, 1e6])
        kept = np.unique(keys, axis=0, return_index=True)[1]
        triangles, step = low + step * cells[kept[np.diff(keys[kept]).all(axis=1)]], 1.5 * step
    return triangles


def _sole_holders(shapes: Sequence[Ellipsoid], cloud: Floats) -> Ints:
    """Stored groups do not know their rows, but a point in just one ellipsoid must be its own."""
    owners, holders = np.full(len(cloud), -1), np.zeros(len(cloud), dtype=np.int64)
    for number, shape in enumerate(shapes):
        inside = shape.contains(cloud)
        owners[inside], holders = number, holders + inside
    return np.where(holders == 1, owners, -1)


def _with_image(scene: Scene, groups: Groups, facts: ImageFacts, voxels: Any) -> Scene:
    grid, names = facts.grid, groups._names()
    titles = [_literal(f"axis {name}" if name.isdecimal() else name) for name in names]
    titles = _with_units(titles, [facts.unit] * len(names))
    scene = scene._replace(names=titles, is_image=True, order=_z_up(names, facts))
    values, steps = np.empty((0,) * len(names)), np.ones(len(names), dtype=np.int64)
    if voxels is not None:
        if (image := Image(voxels)).shape != grid.shape:
            raise ValueError(f"points must be the image of shape {grid.shape} that was fitted")
        if facts.values is not None:
            image = Image(components_of(image.whole(), facts.background, True)[0])
        values, steps = image.thinned(_MAX_PIXELS)
    distinct, codes = np.unique(values, return_inverse=True)
    numbers = {label: number for number, label in enumerate(groups)}
    known = np.array([numbers.get(label, -1) for label in distinct.tolist()], dtype=np.int64)
    owners = known[codes].reshape(values.shape)
    if len(names) == 2:
        return scene._replace(raster=Raster(owners, grid.affine * [*steps, 1]))
    filled = np.flatnonzero(owners >= 0)
    filled = filled[sample_rows(len(filled), _MAX_POINTS)]
    indices = np.array(np.unravel_index(filled, np.maximum(owners.shape, 1)), dtype=np.float64).T
    cloud = grid.positions(indices * steps)
    return scene._replace(cloud=cloud, owners=owners.reshape(-1)[filled])


def _z_up(names: Sequence[str], facts: ImageFacts) -> list[int]:
    """A stack's first axis is z, unless the axes have other names or an affine has placed them."""
    if sorted(names) == list("xyz"):
        return [names.index(each) for each in "xyz"]
    is_stack = names[0].isdecimal() and np.count_nonzero(facts.grid.affine) == len(names)
    return [2, 1, 0] if is_stack else [0, 1, 2]


def _titles(columns: Sequence[str] | None, dimension: int) -> list[str]:
    names = map(str, columns or ("xyz" if dimension <= 3 else range(dimension)))
    return [_literal(f"column {name}" if name.isdecimal() else name) for name in names]


def _with_units(names: Sequence[str], units: Sequence[str | None]) -> list[str]:
    return [
        f"{name} ({_literal(unit)})" if unit else name for name, unit in zip_longest(names, units)
    ]


def _literal(text: str) -> str:
    """Matplotlib would read text between dollar signs as a formula."""
    return printable(text).replace("$", r"\$")
