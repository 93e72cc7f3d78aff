"""The first lines of a table as rows of cells, and what most of them have in common."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice, repeat, zip_longest
from typing import NamedTuple

from mvee_gpu.io.text import cells
from mvee_gpu.runtime.memo import cached_property

_NUMERIC_SHARE = 0.2
"""With this share of numbers a column is numeric, and its other cells are damaged."""


class Line(NamedTuple):
    number: int
    offset: int
    end: int
    text: str


@dataclass(frozen=True)
class Row:
    line: Line
    cells: list[str]

    @cached_property
    def kinds(self) -> list[str]:
        """As `cells.kind_of`, but a dressed number is a number, so that it is never dropped."""
        kinds = {cell: cells.kind_of(cell) for cell in set(self.cells)}
        for cell, kind in kinds.items():
            if kind == "text" and cells.is_dressed_number(cell):
                kinds[cell] = "number"
        return [kinds[cell] for cell in self.cells]

    @cached_property
    def filled(self) -> int:
        """The width without trailing separators."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)

    @property
    def is_count(self) -> bool:
        return self.filled == 1 and self.cells[0].isdecimal()


def split_rows(lines: Sequence[Line], delimiter: str) -> list[Row]:
    rows = (Row(line, cells.split(line.text, delimiter)) for line in lines)
    return [row for row in rows if row.filled]


def usual_rows(rows: Sequence[Row]) -> list[Row]:
    """Return the rows with numbers that have the commonest number of cells."""
    rows = [row for row in rows if "number" in row.kinds]
    widths = Counter(len(row.cells) for row in rows)
    commonest = max(widths, key=lambda width: (widths[width], width), default=0)
    return [row for row in rows if len(row.cells) == commonest]


def width_of(rows: Sequence[Row]) -> int:
    return max((row.filled for row in usual_rows(rows)), default=0)


def numeric_columns(rows: Sequence[Row], width: int) -> list[bool | None]:
    @cache
    def verdict(kinds: tuple[str, ...]) -> bool | None:
        numbers, filled = kinds.count("number"), len(kinds) - kinds.count("missing")
        return numbers >= _NUMERIC_SHARE * filled if filled else None

    columns = zip_longest(*(row.kinds for row in rows), fillvalue="missing")
    return list(islice(chain(map(verdict, columns), repeat(None)), width))
