"""PLY files. They are read here, so that they stream and their counts are checked.

Unless they are asked for, faces are only measured, so faults in them do no harm.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mvee_gpu.io.formats.contract import Reader, ReadOptions, undercounted
from mvee_gpu.io.formats.records import Records
from mvee_gpu.io.formats.table import HEAD_BYTES, counted_rows
from mvee_gpu.io.limits import check_columns
from mvee_gpu.io.text.cursor import Cursor
from mvee_gpu.io.text.lines import Text, decode
from mvee_gpu.io.text.parse import Dialect

_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_ALIASES = {
    "char": "int8",
    "uchar": "uint8",
    "short": "int16",
    "ushort": "uint16",
    "int": "int32",
    "uint": "uint32",
    "float": "float32",
    "double": "float64",
}


@dataclass
class _Element:
    name: str
    count: int
    properties: list[list[str]] = field(default_factory=list)
    """Each is [type, name], or ["list", type of the count, type of the items, name]."""

    @property
    def has_lists(self) -> bool:
        return any(len(words) > 2 for words in self.properties)

    def dtype(self, order: str) -> np.dtype[np.void]:
        if len({name for _, name in self.properties}) < len(self.properties):
            raise ValueError(f"its header names a property of {self.name} twice, so it is damaged")
        return np.dtype([(name, _type(kind, order)) for kind, name in self.properties])


def open_ply(path: Path, options: ReadOptions) -> Reader:
    text = Text.of(path, options.encoding)
    encoding, elements, start = _header(text)
    names = [element.name for element in elements]
    if "vertex" not in names:
        raise ValueError("there are no points: it has no vertex element")
    at = names.index("vertex")
    before, vertex, after = elements[:at], elements[at], elements[at + 1 :]
    after = [element for element in after if element.count]
    check_columns(len(vertex.properties))
    if encoding == "ascii":
        plain = next((i for i, words in enumerate(vertex.properties) if len(words) > 2), None)
        fields = [words[-1] for words in vertex.properties[:plain]]
        counts = (sum(element.count for element in part) for part in (before, [vertex], after))
        dialect = Dialect(fields, ragged=vertex.has_lists)
        return counted_rows(Cursor(text, start), text, dialect, *counts)
    if vertex.has_lists:
        raise ValueError("its binary vertices have list properties; export it as ASCII PLY")
    order = _ORDERS[encoding]
    for element in before:
        start = _after_element(path, start, element, order)
    records = Records(path, start, vertex.count, vertex.dtype(order))
    if not after:
        return records.check_nothing_follows()
    if _has_spare_vertices(path, records.end, vertex.dtype(order).itemsize, after, order):
        raise undercounted(vertex.count)
    return records


def polygons(text: Text) -> Iterator[list[int]]:
    encoding, elements, start = _header(text)
    at = next((at for at, each in enumerate(elements) if each.name == "face"), None)
    if at is None or not (faces := elements[at]).count:
        return
    if encoding == "ascii":
        cursor = Cursor(text, start)
        cursor.skip(sum(each.count for each in elements[:at]))
        for _ in range(faces.count):
            yield _corners(faces, partial(_from_words, cursor.words()))
        return
    for element in elements[:at]:
        start = _after_element(text.path, start, element, _ORDERS[encoding])
    with text.path.open("rb") as file:
        file.seek(start)
        take = partial(_from_bytes, file, _ORDERS[encoding])
        yield from (_corners(faces, take) for _ in range(faces.count))


def _corners(faces: _Element, take: Callable[[str], float]) -> list[int]:
    """Read one face, with a function that takes the next value of a type."""
    corners = None
    for *kinds, name in faces.properties:
        values = [take(kinds[-1]) for _ in range(int(take(kinds[1])) if len(kinds) > 1 else 1)]
        corners = list(map(int, values)) if name in ("vertex_indices", "vertex_index") else corners
    if corners is None:
        raise ValueError("they have no vertex_indices")
    return corners


def _from_words(words: list[str], kind: str) -> float:
    return float(words.pop(0))


def _from_bytes(file: BinaryIO, order: str, kind: str) -> float:
    dtype = _type(kind, order)
    return float(np.frombuffer(file.read(dtype.itemsize), dtype)[0])


def _has_spare_vertices(path: Path, end: int, size: int, after: list[_Element], order: str) -> bool:
    """Tell whether the later elements fit the file only if they start some vertices further on."""
    room = path.stat().st_size - end

    def bytes_of(element: _Element, corners: int) -> int:
        sizes = [[_type(kind, order).itemsize for kind in p[-3:-1]] for p in element.properties]
        return element.count * sum(first + corners * sum(rest) for first, *rest in sizes)

    def fits_from(start: int) -> bool:
        with suppress(ValueError, OSError):
            for element in after:
                start = _after_element(path, start, element, order)
            return start == end + room
        return False

    try:
        spares = [room - sum(bytes_of(each, corners) for each in after) for corners in (3, 4)]
    except ValueError:
        return False
    if 0 in spares:
        return False
    shifted = [spare for spare in spares if spare > 0 and size and spare % size == 0]
    return bool(shifted) and not fits_from(end) and any(fits_from(end + each) for each in shifted)


def _header(text: Text) -> tuple[str, list[_Element], int]:
    """Return the encoding, the elements and the offset of the body."""
    with text.path.open("rb") as file:
        head = file.read(HEAD_BYTES) if text.seekable else next(text.chunks(size=HEAD_BYTES))[1]
    lines = head.splitlines(keepends=True)
    if decode(lines[0]).strip("\ufeff \t\r\n").lower() != "ply":
        raise ValueError("it does not start with 'ply', so it is not a PLY file; see --format")
    encoding, offset = "", 0
    elements: list[_Element] = []
    for number, line in enumerate(lines, 1):
        offset += len(line)
        match decode(line).split():
            case ["end_header"] if encoding:
                # After a header with bare CRs, a body may happen to start with the byte of LF.
                return encoding, elements, offset - (line[-2:] == b"\r\n" and lines[0][-1] == 13)
            case ["format", name, *_] if name in _ORDERS:
                encoding = name
            case ["element", name, count] if count.isdecimal():
                elements.append(_Element(name, int(count)))
            case ["property", *words] if elements and len(words) == (4 if "list" in words else 2):
                elements[-1].properties.append(words)
            case ["format" | "element" | "property" | "end_header", *_]:
                raise ValueError(f"line {number} is not valid in a PLY header: {line[:60]!r}")
    raise ValueError("its header has no end_header, so it is truncated or damaged")


@cache
def _type(name: str, order: str) -> np.dtype[np.generic]:
    name = _ALIASES.get(name, name)
    if name not in (*_ALIASES.values(), "int64", "uint64"):
        raise ValueError(f"its header has the unknown property type {name!r}")
    return np.dtype(name).newbyteorder("<" if order == "<" else ">")


def _after_element(path: Path, start: int, element: _Element, order: str) -> int:
    if not element.has_lists:
        return start + element.count * element.dtype(order).itemsize
    sizes = [[_type(kind, order).itemsize for kind in p[-3:-1]] for p in element.properties]
    with path.open("rb") as file:
        file.seek(start)
        for _ in range(element.count):
            for size, *item in sizes:
                if len(value := file.read(size)) < size:
                    raise ValueError(f"it ends inside its {element.name} element: it is truncated")
                if item:
                    file.seek(
                        item[0] * int.from_bytes(value, "little" if order == "<" else "big"), 1
                    )
        return file.tell()
