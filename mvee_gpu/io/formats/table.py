"""CSV, TSV, TXT, XYZ, PTS and ASC, and the text bodies of other formats."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, pairwise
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
from mvee_gpu.io.text.cells import kind_of
from mvee_gpu.io.text.cursor import Cursor
from mvee_gpu.io.text.lines import END, Text
from mvee_gpu.io.text.parse import Dialect, parse
from mvee_gpu.io.text.sniff import Layout, sniff
from mvee_gpu.runtime.aliases import Reals

HEAD_BYTES = 1 << 20
_GLANCE_BYTES = 1 << 16
_SUMMARY = re.compile(
    rb'(?i)\n"?(grand total|total|sum|mean|average|std?\.? ?dev|standard deviation)s?:?"?[,;\t|]'
)
_SPREAD = re.compile(rb'(?i)\n"?(s\.?d\.?|std\.?)"?[,;\t|]')
"""These are labels too, as of South Dakota, so the values must agree."""

_FOOTER_LINES = 8
"""A summary may have so many other summaries and notes below it."""


class Table(Reader):
    is_text = True

    def __init__(self, text: Text, layout: Layout, stop: int = END) -> None:
        self._text, self._layout, self._stop = text, layout, stop
        self.fields, self.numeric = layout.dialect.fields, layout.numeric
        self.packed, self.decimal = layout.packed, layout.dialect.notation.decimal

    def spans(self) -> list[Span]:
        layout = self._layout
        # A cut could fall inside a quoted cell, and a promise can only be checked on the whole.
        whole = layout.quoted or layout.promised is not None
        cuts = [layout.start, self._stop] if whole else self._text.cuts(layout.start)
        return [Span(start, stop, None) for start, stop in pairwise(cuts)]

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        layout, size, rows = self._layout, _GLANCE_BYTES if brief else None, 0
        for offset, data in self._text.chunks(span.start, span.stop, size, quoted=layout.quoted):
            chunk = parse(self._text, offset, data, layout.dialect, pick)
            rows += len(chunk.points)
            yield chunk
            if offset + len(data) == self._text.path.stat().st_size:
                self._refuse_a_total(offset, data, chunk.points)
        if rows < (layout.promised or 0):
            error = truncated(layout.promised or 0, rows)
            hint = ". If that number is not a count, pass over it with --skip-lines"
            raise ValueError(f"{error}{hint if layout.dialect.counts else ''}")

    def _refuse_a_total(self, offset: int, data: bytes, points: Reals) -> None:
        """With its word in a text column, a spreadsheet's summary would pass for a point.

        A word that several rows have is a label, unless it is a total on the very last line.
        """
        tail = data[-_GLANCE_BYTES:].rstrip(b" \t\r\n,;")
        words = Counter(word.lower() for word in _SUMMARY.findall(tail))
        spreads = (
            _SPREAD.finditer(tail) if _SPREAD.search(tail) and _ends_in_its_spread(points) else ()
        )
        for found in chain(_SUMMARY.finditer(tail), spreads):
            word = found[1].lower()
            is_total = word.endswith((b"total", b"sum"))
            if words[word] > 1 and not is_total:
                continue
            if tail.count(b"\n", found.end()) <= _FOOTER_LINES * (words[word] <= 1):
                line = self._text.line_at(
                    offset + max(len(data) - _GLANCE_BYTES, 0) + found.start() + 1
                )
                kind = "total" if is_total else "summary"
                raise ValueError(
                    f"line {line} looks like a {kind}, not a point; remove it and any others"
                )


def _ends_in_its_spread(points: Reals) -> bool:
    """Tell whether one of the last rows is the standard deviation of those above, as rounded."""
    with np.errstate(all="ignore"):
        points = points[np.isfinite(points).all(axis=1)]
        for count in range(max(len(points) - _FOOTER_LINES, 3), len(points)):
            if np.allclose(points[count], points[:count].std(axis=0), 0.05 + 1 / count, 0):
                return True
    return False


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
    table.layout = "table"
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
