"""The kinds of output: the names that suit each, and how to know a file of our own."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from mvee_gpu.io.atomic import check_outputs
from mvee_gpu.io.formats import FORMATS
from mvee_gpu.io.other_formats import SUFFIXES

MARK = "written by mvee-gpu"
"""Stands in every output whose format has a place for a comment."""

_ENDS = 1 << 20
"""The bytes that are searched, at each end of a file."""


class Kind(NamedTuple):
    title: str
    suffixes: tuple[str, ...]
    own: bytes = MARK.encode()
    """A pattern that its files have, and others do not."""
    takes_any_name: bool = False
    """So long as that promises no other format."""


_JSON = rb'\A\{\s*"format_version": \d+,\s*'
FIT = Kind("a fit as JSON", (".json",), _JSON + rb'"(n_points|group_by|dimension)"', True)
GROUPS = Kind("groups as CSV", (".csv",), rb"\A[^\n]*,n_points,n_skipped,rank,volume,", True)
SUPPORT = Kind("a support as CSV", (".csv",), rb"\A([^\n]*,)?row,weight,", True)
DISTANCES = Kind("distances as CSV", (".csv",), rb"\Arow,inside,distance\b", True)
LISTED = Kind("distances as JSON", (".json",), _JSON + rb'"columns"', True)
MESH = Kind("a mesh", (".ply", ".obj", ".stl"))
PLOT = Kind("a picture", (".png", ".svg", ".pdf"))
MAP = Kind("footprints", (".gpkg", ".geojson"))
COPY = Kind("an annotated copy", (".las", ".laz"), rb"0 at centre, 1 on the surface")

_FLAGS = {
    **dict.fromkeys(MESH.suffixes, "For a mesh, give --mesh"),
    **dict.fromkeys(PLOT.suffixes, "For a picture, give --plot"),
    **dict.fromkeys([*MAP.suffixes, ".shp", ".fgb", ".kml"], "For a map, give --footprints"),
    **dict.fromkeys(COPY.suffixes, "To mark a scan's points, see contains --annotate"),
    **dict.fromkeys([".csv", ".xlsx", ".parquet"], "For a table, see --support and --group-by"),
}
_PROMISING = {*FORMATS, *(each for kind in FORMATS.values() for each in kind.suffixes), *SUFFIXES}
_PROMISING |= {"json", "jsonl", "gz", "pdf", "sqlite", "db", "fgb", "nc", "docx", "rds", "rdata"}
_PROMISING -= {"txt"}


class Output(NamedTuple):
    flag: str
    path: Path
    kind: Kind


def check(outputs: Sequence[Output], inputs: Sequence[str], *, overwrite: bool) -> None:
    """Refuse, before any work, a name that would mislead or a file that would be lost."""
    check_outputs([each[:2] for each in outputs], inputs)
    for flag, path, kind in outputs:
        _check_name(flag, path, kind)
        if not overwrite and not _is_ours(path, kind):
            raise ValueError(
                f"{flag} {path} would replace a file that is not {kind.title} from mvee-gpu. If "
                f"that is an input, put the output's name after {flag}; else give --overwrite"
            )


def _check_name(flag: str, path: Path, kind: Kind) -> None:
    suffix = path.suffix.lower()
    if path.name.lower().endswith(".copc.laz") and kind is COPY:
        raise ValueError(f"{flag} writes no COPC index; end {path} in plain .laz")
    if suffix in kind.suffixes or (kind.takes_any_name and suffix[1:] not in _PROMISING):
        return
    endings = " or ".join(kind.suffixes + GROUPS.suffixes * (kind is FIT and flag == "--output"))
    advice = f". {_FLAGS[suffix]}" if suffix in _FLAGS else ""
    if kind is FIT and suffix == ".csv":
        endings = ".json, as it holds one fit"
    raise ValueError(f"{flag} {path} must end in {endings}{advice}")


def _is_ours(path: Path, kind: Kind) -> bool:
    """A file that is absent or empty loses nothing."""
    if not path.is_file() or not (size := path.stat().st_size):
        return True
    if path.suffix.lower() == ".gpkg":
        from mvee_gpu.export.footprints import has_room

        return has_room(path)
    return any(re.search(kind.own, end) for end in _ends(path, size))


def _ends(path: Path, size: int) -> Iterable[bytes]:
    with path.open("rb") as file:
        head = file.read(_ENDS)
        file.seek(max(size - _ENDS, len(head)))
        return head, b" " + file.read()
