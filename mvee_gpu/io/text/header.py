"""Telling the names of a table's columns from its titles, units and first points."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from mvee_gpu.io.formats.contract import ReadOptions, numbered
from mvee_gpu.io.spellings import named_axes
from mvee_gpu.io.text import cells
from mvee_gpu.io.text.cells import BLANKS
from mvee_gpu.io.text.rows import Line, Row, numeric_columns, usual_rows, width_of

_UNIT = re.compile(r"|[(\[]\D.*[)\]]|[mckµun]?m|ft|in|deg|rad|°|[mn]?s|px|-")


def find_header(rows: list[Row], delimiter: str, options: ReadOptions) -> tuple[Row | None, int]:
    """Return the row of names, if any, and the position of the first row of data."""
    top = _Top(rows, delimiter)
    if options.header is None:
        at = top.likely_names()
    else:
        at = top.first_names() if options.header else None
    if at is None:
        first = top.first_data()
        if options.header is None:
            if _is_numbered_header(rows[first], rows[first + 1 :], top.columns):
                return rows[first], first + 1
            if first:
                _refuse_a_misfit(rows[first - 1], top.usual, delimiter, options)
        return None, first
    first = top.data_below(at)
    if options.header is None:
        _refuse_doubtful_row_names(rows[at], usual_rows(rows[first:]), top.width)
    return rows[at], first


class _Top:
    """The first rows of a table, and the numeric columns that most of them have."""

    def __init__(self, rows: list[Row], delimiter: str) -> None:
        self._rows, self._delimiter = rows, delimiter
        self.width, self.usual = width_of(rows), usual_rows(rows)
        if not self.width:
            raise ValueError(
                "there are no points: no row at its top holds a number; see --delimiter and "
                "--format"
            )
        kinds = numeric_columns(self.usual, self.width)
        self.columns = [at for at, is_numeric in enumerate(kinds) if is_numeric]

    def first_names(self) -> int:
        """Return the position of the header, in a table that is said to have one."""
        at = next((at for at, row in enumerate(self._rows) if self._could_name(row)), 0)
        if at and self._is_data(self._rows[at]):
            _refuse_a_point_as_names(self._rows[at - 1], self._rows[at])
        return at

    def likely_names(self) -> int | None:
        """Return that of the last row above the numbers that could be the header."""
        at = self._names_above(self._first_clean_row(numbers=0, default=len(self._rows)))
        if at is None:  # a spreadsheet pads a note such as "Temperature, 21" to its table's width
            most = len(self.columns) // 2 + 1
            return self._names_above(self._first_clean_row(numbers=most, default=0))
        return at

    def first_data(self) -> int:
        found = (at for at, row in enumerate(self._rows) if self._is_data(row))
        return next(found, self._rows.index(self.usual[0]))

    def data_below(self, header: int) -> int:
        """Pass over rows of units, and counts."""
        first = header + 1
        for row in self._rows[first:]:
            if self._is_data(row) or not (_is_units(row) or (self.width > 1 and row.is_count)):
                break
            first += 1
        if not width_of(self._rows[first:]):
            raise ValueError("there are no points: no numbers follow the header")
        return first

    def _first_clean_row(self, *, numbers: int, default: int) -> int:
        """Find the first usual row with no text in the numeric columns, and enough numbers."""
        tallies = ((at, self._tally(row)) for at, row in enumerate(self._rows) if row in self.usual)
        clean = (at for at, kinds in tallies if not kinds["text"] and kinds["number"] >= numbers)
        return next(clean, default)

    def _names_above(self, end: int) -> int | None:
        """Names of axes are the surest. Rows of units, or of one repeated word, are the least."""
        rows = {at: row for at, row in enumerate(self._rows[:end]) if self._could_name(row)}
        axes = [at for at, row in rows.items() if named_axes(row.cells)]
        words = [at for at, row in rows.items() if not self._is_data(row)]
        names = [at for at in words if not _is_units(rows[at]) and not _repeats(rows[at])]
        return max(axes or names or words, default=None)

    def _tally(self, row: Row) -> Counter[str]:
        return Counter(row.kinds[at] for at in self.columns if at < len(row.cells))

    def _is_data(self, row: Row) -> bool:
        is_whole = len(row.cells) >= self.width
        if row.is_count and not is_whole:
            return False
        words = re.split(r"[\s,;|]+", row.line.text.strip())
        if len(words) > 1 and all(cells.kind_of(word) != "text" for word in words):
            return True  # with another delimiter, which the parser will complain of
        if row.kinds[0] == "number" and not row.cells[0].isdecimal():
            return True
        kinds = self._tally(row)
        if "text" not in row.kinds or (is_whole and not kinds["text"]):
            return True
        # A title of a few words has as many cells as a row that is split at blanks.
        enough = kinds["text"] if self._delimiter == BLANKS else 1
        return is_whole and row.filled <= self.width and kinds["number"] >= enough

    def _could_name(self, row: Row) -> bool:
        """It must have the table's width, and fill most numeric columns. An index has no name."""
        is_named = [row.cells[at : at + 1] != [""] for at in self.columns if at or row.cells[0]]
        widest = max(len(self.usual[0].cells), self.width)
        fits = len(row.cells) >= self.width and row.filled <= widest
        is_mostly_named = 2 * sum(is_named) > len(is_named)
        return (fits and is_mostly_named) or _lacks_index(row, self.usual, self.width)


def _refuse_doubtful_row_names(header: Row, usual: Sequence[Row], width: int) -> None:
    is_numbered = usual[0].kinds[0] == "number"
    if is_numbered and _lacks_index(header, usual, width) and not _is_plain_index(header, usual):
        raise ValueError(
            f"line {header.line.number} has one name too few. If the first column holds R's row "
            "names, give --header, which leaves it out; to fit it, give --no-header"
        )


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
    rest = row.cells[1 : row.filled]
    return (len(rest) > 1 and len(set(rest)) == 1) or row.cells[:1] == row.cells[1:2]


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
    if above.filled > 1 and width > 1 and not cells.is_comment(above.line.text):
        raise ValueError(
            f"line {above.line.number} ({above.line.text[:40]!r}) does not have a name for each of "
            f"the {width} columns. Mend it, with quotes around names of several words; or if it is "
            "a title, give --no-header, and --columns unless all the columns are coordinates"
        )


def commented_header(
    comments: Sequence[Line], body: Sequence[Row], delimiter: str, options: ReadOptions
) -> Row | None:
    """Find names as CloudCompare and numpy.savetxt write them, behind // or #."""
    width = width_of(body)
    for line in reversed([line for line in comments if line.number < body[0].line.number]):
        for mark in dict.fromkeys((delimiter, BLANKS, ",")):
            row = Row(line, cells.split(line.text.lstrip("#/ \t"), mark))
            deliberate = mark != BLANKS or options.columns or options.labels or options.header
            names = named_axes(row.cells) or (deliberate and mark == delimiter and width > 1)
            if names and row.filled == width and "number" not in row.kinds:
                return row
    return None


def field_names(header: Row | None, body: Sequence[Row], width: int) -> list[str]:
    """Only an index is left with an empty name."""
    if header is None:
        return numbered(width)
    names = header.cells[: max(header.filled, width)]
    if _lacks_index(header, usual_rows(body), width):
        names = ["", *names]
    names += [""] * (width - len(names))
    return [name or (str(position) if position else "") for position, name in enumerate(names)]
