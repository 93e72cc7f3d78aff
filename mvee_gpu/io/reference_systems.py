"""The reference system that a file declares: its name, its units, and how to tell two apart.

pyproj reads the definitions. Without it, a system is known only by its EPSG code.
"""

import json
import re
from contextlib import suppress
from functools import lru_cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.runtime.printable import printable

_NO_NAMES = "", "unknown", "unnamed"
_USER_DEFINED = 32767
_GEOCENTRIC = 4978
_UNITS = {9001: ("metre", 1), 9002: ("foot", 0.3048), 9003: ("US survey foot", 1200 / 3937)}
"""By EPSG code: the name, and the length in metres."""

_PROJECTION_KEYS = range(3074, 3097)
"""The GeoTIFF keys that spell out a projection which has no code."""

_OWN_CODE = re.compile(r'"EPSG", ?"?(\d{1,9})"?\]\s*\]$')
"""The code with which WKT ends is that of the whole system."""

_DOUBLES, _STRINGS = 34736, 34737


class Datum(NamedTuple):
    """The horizontal or the vertical half of a system."""

    code: int | None = None
    name: str = ""
    unit: str | None = None
    definition: str = ""
    """As pyproj takes it."""
    parameters: tuple[Any, ...] = ()
    """Or else those of GeoTIFF's keys."""

    def differs_from(self, other: "Datum") -> bool | None:
        """Return None if that cannot be told."""
        if self.unit and other.unit and self.unit != other.unit:
            return True
        if self.code and other.code:
            return self.code != other.code
        if self.parameters and other.parameters:
            return self.parameters != other.parameters
        if self.definition == other.definition or not (any(self[:2]) or self.definition):
            return False
        if (mine := _parsed(self.definition)) and (theirs := _parsed(other.definition)):
            if mine.equals(theirs, ignore_axis_order=True):
                return False
            if mine.is_projected and theirs.is_projected:  # ESRI's WKT has no order of axes
                same_base = mine.geodetic_crs.equals(theirs.geodetic_crs, ignore_axis_order=True)
                if same_base and mine.coordinate_operation == theirs.coordinate_operation:
                    return False
            return (code := mine.to_epsg()) is None or code != theirs.to_epsg()
        names = {re.sub(r"19(?=84|83|27)|[\W_]", "", each.name).lower() for each in (self, other)}
        if "" not in names:
            return len(names) > 1
        return None if any(other[:2]) or other.definition else False

    def spelt(self) -> str | None:
        """Return a definition that GDAL takes, in the unit that the file declares."""
        crs, lengths = _parsed(self.definition), dict(_UNITS.values())
        if crs is None or self.unit not in lengths or self.unit == _datum(crs).unit:
            return self.definition or (f"EPSG:{self.code}" if self.code else None)
        record = {key: value for key, value in crs.to_json_dict().items() if key != "id"}
        unit = {"type": "LinearUnit", "name": self.unit, "conversion_factor": lengths[self.unit]}
        for axis in record["coordinate_system"]["axis"]:
            axis["unit"] = unit
        return str(_parsed(json.dumps(record)).to_wkt())

    def to_dict(self) -> dict[str, Any]:
        spelt = {"wkt": self.definition} if self.definition and not self.code else {}
        return {"epsg": self.code, "name": self.name or None} | spelt

    @staticmethod
    def from_dict(record: dict[str, Any]) -> "Datum":
        code = record.get("epsg")
        return Datum(
            code, record.get("name") or "", None, f"EPSG:{code}" if code else record.get("wkt", "")
        )

    def __str__(self) -> str:
        name = printable(self.name[:80])
        return f"EPSG:{self.code}" + (f" ({name})" if name else "") if self.code else name


class System(NamedTuple):
    horizontal: Datum
    vertical: Datum = Datum()
    geographic: bool = False
    """x and y are in degrees."""

    def differs_from(self, other: "System") -> bool | None:
        verdicts = [a.differs_from(b) for a, b in zip(self[:2], other[:2], strict=True)]
        return any(verdicts) or (None if None in verdicts else self.geographic != other.geographic)

    def __str__(self) -> str:
        return " + ".join(filter(None, map(str, self[:2]))) or "an unnamed system"

    def unit(self, axis: int) -> str | None:
        """Return the unit of x, y or z."""
        if axis == 2:
            return self.vertical.unit
        return "degree" if self.geographic else self.horizontal.unit

    @property
    def is_geocentric(self) -> bool:
        crs = _parsed(self.horizontal.definition)
        return bool(crs.is_geocentric) if crs else self.horizontal.code == _GEOCENTRIC

    def to_dict(self) -> dict[str, Any]:
        return {"horizontal": self.horizontal.to_dict(), "vertical": self.vertical.to_dict()}

    @staticmethod
    def from_dict(record: dict[str, Any]) -> "System":
        """The units are left out, since they are stored for each column."""
        across, up = (Datum.from_dict(record.get(half, {})) for half in ("horizontal", "vertical"))
        return System(across, up, "degree" in record.get("units", ()))


@lru_cache(64)
def _parsed(definition: str) -> Any:
    """Return pyproj's CRS; or None, if that is not installed or cannot read the definition."""
    if definition:
        with suppress(ImportError, RuntimeError):
            return import_module("pyproj").CRS.from_user_input(definition)
    return None


@lru_cache(64)
def from_text(text: str) -> System | None:
    """Read WKT, PROJJSON, a PROJ string, or a name such as EPSG:32610."""
    text = text.strip("\0 \t\r\n")
    short = re.fullmatch(r"(?i)EPSG:(\d{1,9})", text)
    if not (short or re.match(r"\w+\s*\[|\{|\+proj=|(OGC|ESRI):", text)):
        return None  # pyproj would search for any other words among the names that it knows
    if (crs := _parsed(text)) is None:
        if not short and (own := _OWN_CODE.search(text)):
            return from_text(f"EPSG:{own[1]}")
        code = int(short[1]) if short else None
        return System(Datum(code, definition=text), geographic=code == 4326)
    crs = crs.source_crs if crs.is_bound else crs
    across, *up = (each.source_crs if each.is_bound else each for each in crs.sub_crs_list or [crs])
    if across.is_vertical:
        return System(Datum(), _datum(across))
    heights = across.axis_info[2:]
    vertical = _datum(up[0]) if up else Datum(unit=_unit(heights[0]) if heights else None)
    return System(_datum(across), vertical, bool(across.is_geographic))


def _datum(crs: Any) -> Datum:
    given = crs.to_json_dict().get("id", {})
    code = int(given["code"]) if given.get("authority") == "EPSG" else None
    code = 4326 if given.get("code") == "CRS84" else code  # which only orders the axes anew
    name = "" if crs.name.lower() in _NO_NAMES else crs.name
    unit = None if crs.is_geographic or not crs.axis_info else _unit(crs.axis_info[0])
    return Datum(code, name, unit, crs.to_wkt())


def _unit(axis: Any) -> str | None:
    """Names vary, such as Foot_US and ftUS, so the usual units are told by their lengths."""
    usual = (
        name for name, length in _UNITS.values() if abs(length - axis.unit_conversion_factor) < 1e-8
    )
    return next(usual, None if axis.unit_name == "unknown" else axis.unit_name[:40])


def from_projjson(crs: Any) -> System | None:
    """Read PROJJSON, or the WKT that early GeoParquet has in its place."""
    if not isinstance(crs, dict):
        return from_text(crs) if isinstance(crs, str) else None
    text, given = json.dumps(crs), crs.get("id", {})
    if _parsed(text) is None and given.get("authority") == "EPSG":
        text = f"EPSG:{given['code']}"
    return from_text(text)


def from_geo_keys(directory: bytes, doubles: bytes, strings: bytes) -> System | None:
    """Read GeoTIFF's keys, as LAS stores them. A key for a unit overrules that of the code."""
    entries = np.frombuffer(directory[: len(directory) // 8 * 8], "<u2").reshape(-1, 4)[1:].tolist()
    codes = {key: value for key, place, _, value in entries if not place and value < _USER_DEFINED}
    names = {
        key: strings[first : first + count].decode("latin-1").split("|")[0].strip("\0 ")
        for key, place, count, first in entries
        if place == _STRINGS
    }
    parameters = tuple(
        (key, doubles[8 * value : 8 * value + 8] if place == _DOUBLES else value)
        for key, place, _, value in sorted(entries)
        if key in _PROJECTION_KEYS and key != 3076
    )
    geographic = codes.get(1024) == 2 or (
        1024 not in codes and not {3072, 3074, 3076} & {e[0] for e in entries}
    )

    def half(key: int, unit_key: int, name: str) -> Datum:
        code, unit = codes.get(key) or None, _UNITS.get(codes.get(unit_key, 0), (None,))[0]
        known = _datum(crs) if (crs := _parsed(f"EPSG:{code}" * bool(code))) else Datum()
        is_height = key == 4096
        if crs is not None and crs.is_vertical != is_height:  # GeoTIFF 1.0 had codes of its own
            known = Datum()
        return Datum(
            code,
            known.name if name.lower() in _NO_NAMES else name,
            unit or known.unit,
            known.definition,
        )

    key = 2048 if geographic or codes.get(1024) == 3 else 3072  # 3 is geocentric
    horizontal = half(key, 0 if geographic else 3076, names.get(key + 1) or names.get(1026, ""))
    if not any(horizontal) and not parameters:
        return None
    horizontal = horizontal._replace(parameters=() if horizontal.code else parameters)
    return System(horizontal, half(4096, 4099, ""), geographic)
