"""GeoParquet's primary column, which Feather files may have too. Shapely decodes its points."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from mvee_gpu.io.reference_systems import System, from_projjson
from mvee_gpu.runtime.extras import require


class Primary(NamedTuple):
    name: str
    encoding: str
    types: list[str]
    """Those that occur, such as "Point Z". There are none if the writer did not look."""
    system: System | None

    @staticmethod
    def of(metadata: Mapping[bytes, bytes] | None) -> "Primary | None":
        try:
            geo = json.loads((metadata or {})[b"geo"])
            column = geo["columns"][name := geo["primary_column"]]
            types = column.get("geometry_types", column.get("geometry_type", []))
            types = [types] if isinstance(types, str) else list(types)
            system = from_projjson(column.get("crs", "EPSG:4326"))  # the standard's default
            known = [each for each in types if each != "Unknown"]
            return Primary(name, column["encoding"].lower(), known, system)
        except (KeyError, ValueError, TypeError, AttributeError):
            return None

    @property
    def may_be_points(self) -> bool:
        only_points = all(each.split()[0] == "Point" for each in self.types)
        return only_points and self.encoding in ("wkb", "point")


def coordinates(column: Any, name: str) -> list[Any]:
    """Return x, y and z of points in well-known binary, with NaN for what is missing."""
    shapely = require("shapely", "geoparquet", "reading GeoParquet")
    shapes = shapely.from_wkb(column.to_numpy(zero_copy_only=False))
    if len(others := shapes[shapely.get_type_id(shapes) > 0]):
        raise ValueError(
            f"column {name!r} holds a {others[0].geom_type}, and only points are read; export the "
            "vertices as points, or name other columns with --columns"
        )
    shapes[shapely.is_empty(shapes)] = None
    return [shapely.get_x(shapes), shapely.get_y(shapes), shapely.get_z(shapes)]
