"""Telling a file's format, from its first bytes where they say and otherwise from its name."""

import re
from pathlib import Path

from mvee_gpu.io.formats import FORMATS

_FOREIGN = {
    "a spreadsheet; save it as CSV": ("xlsx", "xlsm", "xls", "ods", "numbers"),
    "a pickle, which could run code; save the array with numpy.save": ("pkl", "pickle"),
    "an archive; unpack it (only gzip is read directly)": ("zip", "7z", "tar", "bz2", "xz", "zst"),
    "an E57 scan; export it as LAS or PLY": ("e57",),
}


def format_of(name: str, head: bytes) -> str:
    suffix = Path(name.lower().removesuffix(".gz")).suffix[1:]
    for advice, suffixes in _FOREIGN.items():
        if suffix in suffixes:
            raise ValueError(f"it is {advice}")
    patterns = {kind: each.signature for kind, each in FORMATS.items()}
    named = (kind for kind, each in FORMATS.items() if suffix in (kind, *each.suffixes))
    hints = {kind: each.hint for kind, each in FORMATS.items()}
    return _matching(patterns, head) or next(named, None) or _matching(hints, head) or "csv"


def _matching(patterns: dict[str, bytes | None], head: bytes) -> str | None:
    found = (kind for kind, each in patterns.items() if each and re.match(each, head, re.DOTALL))
    return next(found, None)
