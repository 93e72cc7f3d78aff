"""PLY files. They are read here, so that they stream and their counts are checked.

Unless they are asked for, faces are only measured, so faults in them do no harm.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from mvee_gpu.io.formats.contract import Reader, ReadOptions, undercounted
from mvee_gpu.io.formats.polygons import Polygons
from mvee_gpu.io.formats.records import Records
from mvee_gpu.io.formats.table import HEAD_BYTES, counted_rows
from mvee_gpu.io.limits import check_columns
from mvee_gpu.io.text.cursor import Cursor
from mvee_gpu.io.text.lines import Text, decode
from mvee_gpu.io.text.parse import Dialect
from mvee_gpu.runtime.array_types import Ints

_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_SURFACES = "face", "tristrips"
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

    @property
    def corners_at(self) -> int:
        for at, words in enumerate(self.properties):
            if len(words) > 2 and words[-1] in ("vertex_indices", "vertex_index"):
                return at
        raise ValueError("they have no vertex_indices")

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


def polygons(text: Text) -> Polygons:
    """Return the faces, and the triangles of any strips."""
    encoding, elements, start = _header(text)
    wanted = [at for at, each in enumerate(elements) if each.name in _SURFACES and each.count]
    cursor, found = Cursor(text, start), []
    for element in elements[: max(wanted, default=-1) + 1]:
        is_wanted = element.name in _SURFACES and element.count
        if encoding != "ascii" and is_wanted:
            lists, start = _binary_lists(text.path, start, element, _ORDERS[encoding])
        elif encoding != "ascii":
            start = _after_element(text.path, start, element, _ORDERS[encoding])
        elif is_wanted:
            lists = Polygons.of(_corners(element, cursor.words()) for _ in range(element.count))
        else:
            cursor.skip(element.count)
        if is_wanted:
            found.append(lists if element.name == "face" else lists.as_strips())
    return Polygons.joined(found)


def _corners(faces: _Element, words: list[str]) -> list[int]:
    at = 0
    for *kinds, _ in faces.properties[: faces.corners_at]:
        at += 1 + (int(words[at]) if len(kinds) > 1 else 0)
    return [int(float(words[at + 1 + each])) for each in range(int(words[at]))]


def _binary_lists(path: Path, start: int, element: _Element, order: str) -> tuple[Polygons, int]:
    """Return the corners of each record, and where the element ends."""
    data = np.memmap(path, np.uint8, "r")
    places, sizes, end = _walk(data, start, element, order, element.corners_at)
    item = _type(element.properties[element.corners_at][2], order)
    firsts = np.repeat(places - item.itemsize * (sizes.cumsum() - sizes), sizes)
    # A value of the item's type starts at every byte of this view.
    values = np.ndarray((len(data) - item.itemsize + 1,), item, data, strides=(1,))
    corners = values[firsts + item.itemsize * np.arange(len(firsts))]
    return Polygons(sizes, corners.astype(np.int64)), end


def _walk(
    data: Any, start: int, element: _Element, order: str, wanted: int
) -> tuple[Ints, Ints, int]:
    """Return where the items of one list property start in each record, their counts, and the end.

    Records are mostly all alike. So the first one's layout is tried on them all, at once.
    """
    kinds = [[_type(kind, order) for kind in words[-3:-1]] for words in element.properties]
    raw, byte_order = memoryview(data), "little" if order == "<" else "big"

    def records(count: int) -> Iterator[tuple[int, int, int]]:
        """Yield the number, the place and the length of each list, and at last the end."""
        at = start
        for _ in range(count):
            for number, (first, *item) in enumerate(kinds):
                at += first.itemsize
                if at > len(raw):
                    raise ValueError(f"it ends inside its {element.name} element: it is truncated")
                if item:
                    size = int.from_bytes(raw[at - first.itemsize : at], byte_order)  # type: ignore[arg-type]
                    yield number, at, size
                    at += size * item[0].itemsize
        if at > len(raw):
            raise ValueError(f"it ends inside its {element.name} element: it is truncated")
        yield -1, at, 0

    *lists, (_, end, _) = records(1)
    step, count = end - start, element.count
    if start + step * count <= len(raw) and all(
        (np.ndarray((count,), kinds[k][0], data, at - kinds[k][0].itemsize, (step,)) == size).all()
        for k, at, size in lists
    ):
        _, at, size = next((each for each in lists if each[0] == wanted), lists[0])
        return at + step * np.arange(count), np.full(count, size), start + step * count
    found = np.array([each[1:] for each in records(count) if each[0] in (wanted, -1)], np.int64)
    return found[:-1, 0], found[:-1, 1], int(found[-1, 0])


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
    if decode(lines[0]).strip().lower() != "ply":
        raise ValueError("it does not start with 'ply', so it is not a PLY file; see --format")
    encoding, offset = "", 0
    elements: list[_Element] = []
    for number, line in enumerate(lines, 1):
        offset += len(line)
        match [] if line.startswith((b"comment", b"obj_info")) else decode(line).split():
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
    return (
        _walk(np.memmap(path, np.uint8, "r"), start, element, order, -1)[2]
        if element.count
        else start
    )
