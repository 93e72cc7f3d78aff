"""From a line to cells, and from a cell to a number."""

import csv
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

BLANKS = " "
"""The delimiter that stands for any run of spaces and tabs."""

MISSING = ("", "NA", "N/A", "n/a", "na", "#N/A", "#NA", "<NA>", "NULL", "null", "None", "none", "?")
_PRINTED_NAN = re.compile(r"[+-]?(nan\(\w*\)|1\.#(QNAN|IND|INF)0*)", re.IGNORECASE)

_PADDING = " \t\r\n\xa0\ufeff\u200b\x1a'"
_WORD = re.compile(r'"([^"]*)"(?!\S)|((?:\S|[\xa0\u202f](?=\d{3}))+)')
_COMMENT = re.compile(r"\s*(//|#(?!N/?A|DIV/0!|(VALUE|REF|NUM|NULL)!|NAME\?|#{3,}[,;\t]\s*\S))")
_LABEL = re.compile(r"\s*(#|//)[^\s#/]")
_NUMBERS = re.compile(r"[,;\t|] ?-?\.?\d|( +-?[\d.]+){2}")
_FORTRAN = re.compile(r"(?<=\d)[dD](?=[+-]\d+$)")
_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(\D)\d{3}(\1\d{3})*")
_SPACERS = " \xa0\u202f\u2009'’"


def tidy(line: str) -> str:
    return line.strip("\r\n\ufeff\x1a")


def is_comment(line: str) -> bool:
    """A spreadsheet's error values start with # too, and are data."""
    return bool(_COMMENT.match(line))


def may_be_a_label(line: str) -> bool:
    """Tell whether the mark of a comment is part of a word, as in #7 or #ff0000."""
    return bool(_LABEL.match(line))


def may_be_a_row(line: str) -> bool:
    """Tell whether a line is no comment, or else has such a label and then numbers."""
    return not is_comment(line) or (may_be_a_label(line) and bool(_NUMBERS.search(line)))


def split(line: str, delimiter: str) -> list[str]:
    if delimiter != BLANKS:
        cells = next(records([line], delimiter), []) if '"' in line else line.split(delimiter)
        return trimmed(cells)
    line = line.partition(" #")[0] if " # " in line else line
    if line.isascii() and '"' not in line:
        return line.split()
    return trimmed([quoted or bare for quoted, bare in _WORD.findall(line)])


def records(lines: Iterable[str], delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def trimmed(cells: list[str]) -> list[str]:
    return [cell.strip(_PADDING) for cell in cells]


@dataclass(frozen=True)
class Notation:
    decimal: str = "."
    grouped: bool = False
    """The other one of "." and "," separates thousands."""

    def read(self, cell: str) -> float | None:
        """Return the value, NaN if it is missing, or None if the cell holds no number."""
        if self.decimal == "." and "_" not in cell:
            try:
                return float(cell)
            except ValueError:
                pass
        if cell in MISSING or _PRINTED_NAN.fullmatch(cell):
            return math.nan
        other = "," if self.decimal == "." else "."
        whole, mark, fraction = cell.replace("−", "-").partition(self.decimal)
        groups = _GROUPS.fullmatch(whole)
        if groups and (groups[1] in _SPACERS or (self.grouped and groups[1] == other)):
            whole = whole.replace(groups[1], "")
        if other in whole or "_" in cell:
            return None
        try:
            return float(_FORTRAN.sub("e", whole + ("." if mark else "") + fraction))
        except ValueError:
            return None


NOTATIONS = Notation(".", True), Notation(",", True)


def kind_of(cell: str) -> str:
    """Return "number", "missing" or "text", allowing any notation."""
    if cell[:1].isalpha() and cell[0] not in "nNiI":  # as in nan, None and inf
        return "text"
    value = NOTATIONS[0].read(cell)
    value = NOTATIONS[1].read(cell) if value is None else value
    return "text" if value is None else "missing" if math.isnan(value) else "number"


def is_dressed_number(cell: str) -> bool:
    """Tell whether a text cell is like (5), 5-, <5, $5 or 5%: a number that cannot be read."""
    return kind_of(cell.strip("()<>~≈$€£¥%°*?- ")) == "number"


def may_be_thousands(cell: str) -> bool:
    """Tell whether a cell reads like 1,234 or 1.234."""
    return bool(_GROUPS.fullmatch(cell))
