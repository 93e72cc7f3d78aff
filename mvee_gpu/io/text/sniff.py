"""Working out from the top of a table how it is written, and where its data begins.

A wrong guess about a row or a mark ends in an error when the rows are parsed. Guesses that could
pass unnoticed are refused here instead, with the flag that settles them.
"""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, chain, islice, pairwise, repeat, takewhile, zip_longest
from typing import NamedTuple

from mvee_gpu.io.formats.contract import ReadOptions, numbered
from mvee_gpu.io.limits import check_columns
from mvee_gpu.io.spellings import is_numbering, named_axes
from mvee_gpu.io.text import cells
from mvee_gpu.io.text.cells import BLANKS, Notation
from mvee_gpu.io.text.lines import decode
from mvee_gpu.io.text.parse import Dialect
from mvee_gpu.runtime.memo import cached_property

_ROWS, _CHARACTERS, _MAX_LINES = 400, 100_000, 100_000
_NUMERIC_SHARE = 0.2
"""With this share of numbers a column is numeric, and its other cells are damaged."""

_UNIT = re.compile(r"|[(\[]\D.*[)\]]|[mckµun]?m|ft|in|deg|rad|°|[mn]?s|px|-")
_VECTOR = re.compile(r"(POINT ?Z? ?)?[\[(]\s*-?[\d.]+(e-?\d+)?[,\s]+-?[\d.][^()\[\]]*[\])]")
_OPEN_CELL = re.compile(r'(^|[,;\t|]) *"([^"]|"")*$')
_WRAPPED_LINES = 200
_ADVICE = ", pick other columns with --columns, or see --header and --skip-lines"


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
    notes: Sequence[str] = ()
    """Guesses to warn of."""


def sniff(head: bytes, complete: bool, options: ReadOptions) -> Layout:
    """Read the layout from whole lines at the top of a file, which are all of it if `complete`."""
    if len(re.findall(rb"[\0-\x08\x0e-\x19]", head[:4096])) > max(1, len(head[:4096]) // 50):
        raise ValueError("it is not text, nor any binary format that is known; see --format")
    every = _lines(head, options.skip_lines)
    labelled = _labelled_rows(every, options)
    comments = [line for line in every if cells.is_comment(line.text) and line not in labelled]
    lines = [line for line in every if not cells.is_comment(line.text) or line in labelled]
    top = _top(lines)
    delimiter = options.delimiter or _delimiter(top, options)
    rows = _rows(top, delimiter)
    if delimiter == BLANKS:
        rows = _with_names_regrouped(rows)
    header, first = _header(rows, delimiter, options)
    above, body = rows[:first], rows[first:]
    width = _width(body)
    counts = [row for row in above if row.is_count and row is not header and width > 1]
    if header is None and options.header is not False:
        header = _commented_header(comments, body, delimiter, options)

    titles = [row for row in above if row is not header and row not in counts]
    fields = _fields(header, body, width)
    numeric = _numeric(body, len(fields))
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
    start = body[0].line.offset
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
        list(_guesses(header, titles, body, width)) if options.header is None else (),
    )


def _guesses(
    header: Row | None, titles: Sequence[Row], body: Sequence[Row], width: int
) -> Iterator[str]:
    """A title matters only if it might have held the names."""
    if header is None and titles and width > 1 and titles[-1].filled > 1:
        line = titles[-1].line
        yield (
            f"line {line.number} ({line.text[:40]!r}) is taken for a title, as it does not name "
            f"{width} columns. Check that all of those are coordinates: --columns picks some, and "
            "--no-header confirms the title"
        )
    usual = _usual(body)
    has_row_names = header and _lacks_index(header, usual, width)
    if (
        header
        and has_row_names
        and usual[0].kinds[0] == "number"
        and not _is_plain_index(header, usual)
    ):
        yield (
            f"line {header.line.number} has one name too few, so the first column is taken for "
            "R's row names, and left out. --header confirms that, and --no-header fits it"
        )


def _with_names_regrouped(rows: list[Row]) -> list[Row]:
    """Between blanks, a name may have several words: Point ID, or X (m)."""
    width = _width(rows)
    for at, row in enumerate(takewhile(lambda row: "number" not in row.kinds, rows)):
        if len(row.cells) > width > 1:
            names = [row.cells[0]]
            for word in row.cells[1:]:
                is_tail = word[:1] in "([" or (is_numbering(word) and len(names) == 1)
                names[-1:] = [f"{names[-1]} {word}"] if is_tail else [names[-1], word]
            for each in re.split(r"\s{2,}|\t", row.line.text.strip()), names:
                if len(each) == width:
                    rows[at] = Row(row.line, each)
                    break
    return rows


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


def _labelled_rows(lines: Sequence[Line], options: ReadOptions) -> set[Line]:
    """Return the lines that start like comments, but are rows with a label such as #7."""
    top = _top(
        [
            line
            for line in lines
            if not cells.is_comment(line.text) or cells.may_be_a_label(line.text)
        ]
    )
    marked = {line for line in top if cells.is_comment(line.text)}
    if not marked:
        return marked
    rows = _rows(top, options.delimiter or _delimiter(top, options))
    usual = _usual([row for row in rows if row.line not in marked]) or _usual(rows)
    if not usual or _numeric(usual, 1) != [False]:
        return set()
    width = len(usual[0].cells)
    plain = [row for row in rows if row.line not in marked]
    names = [
        row
        for row in takewhile(lambda row: "number" not in row.kinds, plain)
        if len(row.cells) == width
    ]
    below = names[-1].line.number if names else 0
    return {
        row.line
        for row in rows
        if row.line.number > below and len(row.cells) == width and "number" in row.kinds[1:]
    } & marked


def _rows(lines: Sequence[Line], delimiter: str) -> list[Row]:
    rows = (Row(line, cells.split(line.text, delimiter)) for line in lines)
    return [row for row in rows if row.filled]


def _usual(rows: Sequence[Row]) -> list[Row]:
    """Return the rows with numbers that have the commonest number of cells."""
    rows = [row for row in rows if "number" in row.kinds]
    widths = Counter(len(row.cells) for row in rows)
    commonest = max(widths, key=lambda width: (widths[width], width), default=0)
    return [row for row in rows if len(row.cells) == commonest]


def _width(rows: Sequence[Row]) -> int:
    return max((row.filled for row in _usual(rows)), default=0)


def _delimiter(lines: Sequence[Line], options: ReadOptions) -> str:
    """Take the mark that gives the most numbers, and then the least text."""
    text = "\n".join(line.text for line in lines)
    marks = [mark for mark in "\t;|," if mark in text]
    if options.decimal == "," and '"' not in text:
        marks = [mark for mark in marks if mark != ","]
    scores = {}
    for mark in [*marks, BLANKS]:
        every = _rows(lines, mark)
        rows = _usual(every)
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


def _numeric(rows: Sequence[Row], width: int) -> list[bool | None]:
    @cache
    def verdict(kinds: tuple[str, ...]) -> bool | None:
        numbers, filled = kinds.count("number"), len(kinds) - kinds.count("missing")
        return numbers >= _NUMERIC_SHARE * filled if filled else None

    columns = zip_longest(*(row.kinds for row in rows), fillvalue="missing")
    return list(islice(chain(map(verdict, columns), repeat(None)), width))


def _header(rows: list[Row], delimiter: str, options: ReadOptions) -> tuple[Row | None, int]:
    """Return the row of names, if any, and the position of the first row of data."""
    width, usual = _width(rows), _usual(rows)
    if not width:
        raise ValueError(
            "there are no points: no row at its top holds a number; see --delimiter and --format"
        )
    columns = [i for i, numeric in enumerate(_numeric(usual, width)) if numeric]

    def tally(row: Row) -> Counter[str]:
        return Counter(row.kinds[i] for i in columns if i < len(row.cells))

    def is_data(row: Row) -> bool:
        if row.is_count and width > 1 and len(row.cells) < width:
            return False
        kinds = tally(row)
        words = re.split(r"[\s,;|]+", row.line.text.strip())
        if len(words) > 1 and all(cells.kind_of(word) != "text" for word in words):
            return True  # with another delimiter, which the parser will complain of
        if row.kinds[0] == "number" and not row.cells[0].isdecimal():
            return True
        if "text" not in row.kinds or (len(row.cells) >= width and not kinds["text"]):
            return True
        # A title of a few words has as many cells as a row that is split at blanks.
        enough = kinds["text"] if delimiter == BLANKS else 1
        return len(row.cells) >= width >= row.filled and kinds["number"] >= enough

    def could_name(row: Row) -> bool:
        named = [bool(row.cells[i : i + 1] != [""]) for i in columns if i or row.cells[0]]
        fits = len(row.cells) >= width and row.filled <= max(len(usual[0].cells), width)
        return (fits and 2 * sum(named) > len(named)) or _lacks_index(row, usual, width)

    def names_above(end: int) -> int:
        axes = [i for i in range(end) if named_axes(rows[i].cells) and could_name(rows[i])]
        words = [i for i in range(end) if could_name(rows[i]) and not is_data(rows[i])]
        named = [i for i in words if not _is_units(rows[i]) and not _repeats(rows[i])] or words
        return (axes or named or [-1])[-1]

    def first_with(numbers: int) -> int:
        counts = ((i, tally(row)) for i, row in enumerate(rows) if row in usual)
        return next((i for i, n in counts if not n["text"] and n["number"] >= numbers), len(rows))

    if options.header is not None:
        at = next((i for i, row in enumerate(rows) if could_name(row)), 0) if options.header else -1
        if at > 0 and is_data(rows[at]):
            _refuse_a_point_as_names(rows[at - 1], rows[at])
    elif (at := names_above(first_with(0))) < 0:
        # A spreadsheet pads a note such as "Temperature, 21" to the width of its table.
        at = names_above(first_with(len(columns) // 2 + 1) % len(rows))
    if at >= 0:
        first = at + 1
        while first < len(rows) and (
            _is_units(rows[first]) or (width > 1 and rows[first].is_count)
        ):
            if is_data(rows[first]):
                break
            first += 1
        if not _width(rows[first:]):
            raise ValueError("there are no points: no numbers follow the header")
        return rows[at], first

    first = next((i for i, row in enumerate(rows) if is_data(row)), rows.index(usual[0]))
    if options.header is None:
        if _is_numbered_header(rows[first], rows[first + 1 :], columns):
            return rows[first], first + 1
        if first:
            _refuse_a_misfit(rows[first - 1], usual, delimiter, options)
    return None, first


def _refuse_a_point_as_names(above: Row, row: Row) -> None:
    """Years may be names, below a title. But a line of several cells may be names that misfit."""
    if above.filled > 1 or not all(cell.isdecimal() for cell in row.cells if cell[:1].isdigit()):
        raise ValueError(
            f"line {above.line.number} does not have a name for each of the {row.filled} columns, "
            f"and line {row.line.number} looks like a point. Give --no-header if it is one, or "
            f"--skip-lines {row.line.number - 1} if it holds the names"
        )


def _is_units(row: Row) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in row.cells)


def _repeats(row: Row) -> bool:
    """Names differ, unlike a row of some unknown mark for missing values."""
    return (
        len(set(row.cells[1 : row.filled])) == 1 < row.filled - 1 or row.cells[:1] == row.cells[1:2]
    )


def _lacks_index(header: Row, body: Sequence[Row], width: int) -> bool:
    """R and pandas write one name too few when the rows start with an index."""
    if len(header.cells) != width - 1 or header.filled != width - 1:
        return False
    if _is_plain_index(header, body):
        return True
    # After a sort or a filter the row names are any distinct words, or whole numbers.
    index, kinds = [row.cells[0] for row in body], {row.kinds[0] for row in body}
    if width < 3 or len(set(index)) < len(index) or set(header.kinds) != {"text"}:
        return False
    if kinds == {"text"}:
        return True
    has_fractions = any(not cell.lstrip("-").isdecimal() for row in body for cell in row.cells[1:])
    return has_fractions and all(name.isdecimal() for name in index)


def _is_plain_index(header: Row, body: Sequence[Row]) -> bool:
    index = [row.cells[0] for row in body]
    quoted = all(row.line.text.startswith('"') for row in (header, *body))
    counted = header.filled > 1 or "," not in body[0].line.text  # or else 1,5 and 2,5 would pass
    return quoted or (
        counted and index in ([str(i + base) for i in range(len(index))] for base in (0, 1))
    )


def _is_numbered_header(row: Row, below: Sequence[Row], columns: list[int]) -> bool:
    """pandas heads unnamed columns 0, 1, 2, and years or wavelengths look like data too."""
    if row.filled > 1 and row.cells[: row.filled] == ["", *numbered(row.filled - 1)]:
        return True
    names = [cell for i in columns for cell in row.cells[i : i + 1]]
    if len(names) < 2 or len(below) < 3 or not all(name.isdecimal() for name in names):
        return False
    steps = {int(b) - int(a) for a, b in pairwise(names)}
    regular = len(steps) == 1 and min(steps) > 0 and (names[:2] == ["0", "1"] or len(names[0]) > 2)
    values = [cell for each in below for i in columns for cell in each.cells[i : i + 1]]
    if regular and not any(cell.lstrip("-").isdecimal() for cell in values):
        raise ValueError(
            f"line {row.line.number} ({row.line.text[:40]!r}) may be a point or the names of the "
            "columns; say which with --no-header or --header"
        )
    return False


def _refuse_a_misfit(
    above: Row, usual: Sequence[Row], delimiter: str, options: ReadOptions
) -> None:
    """A title may stand over headerless data, but names that do not fit mean a wrong split."""
    width = len(usual[0].cells)
    whole = delimiter == "," and all("." not in row.line.text for row in usual)
    halves = whole and not options.delimiter and width == 2 * above.filled
    if (halves and " " not in above.line.text) or (delimiter != BLANKS and named_axes(above.cells)):
        raise ValueError(
            f"line {above.line.number} has {above.filled} name{'s' * (above.filled > 1)}, but line "
            f"{usual[0].line.number} has {width} cells. If its commas are decimal marks, give "
            "--decimal , and if the line is a title, --no-header"
        )


def _commented_header(
    comments: Sequence[Line], body: Sequence[Row], delimiter: str, options: ReadOptions
) -> Row | None:
    """Find names as CloudCompare and numpy.savetxt write them, behind // or #."""
    width = _width(body)
    for line in reversed([line for line in comments if line.number < body[0].line.number]):
        for mark in dict.fromkeys((delimiter, BLANKS, ",")):
            row = Row(line, cells.split(line.text.lstrip("#/ \t"), mark))
            deliberate = mark != BLANKS or options.columns or options.labels or options.header
            names = named_axes(row.cells) or (deliberate and mark == delimiter and width > 1)
            if names and row.filled == width and "number" not in row.kinds:
                return row
    return None


def _fields(header: Row | None, body: Sequence[Row], width: int) -> list[str]:
    """Only an index is left with an empty name."""
    if header is None:
        return numbered(width)
    names = header.cells[: max(header.filled, width)]
    if _lacks_index(header, _usual(body), width):
        names = ["", *names]
    names += [""] * (width - len(names))
    return [name or (str(position) if position else "") for position, name in enumerate(names)]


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
