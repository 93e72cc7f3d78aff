"""Leica's PTX: scans that each have a pose, and a grid of returns in which 0 0 0 is none."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mvee_gpu.io.formats import contract
from mvee_gpu.io.formats.contract import Chunk, Pick, Reader, ReadOptions, Span
from mvee_gpu.io.text.cursor import Cursor
from mvee_gpu.io.text.lines import END, Text
from mvee_gpu.io.text.parse import Dialect, parse
from mvee_gpu.runtime.array_types import Floats

_STORED = ["x", "y", "z", "intensity", "red", "green", "blue"]
_HEADER_WIDTHS = [1, 1, 3, 3, 3, 3, 4, 4, 4, 4]


class Ptx(Reader):
    """The last field is the number of the scan."""

    skipped_as = "without a return"

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._text = Text.of(path, options.encoding)
        cursor = Cursor(self._text, size=1 << 16)
        self._header(cursor)
        self.fields = [*_STORED[: max(len(cursor.peek()), 3)], "scan"]
        self.numeric = [True] * len(self.fields)

    def spans(self) -> list[Span]:
        return [Span(0, END, None)]

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        last = len(self.fields) - 1
        needed = max(at + 1 for at in (2, *pick.fields) if at < last)
        cursor, scan = Cursor(self._text, size=1 << 16 if brief else None), 0
        while words := cursor.peek():
            if scan and len(words) > 1:
                raise ValueError(
                    f"more points follow scan {scan - 1} than its header counts; export it again"
                )
            (count, pose), held = self._header(cursor), 0
            dialect = Dialect(_STORED[: max(needed, min(len(cursor.peek()), 7))], ragged=True)
            for offset, data, filled in cursor.runs(count):
                rows = parse(self._text, offset, data, dialect, Pick(tuple(range(needed)))).points
                fields = [*(rows[:, :3] @ pose[:3, :3] + pose[3, :3]).T, *rows.T[3:]]
                yield contract.scan_chunk(
                    {**dict(enumerate(fields)), last: np.full(len(rows), scan)},
                    pick,
                    ~rows[:, :3].any(axis=1),
                )
                held += filled
            if held < count:
                raise contract.truncated(count, held)
            scan += 1

    def _header(self, cursor: Cursor) -> tuple[int, Floats]:
        """Return the number of rows, and the 4 × 4 pose M that gives (x, y, z, 1) @ M."""
        offset, lines = cursor.offset, [cursor.words() for _ in _HEADER_WIDTHS]
        try:
            if list(map(len, lines)) == _HEADER_WIDTHS:
                across, down, pose = int(lines[0][0]), int(lines[1][0]), np.array(lines[6:], float)
                affine = np.isfinite(pose).all() and pose[:, 3].tolist() == [0, 0, 0, 1]
                if affine and min(across, down) >= 0:
                    return across * down, pose
        except ValueError:
            pass
        raise ValueError(
            f"line {self._text.line_at(offset)} does not start a PTX header of two counts, a "
            "position, three axes and a pose; the file is truncated, damaged or not PTX"
        )
