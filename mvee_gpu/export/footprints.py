"""The shadows of fits on the map, as polygons in a GeoPackage or in GeoJSON."""

import os
import shutil
import sqlite3
import warnings
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from mvee_gpu.applications.groups.result import Groups
from mvee_gpu.export.kinds import MARK
from mvee_gpu.io.file_set import Files
from mvee_gpu.io.spellings import is_in_degrees
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats, Reals
from mvee_gpu.runtime.extras import require
from mvee_gpu.runtime.notices import warn
from mvee_gpu.strategies.fits import Fits

_LAYER = "footprints"

_CORNERS = 64
"""The polygon then has 0.1% more area than the shadow."""

_GROWTH, _THINNEST, _GRAIN = 1 + 1e-4, 1e-7, 1e-12
"""A shadow is grown by the first, and thickened by these shares of its extent and of its
coordinates. That covers all rounding, and even the shadow of one point is a valid polygon."""

_BENDING = 1e-3
"""An edge that is straight in degrees bends on the map. This share covers it up to 1,000 km."""

_MOST_COLUMNS = 40
"""The table has d² entries of axes, and SQLite takes 2,000 columns."""

_POLYGON = np.dtype([("order", "u1"), ("head", "<u4", 3), ("ring", "<f8", (_CORNERS + 1, 2))])
"""Well-known binary. The head is the type, and the counts of rings and of points."""


class Map(NamedTuple):
    plane: list[int]
    """The columns that point east and north."""
    height: int | None
    system: str | None

    @staticmethod
    def of(files: Files, dimension: int, path: Path) -> "Map":
        """Check all that can be checked before the fit."""
        require("pyogrio", "gis", "--footprints")
        if not 2 <= dimension <= _MOST_COLUMNS:
            raise ValueError(
                f"--footprints needs 2 to {_MOST_COLUMNS} columns (see --columns), not {dimension}"
            )
        if files.system and files.system.is_geocentric:
            raise ValueError(
                f"{files.system} is geocentric, so x and y are no map; for --footprints, project "
                "the points first"
            )
        if os.path.exists(f"{path}-wal"):
            raise ValueError(f"--footprints {path} is open in another program; close it there")
        axes, is_geojson = files.axes[:dimension], path.suffix.lower() == ".geojson"
        height = axes.index(2, 2) if 2 in axes[2:] else 2 if dimension > 2 else None
        plane = [1, 0] if axes[:2] == [1, 0] or files.longitude == 1 else [0, 1]
        system, why = None, "the files declare no reference system"
        if files.system and set(axes[:2]) == {0, 1}:
            system, why = files.system.horizontal.spelt(), f"{files.system} has no code or WKT"
        elif files.system:
            why = "the first two columns are not the x and y of the reference system"
        elif (
            is_geojson and files.longitude in (0, 1) and all(map(is_in_degrees, files.columns[:2]))
        ):
            system = "EPSG:4326"
        if not system and is_geojson:
            raise ValueError(
                f"GeoJSON must be in longitude and latitude, and {why}; give --footprints a name "
                "that ends in .gpkg, which keeps the coordinates as they are"
            )
        if not system and files.system:
            warn(f"{why}, so {path} will declare none; assign it in your GIS")
        return Map(plane, height, system)


def write(
    fit: Result | Groups, names: Sequence[str], place: Map, file: BinaryIO, path: Path
) -> None:
    groups = Groups._of([0], [fit], tuple(names)) if isinstance(fit, Result) else fit
    shapes, table = groups._shapes().with_axes(), groups.table()
    basis, is_geojson = _bases(shapes), path.suffix.lower() == ".geojson"
    columns = list(table.items())[isinstance(fit, Result) :]
    if place.height is not None:
        middle, reach = shapes.center[:, place.height], np.hypot.reduce(basis[:, place.height], 1)
        reach = reach * (1 + _THINNEST) + _GRAIN * np.abs(middle)
        columns += [("z_min", middle - reach), ("z_max", middle + reach)]
    polygons = np.zeros(len(basis), _POLYGON)
    polygons["order"], polygons["head"] = 1, (3, 1, _CORNERS + 1)
    polygons["ring"] = _rings(
        shapes.center[:, place.plane], basis[:, place.plane] * (1 + _BENDING * is_geojson)
    )
    *titles, key, geometry = _distinct([*(name for name, _ in columns), "fid", "geom"])
    options = {"RFC7946": "YES", "COORDINATE_PRECISION": 17}
    options = options if is_geojson else {"FID": key, "GEOMETRY_NAME": geometry}
    values, masks = zip(*(_storable(each) for _, each in columns), strict=True)
    pyogrio = require("pyogrio", "gis", "--footprints")
    with warnings.catch_warnings(), TemporaryDirectory() as folder:
        warnings.filterwarnings("ignore", "'crs' was not provided")
        copy = Path(folder) / f"map{path.suffix.lower()}"
        if not is_geojson and _layers(path):  # which GDAL keeps, but for the one that it writes
            shutil.copyfile(path, copy)
        try:
            require("pyogrio.raw", "gis", "--footprints").write(
                copy,
                np.fromiter((each.tobytes() for each in polygons), object),
                values,
                titles,
                masks,
                layer=_LAYER,
                driver="GeoJSON" if is_geojson else "GPKG",
                geometry_type="Polygon",
                crs=place.system,
                layer_options=options | {"DESCRIPTION": MARK},
            )
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
            advice = "; a name that ends in .gpkg needs no reprojection" * is_geojson
            raise ValueError(f"--footprints {path} cannot be made: {error}{advice}") from None
        if not is_geojson and (lost := _layers(path).keys() - _layers(copy).keys()):
            raise ValueError(f"--footprints {path} would lose {lost.pop()!r}; give another name")
        with copy.open("rb") as written:
            shutil.copyfileobj(written, file)


def has_room(path: Path) -> bool:
    """Tell whether a file is a GeoPackage in which no one else's layer has the name of ours."""
    return bool(layers := _layers(path)) and layers.get(_LAYER, MARK) == MARK


def _layers(path: Path) -> dict[str, str]:
    """Return the description of each layer, of any kind; or nothing, if it is no GeoPackage."""
    address = f"{path.absolute().as_uri()}?immutable=1&mode=ro"
    with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
        return dict(database.execute("SELECT lower(table_name), description FROM gpkg_contents"))
    return {}


def _bases(shapes: Fits) -> Floats:
    """Return maps from the unit ball. The inverse of T is the more exact, if units differ much."""
    basis, is_full = shapes.axes * shapes.radii[:, None], shapes.rank == shapes.center.shape[1]
    basis[is_full] = np.linalg.inv(shapes.transform[is_full])
    return np.asarray(basis)


def _rings(centers: Floats, basis: Floats) -> Floats:
    """Return closed, anticlockwise polygons (k, corners + 1, 2) around the images of the ball."""
    extents = np.hypot.reduce(basis, axis=2)
    widths = _THINNEST * extents + _GRAIN * np.maximum(np.abs(centers), extents[:, ::-1])
    widths[widths == 0] = _GRAIN
    basis = np.concatenate([_GROWTH * basis, widths[:, :, None] * np.eye(2)], axis=2)
    units = np.hypot.reduce(basis, axis=2, keepdims=True)
    axes, radii, _ = np.linalg.svd(basis / units, full_matrices=False)
    axes[:, :, 1] *= np.sign(np.linalg.det(axes))[:, None]
    turns = 2 * np.pi / _CORNERS * (np.arange(_CORNERS + 1) % _CORNERS)
    circle = np.column_stack([np.cos(turns), np.sin(turns)]) / np.cos(np.pi / _CORNERS)
    return np.asarray(centers[:, None] + circle @ (units * axes * radii[:, None]).mT)


def _distinct(names: list[str]) -> list[str]:
    """A GeoPackage does not tell capitals from small letters."""
    taken: dict[str, str] = {}
    for name in names:
        while name.lower() in taken:
            name += "_"
        taken[name.lower()] = name
    return list(taken.values())


def _storable(values: Reals) -> tuple[Any, Any]:
    """Also return where numbers are missing."""
    cells, gaps = values.tolist() if values.dtype.kind not in "bif" else [], None
    if None in cells and set(map(type, cells)) <= {int, float, type(None)}:
        gaps = np.array([each is None for each in cells])
        values = np.array([each or 0 for each in cells])
    if values.dtype.kind in "bif":
        return np.ascontiguousarray(values), gaps
    return np.array([None if each is None else str(each) for each in cells], object), None
