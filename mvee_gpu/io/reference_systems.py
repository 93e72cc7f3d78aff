"""The reference system that a file declares: its name, its units, and how to tell two apart.

pyproj would know more, but it is a large dependency, and files nearly always give an EPSG code.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.runtime.aliases import Reals
from mvee_gpu.runtime.notices import warn

_HORIZONTAL = re.compile(r"\b(PROJCS|PROJCRS|GEOGCS|GEOGCRS|GEOCCS|GEODCRS|LOCAL_CS)\s*\[")
_VERTICAL = re.compile(r"\b(VERT_CS|VERTCS|VERTCRS)\s*\[")
_ELLIPSOIDAL = re.compile(r"(?i)\bCS\s*\[\s*ellipsoidal")
_CODE = re.compile(r'(?:AUTHORITY|ID)\s*\[\s*"EPSG"\s*,\s*"?(\d{1,9})')
_UNIT = re.compile(r'\b(?:LENGTH)?UNIT\s*\[\s*"([^"]*)"\s*,\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)')
_USER_DEFINED = 32767
_UNITS = {9001: ("metre", 1), 9002: ("foot", 0.3048), 9003: ("US survey foot", 1200 / 3937)}
"""By EPSG code: the name, and the length in metres."""


class Datum(NamedTuple):
    """The horizontal or the vertical half of a system."""

    code: int | None = None
    name: str = ""
    unit: str | None = None

    def differs_from(self, other: "Datum") -> bool:
        if self.unit and other.unit and self.unit != other.unit:
            return True
        if self.code and other.code:
            return self.code != other.code
        mine, theirs = (
            re.sub(r"19(?=84|83|27)|[\W_]", "", each.name).lower() for each in (self, other)
        )
        return bool(mine and theirs and mine != theirs)

    def __str__(self) -> str:
        name = self.name[:80] if self.name.isprintable() else repr(self.name[:80])
        return f"EPSG:{self.code}" + (f" ({name})" if name else "") if self.code else name


class System(NamedTuple):
    horizontal: Datum
    vertical: Datum = Datum()
    geographic: bool = False
    """x and y are in degrees."""

    def differs_from(self, other: "System") -> bool:
        halves = zip(self[:2], other[:2], strict=True)
        return self.geographic != other.geographic or any(a.differs_from(b) for a, b in halves)

    def __str__(self) -> str:
        return " + ".join(filter(None, map(str, self[:2]))) or "an unnamed system"

    def unit(self, axis: int) -> str | None:
        """Return the unit of x, y or z."""
        if axis == 2:
            return self.vertical.unit
        return "degree" if self.geographic else self.horizontal.unit

    def to_dict(self) -> dict[str, Any]:
        halves = zip(("horizontal", "vertical"), self[:2], strict=True)
        return {half: {"epsg": each.code, "name": each.name or None} for half, each in halves}


def from_text(text: str) -> System | None:
    """Read WKT, or a name such as EPSG:32610."""
    if short := re.fullmatch(r"\s*EPSG:(\d{1,9})\s*", text, re.IGNORECASE):
        return System(Datum(int(short[1])), geographic=4001 <= int(short[1]) <= 4904)
    across, up = _HORIZONTAL.search(text), _VERTICAL.search(text)
    if across is None:
        return None
    vertical = _node(text, up.end()) if up else Datum()
    # WKT2 of 2015 has one keyword for geographic and geocentric systems, and tells them by the CS.
    in_degrees = across[1] == "GEODCRS" and bool(_ELLIPSOIDAL.search(text, across.end()))
    horizontal, in_degrees = _node(text, across.end()), in_degrees or across[1].startswith("GEOG")
    return System(
        horizontal._replace(unit=None) if in_degrees else horizontal, vertical, in_degrees
    )


def _node(text: str, start: int) -> Datum:
    """Return the name, code and unit of the node whose bracket opens just before `start`."""
    name, depth, code = re.match(r'\s*"([^"]*)"', text[start:]), 1, None
    for token in re.finditer(rf'{_CODE.pattern}"?|"[^"]*"|[\[\]]', text[start:]):
        code = int(token[1]) if token[1] and depth == 1 else code
        depth += 1 if token[1] or token[0] == "[" else -(token[0] == "]")
        if not depth:
            text = text[: start + token.end()]
            break
    # The node's own unit comes last, after those of its base system and its parameters.
    own = _VERTICAL.split(text[start:])[0]  # ESRI nests the vertical system
    units = [_unit(name, float(metres)) for name, metres in _UNIT.findall(own)]
    known = name and name[1].lower() not in ("unknown", "unnamed")
    return Datum(code, name[1] if name and known else "", units[-1] if units else None)


def _unit(name: str, metres: float) -> str | None:
    """Names vary, such as Foot_US and ftUS, so the usual units are told by their lengths."""
    usual = (each for each, length in _UNITS.values() if abs(length - metres) < 1e-8)
    return next(usual, None if name.lower() in ("degree", "unknown") else name[:40])


def from_projjson(crs: Any) -> System | None:
    """Read PROJJSON, or the WKT that early GeoParquet has in its place."""
    if not isinstance(crs, dict):
        return from_text(crs) if isinstance(crs, str) else None
    halves = []
    for part in crs.get("components", [crs])[:2]:
        part = part.get("source_crs", part)
        found = part.get("id", {})
        code = int(found["code"]) if found.get("authority") == "EPSG" else None
        code = 4326 if found.get("code") == "CRS84" else code  # which only orders the axes anew
        unit = part.get("coordinate_system", {}).get("axis", [{}])[0].get("unit")
        if isinstance(unit, dict):
            unit = _unit(unit["name"], unit["conversion_factor"])
        halves.append((Datum(code, part.get("name", ""), unit), part.get("type")))
    vertical = halves[1][0] if len(halves) > 1 else Datum()
    return System(halves[0][0], vertical, halves[0][1] == "GeographicCRS")


def from_geo_keys(directory: bytes, strings: bytes) -> System | None:
    """Read GeoTIFF's keys, as LAS stores them."""
    entries = np.frombuffer(directory[: len(directory) // 8 * 8], "<u2").reshape(-1, 4)[1:].tolist()
    codes = {key: value for key, place, _, value in entries if not place and value < _USER_DEFINED}
    names = {
        key: strings[first : first + count].decode("latin-1").split("|")[0].strip("\0 ")
        for key, place, count, first in entries
        if place == 34737
    }
    geographic = codes.get(1024) == 2 or (
        1024 not in codes and not {3072, 3074, 3076} & {e[0] for e in entries}
    )
    key = 2048 if geographic else 3072
    across, up = (_UNITS.get(codes.get(each, 0), (None,))[0] for each in (3076, 4099))
    name = names.get(key + 1) or names.get(1026, "")
    horizontal = Datum(codes.get(key) or None, name, None if geographic else across)
    if not any(horizontal):
        return None
    return System(horizontal, Datum(codes.get(4096) or None, "", up), geographic)


def warn_of_a_seam(name: str, longitudes: Reals) -> None:
    """Warn if longitudes lie on both sides of where they wrap round, and nowhere opposite."""
    low, high = float(np.fmin.reduce(longitudes)), float(np.fmax.reduce(longitudes))
    if not (-180 <= low < low + 180 < high <= (180 if low < 0 else 360)):
        return
    if np.diff(np.unique(np.floor(longitudes[np.isfinite(longitudes)]))).max() > 180:
        seam, remedy = "the date line", "add 360 to the negative ones"
        if low >= 0:
            seam, remedy = "0°", "take 360 from those above 180"
        warn(
            f"{name}: its longitudes cross {seam}, so the ellipsoid goes the long way round the "
            f"Earth; {remedy}, or project the points"
        )
