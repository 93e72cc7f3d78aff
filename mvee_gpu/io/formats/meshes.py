"""OBJ and STL meshes, with vertices as stored. Material files and textures are never opened."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from mvee_gpu.io.formats import contract
from mvee_gpu.io.formats.contract import Chunk, Pick, Reader, ReadOptions, Span
from mvee_gpu.io.formats.records import Records
from mvee_gpu.io.text.lines import NOT_UTF8, Text
from mvee_gpu.io.text.parse import Dialect, parse
from mvee_gpu.runtime.array_types import Reals

_AXES = ["x", "y", "z"]
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_STL_HEADER = 84


def open_obj(path: Path, options: ReadOptions) -> Reader:
    text = Text.of(path, options.encoding)
    if 0 in next(text.chunks(size=512))[1]:
        raise ValueError(NOT_UTF8)
    return _TaggedLines(text, b"v", None)


def open_stl(path: Path, options: ReadOptions) -> Reader:
    """Binary files may start with "solid" too, so the size and the absence of NULs decide."""
    with path.open("rb") as file:
        head = file.read(512)
    count = int.from_bytes(head[80:_STL_HEADER], "little")
    text = Text.of(path, options.encoding)
    exact = path.stat().st_size == _STL_HEADER + count * _FACET.itemsize
    if not exact and (text.encoding or 0 not in head):
        return _TaggedLines(text, b"vertex", b"endsolid")
    if len(head) < _STL_HEADER:
        raise ValueError("it ends inside its header, so it is truncated")
    return _Facets(path, count)


class _TaggedLines(Reader):
    """Text in which a vertex is a line that starts with `tag`, and the last line with `ending`."""

    is_text = True

    def __init__(self, text: Text, tag: bytes, ending: bytes | None) -> None:
        self._text, self._tag, self._ending = text, tag, ending
        self.fields, self.numeric = _AXES, [True] * 3

    def spans(self) -> list[Span]:
        cuts = self._text.cuts(0)
        ranges = [(0, cuts[-1])] if self._ending else pairwise(cuts)
        return [Span(start, stop, None) for start, stop in ranges]

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        dialect, last = Dialect(_AXES, ragged=True), b""
        for offset, data in self._text.chunks(span.start, span.stop, 1 << 16 if brief else None):
            lines = []
            for line in data.removeprefix(b"\xef\xbb\xbf").splitlines():
                words = line.split()
                last = words[0].lower() if words and words[0] != b"\x1a" else last
                # Other lines stay as blank ones, so that errors have the right numbers.
                lines.append(b" ".join(words[1:4] or words) if last == self._tag else b"")
            yield parse(self._text, offset, b"\n".join(lines), dialect, pick)
        if self._ending and last != self._ending:
            raise ValueError("it does not end with endsolid, so it is truncated or not STL")


class _Facets(Records):
    def __init__(self, path: Path, count: int) -> None:
        held = (path.stat().st_size - _STL_HEADER) // _FACET.itemsize
        if count > held:
            raise contract.truncated(3 * count, 3 * held)
        super().__init__(path, _STL_HEADER, count, _FACET)
        contract.check_nothing_follows(
            path, self.end, path.stat().st_size, _FACET.itemsize, 3 * count
        )
        self.fields, self.numeric, self.vectors = _AXES, [True] * 3, {}

    def spans(self) -> list[Span]:
        return [Span(start, stop, 3 * (stop - start)) for start, stop, _ in super().spans()]

    def _chunk(self, rows: Reals, pick: Pick) -> Chunk:
        return contract.from_array(rows["corners"].reshape(-1, 3), pick)


def obj_polygons(text: Text) -> Iterator[list[int]]:
    """Corners count from 1, or back from the latest vertex. A backslash continues a line."""
    count, held = 0, b""
    for _, data in text.chunks():
        for part in data.removeprefix(b"\xef\xbb\xbf").splitlines():
            line, held = held + part.partition(b"#")[0].rstrip(), b""
            if line.endswith(b"\\"):
                held = line[:-1] + b" "
                continue
            tag, *words = line.lower().split() or [b""]
            count += tag == b"v"
            if tag == b"f":
                corners = (int(word.partition(b"/")[0]) for word in words)
                yield [count + each if each < 0 else each - 1 for each in corners]
