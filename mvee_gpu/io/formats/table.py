"""CSV, TSV, TXT, XYZ, PTS and ASC, and the text bodies of other formats."""

from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from mvee_gpu.io.formats.contract import (
    Chunk,
    Pick,
    Reader,
    ReadOptions,
    Span,
    truncated,
    undercounted,
)
from mvee_gpu.io.text.cells import is_comment, kind_of
from mvee_gpu.io.text.cursor import Cursor
from mvee_gpu.io.text.lines import END, Text
from mvee_gpu.io.text.parse import Dialect, LineError, parse, rows_of
from mvee_gpu.io.text.sniff import Layout, sniff
from mvee_gpu.io.text.summaries import find_summary
from mvee_gpu.runtime.array_types import Reals

HEAD_BYTES = 1 << 20
_GLANCE_BYTES = 1 << 16

_TAIL_BYTES, _TAIL_ROWS, _TEXT_COLUMNS = 1 << 18, 400, 50
"""What is looked through for a summary row, and for other rows that have its word."""


class Table(Reader):
    is_text = True
    refuses_summaries = False

    def __init__(self, text: Text, layout: Layout, stop: int = END) -> None:
        self._text, self._layout, self._stop = text, layout, stop
        self.fields, self.numeric = layout.dialect.fields, layout.numeric
        self.packed, self.decimal = layout.packed, layout.dialect.notation.decimal
        self.passed_over = layout.passed_over

    def spans(self) -> list[Span]:
        layout = self._layout
        # A cut could fall inside a quoted cell, and a promise can only be checked on the whole.
        whole = layout.quoted or layout.promised is not None
        cuts = [layout.start, self._stop] if whole else self._text.cuts(layout.start)
        return [Span(start, stop, None) for start, stop in pairwise(cuts)]

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        layout, size, rows = self._layout, _GLANCE_BYTES if brief else None, 0
        latest: deque[tuple[int, bytes, Reals]] = deque(maxlen=2)  # the last may be a single line
        for offset, data in self._text.chunks(span.start, span.stop, size, quoted=layout.quoted):
            chunk = parse(self._text, offset, data, layout.dialect, pick)
            rows += len(chunk.points)
            latest.append((offset, data, chunk.points))
            yield chunk
        if rows < (layout.promised or 0):
            error = truncated(layout.promised or 0, rows)
            hint = ". If that number is not a count, pass over it with --skip-lines"
            raise ValueError(f"{error}{hint if layout.dialect.counts else ''}")
        is_last = span.stop in (END, self._text.path.stat().st_size)
        if self.refuses_summaries and is_last and rows and not brief:
            offsets, runs, points = zip(*latest, strict=True)
            self._refuse_a_summary(offsets[0], b"".join(runs), np.vstack(points), pick)

    def _refuse_a_summary(self, offset: int, data: bytes, points: Reals, pick: Pick) -> None:
        dialect, lines = self._layout.dialect, data[-_TAIL_BYTES:].splitlines(keepends=True)
        lines = lines[len(data) > _TAIL_BYTES :][-_TAIL_ROWS:]
        try:
            found = list(rows_of(b"".join(lines), dialect.delimiter, lambda _, x: is_comment(x)))
        except LineError:  # the tail begins inside a quoted cell
            return
        found = [each for each in found if len(each[1]) >= len(dialect.fields)][-len(points) :]
        others = sorted(set(range(len(dialect.fields))) - set(pick.columns))[:_TEXT_COLUMNS]
        texts = [[row[at] for at in others] for _, row in found]
        if summary := find_summary(texts, np.asarray(points, np.float64)):
            start = offset + len(data) - sum(map(len, lines))
            raise ValueError(
                f"line {self._text.line_at(start) + found[-summary.from_end][0]} looks like a "
                f"{summary.kind}, not a point; remove it and any others, or give --keep-summaries "
                "if it is a point"
            )


def open_table(path: Path, options: ReadOptions) -> Table:
    text = Text.of(path, options.encoding)
    chunks, head, lines = text.chunks(size=HEAD_BYTES), b"", 0
    for _, data in chunks:
        head, lines = head + data, lines + data.count(b"\n") + data.count(b"\r")
        if lines > 2 * options.skip_lines + 60 or len(head) > 16 * HEAD_BYTES:
            break
    last = next(chunks, None)
    if last and len(head) + len(last[1]) <= HEAD_BYTES:  # a last line with no end
        head, last = head + last[1], None
    table = Table(text, sniff(head, last is None, options))
    table.layout, table.refuses_summaries = "table", not options.keep_summaries
    return table


def counted_rows(
    cursor: Cursor, text: Text, dialect: Dialect, before: int, count: int, after: int
) -> Table:
    """Return the `count` rows of a mesh's vertices, with so many other lines before and after."""
    cursor.skip(before)
    start, width = cursor.offset, len(cursor.peek())
    if (held := cursor.skip(count)) < count:
        raise truncated(count, held)
    stop, words = cursor.offset, cursor.peek()
    like_a_vertex = len(words) == width and all(kind_of(word) != "text" for word in words)
    if words and like_a_vertex and cursor.skip(after + 1) > after:
        raise undercounted(count)
    return Table(text, Layout(dialect, [True] * len(dialect.fields), start, count, False), stop)
