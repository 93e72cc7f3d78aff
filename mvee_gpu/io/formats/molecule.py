"""Files named .xyz: molecules, or else tables whose first three numeric columns are the point.

A molecule is a count, any comment, and a line for each atom: its element, then its coordinates. A
trajectory is several of those.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mvee_gpu.io.formats import contract
from mvee_gpu.io.formats.contract import Chunk, Pick, Reader, ReadOptions, Span
from mvee_gpu.io.formats.table import open_table
from mvee_gpu.io.spellings import named_axes
from mvee_gpu.io.text.cells import kind_of
from mvee_gpu.io.text.cursor import Cursor
from mvee_gpu.io.text.lines import END, Text
from mvee_gpu.io.text.parse import Dialect, parse

_ELEMENT = re.compile(r"[A-Za-z]{1,3}[\d+*'_-]*|[1-9]\d?|1[01]\d")
_GLANCE_BYTES = 1 << 16


def open_xyz(path: Path, options: ReadOptions) -> Reader:
    text = Text.of(path, options.encoding)
    told = options.skip_lines or options.header is not None or options.delimiter or options.decimal
    if not told and (molecule := _as_molecule(text, options)):
        return molecule
    table = open_table(path, options)
    table.layout = "leading"
    return table


def _is_atom(words: list[str]) -> bool:
    numbers = all(kind_of(word) == "number" and "," not in word for word in words[1:4])
    return len(words) >= 4 and numbers and bool(_ELEMENT.fullmatch(words[0]))


def _is_count(words: list[str]) -> bool:
    return len(words) == 1 and words[0].isdecimal() and len(words[0]) < 19


def _as_molecule(text: Text, options: ReadOptions) -> Reader | None:
    cursor = Cursor(text, size=_GLANCE_BYTES)
    if not _is_count(first := cursor.words()):
        return None
    count, comment = int(first[0]), cursor.line() or ""
    atoms = [words for _ in range(min(count, 50)) if (words := cursor.words())]
    if not atoms or not _is_atom(atoms[0]):
        return None
    if atoms[0][0].isdecimal() and not all(_is_atom(each) and "." in each[1] for each in atoms):
        return None
    above = comment.split()
    if len(above) == len(atoms[0]) and named_axes(above):
        return None
    complete = len(atoms) + cursor.skip(count - len(atoms)) == count
    after = cursor.peek()
    # A table's first row would stand where the comment is, and leave the count one short.
    like_a_row = len(above) == len(atoms[0]) and all(kind_of(w) != "text" for w in above[1:])
    if like_a_row and (not complete or len(after) > 1 or _is_count(atoms[-1])):
        return None
    layout = re.search(r"Properties=(\S+)", comment)
    if layout and layout[1].split(":")[3:4] != ["pos"]:
        raise ValueError("its Properties do not start with an element and pos; reorder the columns")
    is_told = options.columns or options.expected
    return _Molecule(text, len(atoms[0]), takes_all=bool(is_told))


class _Molecule(Reader):
    """The last field is the number of the frame."""

    def __init__(self, text: Text, width: int, *, takes_all: bool) -> None:
        self._text, self._takes_all = text, takes_all
        self.fields = ["element", "x", "y", "z", *contract.numbered(width)[4:], "frame"]
        self.numeric = [False] + [True] * width

    def spans(self) -> list[Span]:
        return [Span(0, END, None)]

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        cursor, count = Cursor(self._text, size=_GLANCE_BYTES if brief else None), 0
        last, frame = len(self.fields) - 1, -1
        columns = [at for at in pick.fields if at < last and (at or at in pick.columns)]
        stored = Pick(tuple(dict.fromkeys([1, *columns])), (0,) * (0 in pick.extras))
        dialect = Dialect(self.fields[: 1 + max(3, *stored.columns)], ragged=True)
        while words := cursor.words():
            if _is_atom(words):
                raise contract.undercounted(count)
            if not _is_count(words):
                continue  # such as the cell vectors or notes that some programs add
            count, held, frame = int(words[0]), 0, frame + 1
            if frame and not self._takes_all and last not in pick.fields:
                raise ValueError(
                    "it holds several frames; give --group-by frame to fit each, --where "
                    "'frame == 0' for the first, or --columns x,y,z for all as one cloud"
                )
            cursor.line()
            for offset, data, filled in cursor.runs(count):
                rows, elements = parse(self._text, offset, data, dialect, stored)
                fields = dict(zip(stored.fields, [*rows.T, *elements], strict=True))
                yield contract.scan_chunk(fields | {last: np.full(len(rows), frame)}, pick, [])
                held += filled
            if held < count:
                raise contract.truncated(count, held)
