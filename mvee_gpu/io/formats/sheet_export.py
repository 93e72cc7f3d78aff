"""Write one sheet of a workbook as CSV. It runs as a script, in a process with capped memory.

calamine lays a sheet out as a full grid, and aborts the process if that does not fit. Two cells in
far corners are enough. Arguments: the workbook, the CSV, the cap in bytes, the decimal mark, and
perhaps the sheet.
"""

import csv
import io
import sys
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from itertools import islice
from typing import Any
from xml.etree import ElementTree

_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal)
    return " ".join(str(cell).splitlines())  # so that lines are numbered as rows are


def _rows(sheet: Any, source: str) -> Iterator[list[Any]]:
    """A cell that is merged downwards counts in each of its rows that has a number."""
    starts = defaultdict(list)
    for top, left, low in _merged(sheet, source):
        starts[top].append((left - sheet.start[1], low))
    held: list[tuple[int, int, Any]] = []
    for number, row in enumerate(sheet.iter_rows()):
        held = [each for each in held if each[1] >= number]
        if held and any(type(cell) in (int, float) for cell in row):
            for column, _, value in held:
                row[column] = value
        held += [(at, low, row[at]) for at, low in starts.pop(number, ()) if 0 <= at < len(row)]
        yield row


def _is_ods(source: str) -> bool:
    return zipfile.is_zipfile(source) and zipfile.Path(source, "content.xml").exists()


def _merged(sheet: Any, source: str) -> Iterable[tuple[int, int, int]]:
    """Give the first row, the column and the last row of each merged cell."""
    if _is_ods(source):
        return _merged_in_ods(source, sheet.name)
    return [(top, left, low) for (top, left), (low, _) in sheet.merged_cell_ranges or ()]


def _merged_in_ods(source: str, name: str) -> Iterator[tuple[int, int, int]]:
    """calamine does not read these."""
    if b"number-rows-spanned" not in (content := zipfile.Path(source, "content.xml").read_bytes()):
        return
    top, is_wanted = 0, False
    for event, node in ElementTree.iterparse(io.BytesIO(content), ("start", "end")):
        if (event, node.tag) == ("start", f"{_ODS}table"):
            top, is_wanted = 0, node.get(f"{_ODS}name") == name
        elif (event, node.tag) == ("end", f"{_ODS}table-row"):
            left = 0
            for cell in node:
                if is_wanted and (rows := int(cell.get(f"{_ODS}number-rows-spanned", 1))) > 1:
                    yield top, left, top + rows - 1
                left += int(cell.get(f"{_ODS}number-columns-repeated", 1))
            top += int(node.get(f"{_ODS}number-rows-repeated", 1))
            node.clear()


def _has_numbers(sheet: Any) -> bool:
    rows = (
        any(type(cell) in (int, float) for cell in row) for row in islice(sheet.iter_rows(), 500)
    )
    return sum(rows) > 1


def _choose(book: Any, load: Callable[[str], Any], wanted: str | None) -> Any:
    sheets = [each for each in book.sheets_metadata if "WorkSheet" in str(each.typ)]
    names = [each.name for each in sheets]
    listed = ", ".join(repr(name) for name in names[:20])
    if wanted is not None:
        found = [name for name in names if name.casefold() == wanted.casefold()]
        found = found or (names[int(wanted) :][:1] if wanted.isdecimal() else [])
        if not found:
            raise ValueError(f"it has no sheet {wanted!r}, only {listed}; see --dataset")
        return load(found[0])
    shown = (load(each.name) for each in sheets if str(each.visible).endswith(".Visible"))
    filled = [sheet for sheet in shown if sheet.height]
    filled = [sheet for sheet in filled if _has_numbers(sheet)] or filled
    if len(filled) > 1:
        raise ValueError(f"it has several sheets, {listed}; pick one with --dataset")
    return filled[0] if filled else None


def _export(source: str, target: str, cap: str, decimal: str, wanted: str | None = None) -> None:
    calamine = import_module("python_calamine")
    with suppress(ImportError, ValueError, OSError):  # not every system has such caps
        resource = import_module("resource")
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (int(cap), int(cap)))
    with open(source, "rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
        load = partial(book.get_sheet_by_name, load_merged_cells=not _is_ods(source))
        sheet = _choose(book, load, wanted)
    if sheet is None or not sheet.height:
        raise ValueError("there are no points: the sheet is empty")
    try:
        with open(target, "w", encoding="utf-8", errors="replace", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(
                [_text(cell, decimal) for cell in row] for row in _rows(sheet, source)
            )
    except OSError as error:
        sys.stdout.write(str(error.strerror))
        sys.exit(5)


if __name__ == "__main__":
    try:
        _export(*sys.argv[1:])
    except Exception as error:
        known = type(error) is ValueError
        message = str(error) if known else f"reading it as a workbook raised {error!r}"
        if "limit" in message and not known:
            sys.exit(3)  # with no message, as when the cap is met
        sys.stdout.buffer.write(message[:500].encode(errors="replace"))
        sys.exit(2)
