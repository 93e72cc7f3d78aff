"""An OFF mesh, with or without colours and normals."""

import re
from collections.abc import Iterator
from pathlib import Path

from mvee_gpu.io.formats.contract import Reader, ReadOptions, numbered
from mvee_gpu.io.formats.table import counted_rows
from mvee_gpu.io.limits import check_columns
from mvee_gpu.io.text.cursor import Cursor
from mvee_gpu.io.text.lines import Text
from mvee_gpu.io.text.parse import Dialect

_KEYWORD = re.compile(r"(?:ST)?C?N?(4)?(n)?OFF(.*)")


def _header(text: Text) -> tuple[Cursor, int, int, int]:
    """Return a cursor at the body, the dimension, and the counts of vertices and faces."""
    cursor = Cursor(text, comments=True)
    words = cursor.words()
    if keyword := _KEYWORD.fullmatch(" ".join(words)):  # the counts may be glued to it
        if keyword[1] or "BINARY" in keyword[3]:
            raise ValueError("binary and homogeneous OFF are not read; export it as PLY")
        words = keyword[3].split() or cursor.words()
    dimension = "3"
    if keyword and keyword[2] and words:
        dimension, words = words[0], words[1:] or cursor.words()
    if not 2 <= len(words) <= 3 or not all(word.isdecimal() for word in [dimension, *words]):
        raise ValueError(
            "its counts of vertices and faces are missing, so it is damaged or not OFF"
        )
    return cursor, int(dimension), int(words[0]), int(words[1])


def open_off(path: Path, options: ReadOptions) -> Reader:
    text = Text.of(path, options.encoding)
    cursor, dimension, *counts = _header(text)
    check_columns(dimension)
    fields = list("xyz"[:dimension]) if dimension <= 3 else numbered(dimension)
    table = counted_rows(cursor, text, Dialect(fields, ragged=True), 0, *counts)
    table.layout, table.is_text = "table", False
    return table


def polygons(text: Text) -> Iterator[list[int]]:
    cursor, _, vertices, faces = _header(text)
    cursor.skip(vertices)
    for _ in range(faces):
        words = cursor.words()
        yield [int(words[1 + at]) for at in range(int(words[0]))]
