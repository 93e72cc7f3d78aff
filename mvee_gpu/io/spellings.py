"""How people spell the names of coordinates, and of columns that only number the rows."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

_BRACKETS = re.compile(r"\([^)]*\)|\[\D[^\]]*\]|\{[^}]*\}")
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W_]+|[°#]")
_DEGREES = {"°", "deg", "degree", "degrees", "dd"}
_UNITS = _DEGREES | {
    *("m", "mm", "cm", "km", "um", "µm", "μm", "nm", "ft", "usft", "feet", "in", "px", "pixel"),
    *("pixels", "metre", "metres", "meter", "meters", "å", "masl"),
}
_SPELLINGS = {
    "degree": _DEGREES,
    "metre": {"m", "metre", "metres", "meter", "meters", "masl"},
    "foot": {"ft", "feet"},
    "US survey foot": {"usft"},
    "µm": {"um", "μm"},
    "pixel": {"px", "pixels"},
}
_FILLERS = {
    *("point", "pt", "pos", "position", "coord", "coords", "coordinate", "loc", "location"),
    *("centroid", "center", "centre", "cartesian", "utm", "decimal", "gps", "wgs", "84"),
}
_GLUED = re.compile(r"(?:pos|coord|point)(?=[xyz]$)|(?<=^[xyz])(?:pos|coord|coordinate|loc)$")

_PLANES = [
    ({"x"}, {"y"}),
    ({"easting", "east", "eastings"}, {"northing", "north", "northings"}),
    ({"longitude", "lon", "long", "lng"}, {"latitude", "lat"}),
    ({"e"}, {"n"}),
]
_ELEVATIONS = {"elevation", "elev", "altitude", "alt"}
_HEIGHTS = {"height", "h", "ht", "depth", "level", "rl"}
"""Beside x and y these are as often the size of something."""

_NUMBERING = {"id", "idx", "index", "no", "nr", "#", "rowid", "rowname", "rownames", "serial"}
_NUMBERING |= {"fid", "oid", "gid", "pid", "uid", "objectid", "pointid", "ptid"}
_CLASSES = {"class", "classification", "category", "species", "type", "kind", "sex", "target"}
_CODES = _CLASSES | {"group", "label", "cluster", "code", "treatment", "batch", "site", "plot"}
_OBJECTS = {"tree", "treeid", "instance", "segment", "object"}
_COUNTED = {"row", "point", "pt", "p", "number", "num", "record", "sample", "station", "obs"}


class Axes(NamedTuple):
    positions: list[int]
    """x, y and perhaps z. A name that occurs twice gives both positions."""
    distinct: bool = True
    plain: bool = True
    """They are called x and y, rather than by a word for them."""
    heights: Sequence[int] = ()
    """Columns that were left out, but may be z."""


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORDS.findall(name)]


def _core(name: str) -> tuple[str, str]:
    """Return the group or struct that a name is in, and the name without units and fillers."""
    bare = _BRACKETS.sub(" ", name).strip()
    parts = re.fullmatch(r"(.*)[./]([A-Za-z]+)", bare)
    nested = parts and parts[2].lower() not in _UNITS
    parent, leaf = parts.groups() if parts and nested else ("", bare)
    words = [word for word in _words(leaf) if word not in _UNITS | _FILLERS]
    return parent, _GLUED.sub("", " ".join(words))


def named_axes(fields: Sequence[str]) -> Axes | None:
    """Find the fields that are named as coordinates. Exact names beat those with units or words."""
    groups: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    for position, name in enumerate(fields):
        if len(name) < 80 and (name.endswith("84") or not name[-1:].isdecimal()):  # as in WGS 84
            parent, core = _core(name)
            groups[parent][core].append(position)

    def find(names: dict[str, list[int]], words: set[str]) -> list[int]:
        found = sorted(position for word in words for position in names.get(word, ()))
        return [at for at in found if fields[at].strip().lower() in words] or found

    for across, along in _PLANES:
        having = [p for p, names in groups.items() if find(names, across) and find(names, along)]
        if not having:
            continue
        names, plain = groups["" if "" in having else having[0]], "x" in across
        x, y, heights = find(names, across), find(names, along), find(names, _HEIGHTS)
        z = find(names, {"z"}) or find(names, _ELEVATIONS) or ([] if plain else heights)
        if "e" in across and not z:
            continue
        distinct = max(map(len, (x, y, z))) == 1 and ("" in having or len(having) == 1)
        return Axes([*x, *y, *z], distinct, plain, [] if z or "width" in names else heights)
    return None


def same_axes(names: Sequence[str], fields: Sequence[str]) -> list[int] | None:
    """Return the fields that mean what `names` do, in their order, if both are named as axes."""
    ours, theirs = named_axes(names), named_axes(fields)
    if not (ours and theirs and ours.distinct and theirs.distinct):
        return None
    if not len(names) == len(ours.positions) == len(theirs.positions):
        return None
    found = [theirs.positions[ours.positions.index(at)] for at in range(len(names))]
    senses = (
        [(geographic_axis(name), _core(name)[1] == "depth") for name in each]
        for each in (names, [fields[at] for at in found])
    )
    return found if next(senses) == next(senses) else None


def geographic_axis(name: str) -> str | None:
    core = _core(name)[1] if len(name) < 80 else ""
    return "longitude" if core in _PLANES[2][0] else "latitude" if core in _PLANES[2][1] else None


def unit_of(name: str) -> str | None:
    """Return the unit that a name ends with, as in Z (m) or x_mm."""
    last = _words(name)[1:][-1:]
    if not last or last[0] not in _UNITS:
        return "degree" if geographic_axis(name) else None
    return next((unit for unit, words in _SPELLINGS.items() if last[0] in words), last[0])


def is_in_degrees(name: str) -> bool:
    return bool(_DEGREES & {*_words(name)} or geographic_axis(name))


def is_a_length(name: str) -> bool:
    in_units = bool((_UNITS - _DEGREES - {"in"}) & {*_words(name)[1:]})
    return in_units or _core(name)[1] in {"z", *_ELEVATIONS, *_HEIGHTS}


def is_numbering(name: str) -> bool:
    """Tell whether a name says that its column only tells the rows apart."""
    words = _words(name)
    if len(words) == 2 and words[0] in _COUNTED and words[1] in ("number", "num", "name", "index"):
        return True
    return words == ["index"] or "id" in words[:1] or bool({*words[-1:]} & _NUMBERING - {"index"})


def may_be_numbering(name: str) -> bool:
    """Tell whether a name would suit such a column, if its values count up."""
    return is_numbering(name) or " ".join(_words(name)) in _COUNTED


def may_be_a_measure(name: str, names: Sequence[str]) -> bool:
    """NO may be nitric oxide, and ID an inner diameter beside the outer one."""
    if name.upper() == "ID":
        return "OD" in map(str.upper, names)
    return name.upper() in ("NO", "NR", "PID", "FID")


def is_a_code(name: str) -> bool:
    return bool(_CODES & {*_words(name)[-1:]})


def is_a_class(name: str) -> bool:
    """Tell whether labels of this name mean the same in every file."""
    return bool(_CLASSES & {*_words(name)})


def is_an_object(name: str) -> bool:
    return is_numbering(name) or bool(_OBJECTS & {*_words(name)})
