"""The coordinate reference system that a file declares, as far as telling two apart needs.

pyproj would know more, but it is a large dependency, and files nearly always give an EPSG code.
"""

import re
from typing import NamedTuple

import numpy as np

_HORIZONTAL = re.compile(r"\b(PROJCS|PROJCRS|GEOGCS|GEOGCRS|GEOCCS|GEODCRS|LOCAL_CS)\s*\[")
_VERTICAL = re.compile(r"\b(VERT_CS|VERTCS|VERTCRS)\s*\[")
_ELLIPSOIDAL = re.compile(r"(?i)\bCS\s*\[\s*ellipsoidal")
_CODE = re.compile(r'(?:AUTHORITY|ID)\s*\[\s*"EPSG"\s*,\s*"?(\d{1,9})')
_USER_DEFINED = 32767


class Datum(NamedTuple):
    """The horizontal or the vertical half of a system."""

    code: int | None = None
    name: str = ""

    def differs_from(self, other: "Datum") -> bool:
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
        return " + ".join(filter(None, map(str, self[:2])))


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
    return System(_node(text, across.end()), vertical, in_degrees or across[1].startswith("GEOG"))


def _node(text: str, start: int) -> Datum:
    """Return the name and the code of the node whose bracket opens just before `start`."""
    name, depth, code = re.match(r'\s*"([^"]*)"', text[start:]), 1, None
    for token in re.finditer(rf'{_CODE.pattern}"?|"[^"]*"|[\[\]]', text[start:]):
        code = int(token[1]) if token[1] and depth == 1 else code
        depth += 1 if token[1] or token[0] == "[" else -(token[0] == "]")
        if not depth:
            break
    return Datum(code, name[1] if name and name[1].lower() not in ("unknown", "unnamed") else "")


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
        1024 not in codes and not {3072, 3074} & {e[0] for e in entries}
    )
    key = 2048 if geographic else 3072
    horizontal = Datum(codes.get(key) or None, names.get(key + 1) or names.get(1026, ""))
    if not str(horizontal):
        return None
    return System(horizontal, Datum(codes.get(4096) or None), geographic)
