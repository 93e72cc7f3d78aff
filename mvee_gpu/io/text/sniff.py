"""Working out from the top of a table how it is written, and where its data begins.

A wrong guess about a row or a mark ends in an error when the rows are parsed. Guesses that could
pass unnoticed are refused here instead, with the flag that settles them.
"""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, islice, pairwise
from typing import NamedTuple

from mvee_gpu.io.formats.contract import ReadOptions
from mvee_gpu.io.limits import check_columns
from mvee_gpu.io.text import cells
from mvee_gpu.io.text.cells import BLANKS, Notation
from mvee_gpu.io.text.header import commented_header, field_names, find_header
from mvee_gpu.io.text.lines import NOT_UTF8, decode
from mvee_gpu.io.text.parse import Dialect
from mvee_gpu.io.text.rows import Line, Row, numeric_columns, split_rows, usual_rows, width_of

_ROWS, _CHARACTERS, _MAX_LINES = 400, 100_000, 100_000

_VECTOR = re.compile(r"(POINT ?Z? ?)?[\[(]\s*-?[\d.]+(e-?\d+)?[,\s]+-?[\d.][^()\[\]]*[\])]")
_OPEN_CELL = re.compile(r'(^|[,;\t|]) *"([^"]|"")*$')
_WRAPPED_LINES = 200
_ADVICE = ", pick other columns with --columns, or see --header and --skip-lines"


class Layout(NamedTuple):
    dialect: Dialect
    numeric: list[bool | None]
    start: int
    """The offset of the first line of data."""
    promised: int | None
    quoted: bool
    packed: Sequence[int] = ()
    passed_over: Sequence[int] = ()
    """The numbers of the lines above the data that are neither names, counts nor comments."""


def sniff(head: bytes, complete: bool, options: ReadOptions) -> Layout:
    """Read the layout from whole lines at the top of a file, which are all of it if `complete`."""
    if len(re.findall(rb"[\0-\x08\x0e-\x19]", head[:4096])) > max(1, len(head[:4096]) // 50):
        raise ValueError(NOT_UTF8)
    every = _lines(head, options.skip_lines)
    comments = [line for line in every if cells.is_comment(line.text)]
    lines = [line for line in every if cells.may_be_a_row(line.text)]
    top = _top(lines)
    delimiter = options.delimiter or _delimiter(top, options)
    rows = split_rows(top, delimiter)
    header, first = find_header(rows, delimiter, options)
    above, body = rows[:first], rows[first:]
    width = width_of(body)
    counts = [row for row in above if row.is_count and row is not header and width > 1]
    if header is None and options.header is not False:
        header = commented_header(comments, body, delimiter, options)

    titles = [row for row in above if row is not header and row not in counts]
    fields = field_names(header, body, width)
    numeric = numeric_columns(body, len(fields))
    later = [cells.split(line.text, delimiter) for line in lines[len(top) :] if None in numeric]
    for position in (i for i, known in enumerate(numeric) if known is None):
        kinds = {cells.kind_of(cell) for row in later for cell in row[position : position + 1]} - {
            "missing"
        }
        unnamed = fields[position] == str(position)
        numeric[position] = "number" in kinds if kinds or complete or unnamed else None
    notation = _notation(body, numeric, delimiter, options)
    dialect = Dialect(
        fields, delimiter, notation, bool(counts), advice=_ADVICE, labelled=numeric[0] is False
    )
    start = _first_line(comments, above, body, delimiter).offset
    promised = int(counts[-1].cells[0]) if counts else None
    packed = [at for at, cell in enumerate(body[0].cells[: len(fields)]) if _VECTOR.fullmatch(cell)]
    return Layout(
        dialect,
        numeric,
        start,
        promised,
        b'"' in head[start:],
        packed if numeric.count(True) < 2 else (),
        [row.line.number for row in titles],
    )


def _lines(head: bytes, skipped: int) -> list[Line]:
    """Return the lines that are not blank."""
    raw = head.splitlines(keepends=True)
    edges = pairwise(accumulate(map(len, raw), initial=0))
    every = (
        Line(number, *edge, cells.tidy(decode(text)))
        for number, (edge, text) in enumerate(zip(edges, raw, strict=True), 1)
        if number > skipped and not text.isspace()
    )
    lines = [line for line in islice(every, _MAX_LINES) if line.text.strip()]
    return _unwrapped(lines[:_ROWS]) + lines[_ROWS:]


def _unwrapped(lines: list[Line]) -> list[Line]:
    """Join the lines of a row that has line breaks in quoted cells, as a wrapped heading does."""
    joined, at = [], 0
    while at < len(lines):
        line, count = lines[at], 1
        if line.text.count('"') % 2 and _OPEN_CELL.search(line.text):
            run = lines[at : at + _WRAPPED_LINES]
            quotes = accumulate(each.text.count('"') for each in run)
            count = next((k for k, total in enumerate(quotes, 1) if not total % 2), 1)
            text = " ".join(each.text for each in run[:count])
            line = line._replace(end=run[count - 1].end, text=text)
        joined.append(line)
        at += count
    return joined


def _top(lines: Sequence[Line]) -> Sequence[Line]:
    """Return as many of the first lines as are quick to look into."""
    sizes = list(accumulate(len(line.text) for line in lines[:_ROWS]))
    least = min(30, max(3, bisect(sizes, 4 * _CHARACTERS)))
    top = lines[: max(least, bisect(sizes, _CHARACTERS))]
    for line in top:
        if len(line.text) > _CHARACTERS:
            check_columns(max(len(line.text.split()), *(line.text.count(m) + 1 for m in "\t;|,")))
    return top


def _first_line(
    comments: Sequence[Line], above: Sequence[Row], body: Sequence[Row], delimiter: str
) -> Line:
    """Return where the data starts. The parser must judge a comment there that could be a row."""
    after, first = above[-1].line.number if above else 0, body[0].line
    between = split_rows(
        [line for line in comments if after < line.number < first.number], delimiter
    )
    whole = (row for row in between if row.filled == width_of(body) and "number" in row.kinds)
    return next((row.line for row in whole), first)


def _delimiter(lines: Sequence[Line], options: ReadOptions) -> str:
    """Take the mark that gives the most numbers, and then the least text."""
    text = "\n".join(line.text for line in lines)
    marks = [mark for mark in "\t;|," if mark in text]
    if options.decimal == "," and '"' not in text:
        marks = [mark for mark in marks if mark != ","]
    scores = {}
    for mark in [*marks, BLANKS]:
        every = split_rows(lines, mark)
        rows = usual_rows(every)
        kinds = Counter(kind for row in rows for kind in row.kinds)
        if rows and (mark == BLANKS or len(rows[0].cells) > 1):
            alike = sum(len(row.cells) == len(rows[0].cells) for row in every)
            scores[mark] = kinds["number"], -kinds["text"], alike
    blanks = scores.pop(BLANKS, None)
    if not scores:
        return BLANKS if blanks or not marks else marks[0]
    best = max(scores, key=lambda mark: scores[mark][:2])
    # Blanks also split the words of a text cell, so more numbers alone do not speak for them.
    ahead = blanks and blanks[0] >= scores[best][0] and blanks[1:] > scores[best][1:]
    return BLANKS if ahead else best


def _notation(
    rows: Sequence[Row], numeric: Sequence[bool | None], delimiter: str, options: ReadOptions
) -> Notation:
    if options.decimal:
        return Notation(options.decimal, grouped=True)
    votes: Counter[str] = Counter()
    grouped, whole = False, False
    unsure: dict[str, tuple[int, str]] = {}
    for row in rows:
        for cell, kind, wanted in zip(row.cells, row.kinds, numeric, strict=False):
            marks = re.findall("[.,]", cell) if wanted and kind == "number" else None
            if marks and len(marks) > 1:
                grouped = True
                votes["." if cells.NOTATIONS[0].read(cell) is not None else ","] += 1
            elif marks and cells.may_be_thousands(cell):
                unsure.setdefault(marks[0], (row.line.number, cell))
            elif marks:
                votes[marks[0]] += 1
            whole = whole or marks == []
    if votes:
        return Notation(votes.most_common(1)[0][0], grouped)
    if delimiter == ";" and set(unsure) == {","}:
        return Notation(",")
    if "," in unsure or (unsure and delimiter == ";" and whole):
        number, cell = unsure.get(",") or unsure["."]
        raise ValueError(
            f"line {number}: the mark in {cell!r} may be a decimal mark or separate thousands; "
            "name the decimal mark with --decimal . or --decimal ,"
        )
    return Notation()
