"""Telling the names of a table's columns from its titles, units and first points."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise, takewhile

from mvee_gpu.io.formats.contract import ReadOptions, numbered
from mvee_gpu.io.spellings import is_numbering, named_axes
from mvee_gpu.io.text import cells
from mvee_gpu.io.text.cells import BLANKS
from mvee_gpu.io.text.rows import Line, Row, numeric_columns, usual_rows, width_of

_UNIT = re.compile(r"|[(\[]\D.*[)\]]|[mckµun]?m|ft|in|deg|rad|°|[mn]?s|px|-")


def find_header(rows: list[Row], delimiter: str, options: ReadOptions) -> tuple[Row | None, int]:
    """Return the row of names, if any, and the position of the first row of data."""
    width, usual = width_of(rows), usual_rows(rows)
    if not width:
        raise ValueError(
            "there are no points: no row at its top holds a number; see --delimiter and --format"
        )
    columns = [i for i, numeric in enumerate(numeric_columns(usual, width)) if numeric]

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
        if not width_of(rows[first:]):
            raise ValueError("there are no points: no numbers follow the header")
        return rows[at], first

    first = next((i for i, row in enumerate(rows) if is_data(row)), rows.index(usual[0]))
    if options.header is None:
        if _is_numbered_header(rows[first], rows[first + 1 :], columns):
            return rows[first], first + 1
        if first:
            _refuse_a_misfit(rows[first - 1], usual, delimiter, options)
    return None, first


def guesses(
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
    usual = usual_rows(body)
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


def with_names_regrouped(rows: list[Row]) -> list[Row]:
    """Between blanks, a name may have several words: Point ID, or X (m)."""
    width = width_of(rows)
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
