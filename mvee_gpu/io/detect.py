"""Telling a file's format, from its first bytes where they say and otherwise from its name."""

import re
from pathlib import Path

from mvee_gpu.io.formats import FORMATS
from mvee_gpu.io.other_formats import refuse_by_content, refuse_by_suffix


def format_of(name: str, head: bytes) -> str:
    suffix = Path(name.lower().removesuffix(".gz")).suffix[1:]
    named = next((kind for kind, each in FORMATS.items() if suffix in (kind, *each.suffixes)), None)
    signed = _matching({kind: each.signature for kind, each in FORMATS.items()}, head)
    if signed == "npz":  # any zip archive starts so
        refuse_by_suffix(suffix)
        return named if named == "xlsx" else signed
    if signed:
        return signed
    if named == "mat" and 0 not in head:  # FSL and Octave give their text this suffix
        named = None
    if named in (None, "csv", "xyz", "xlsx"):
        refuse_by_content(head)
        refuse_by_suffix(suffix)
    if named == "xlsx" and (0 not in head or head.startswith(b"\xff\xfe")):
        return "csv"  # instruments often give their text this suffix
    return named or _matching({kind: each.hint for kind, each in FORMATS.items()}, head) or "csv"


def _matching(patterns: dict[str, bytes | None], head: bytes) -> str | None:
    found = (kind for kind, each in patterns.items() if each and re.match(each, head, re.DOTALL))
    return next(found, None)
