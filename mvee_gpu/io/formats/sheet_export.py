"""Write one sheet of a workbook as CSV. It runs as a script, in a process with capped memory.

calamine lays a sheet out as a full grid, and aborts the process if that does not fit. Two cells in
far corners are enough. Arguments: the workbook, the CSV, the cap in bytes, and perhaps the sheet.
"""

import csv
import sys
from contextlib import suppress
from importlib import import_module
from itertools import islice
from typing import Any


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    return " ".join(str(cell).splitlines())  # so that lines are numbered as rows are


def _has_numbers(sheet: Any) -> bool:
    rows = (
        any(type(cell) in (int, float) for cell in row) for row in islice(sheet.iter_rows(), 500)
    )
    return sum(rows) > 1


def _choose(book: Any, wanted: str | None) -> Any:
    sheets = [each for each in book.sheets_metadata if "WorkSheet" in str(each.typ)]
    names = [each.name for each in sheets]
    listed = ", ".join(repr(name) for name in names[:20])
    if wanted is not None:
        found = [name for name in names if name.casefold() == wanted.casefold()]
        found = found or (names[int(wanted) :][:1] if wanted.isdecimal() else [])
        if not found:
            raise ValueError(f"it has no sheet {wanted!r}, only {listed}; see --dataset")
        return book.get_sheet_by_name(found[0])
    shown = (
        book.get_sheet_by_name(each.name)
        for each in sheets
        if str(each.visible).endswith(".Visible")
    )
    filled = [sheet for sheet in shown if sheet.height]
    filled = [sheet for sheet in filled if _has_numbers(sheet)] or filled
    if len(filled) > 1:
        raise ValueError(f"it has several sheets, {listed}; pick one with --dataset")
    return filled[0] if filled else None


def _export(source: str, target: str, cap: str, wanted: str | None = None) -> None:
    calamine = import_module("python_calamine")
    with suppress(ImportError, ValueError, OSError):  # not every system has such caps
        resource = import_module("resource")
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (int(cap), int(cap)))
    with open(source, "rb") as file:
        sheet = _choose(calamine.CalamineWorkbook.from_filelike(file), wanted)
    if sheet is None or not sheet.height:
        raise ValueError("there are no points: the sheet is empty")
    with open(target, "w", encoding="utf-8", errors="replace", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(
            map(_text, row) for row in sheet.iter_rows()
        )


if __name__ == "__main__":
    try:
        _export(*sys.argv[1:])
    except Exception as error:
        known = type(error) is ValueError
        message = str(error) if known else f"it is damaged, locked or not a workbook ({error})"
        if "limit" in message and not known:
            sys.exit(3)  # with no message, as when the cap is met
        sys.stdout.buffer.write(message[:500].encode(errors="replace"))
        sys.exit(2)
