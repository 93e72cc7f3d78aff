"""Excel and OpenDocument workbooks. A sheet becomes CSV, and so gets all of a table's tolerance."""

import zipfile
from dataclasses import replace
from pathlib import Path

from mvee_gpu.io.formats.contract import Reader, ReadOptions
from mvee_gpu.io.formats.scripts import convert
from mvee_gpu.io.formats.table import Table, open_table
from mvee_gpu.io.limits import check_expansion
from mvee_gpu.runtime.extras import require

_BASE_BYTES, _BYTES_PER_BYTE = 256 << 20, 12
"""The memory that reading may take: this much, and so much for each byte of the unpacked file."""

_TOO_SPARSE = (
    "the workbook reader crashed on it, as it does if a sheet spans far more cells than it fills, "
    "past the limit on memory; delete stray cells, or save it as CSV"
)


def open_sheet(path: Path, options: ReadOptions, copy: Path) -> Reader:
    require("python_calamine", "excel", "reading workbooks")
    cap = _BASE_BYTES + _BYTES_PER_BYTE * _unpacked_size(path)
    sheet = [] if options.dataset is None else [str(options.dataset)]

    def exported(decimal: str) -> Table:
        convert("sheet_export.py", path, copy, cap, decimal, *sheet, otherwise=_TOO_SPARSE)
        return open_table(copy, replace(options, delimiter=",", encoding=None))

    # Numeric cells have no notation, so they are written with the mark that the text cells use.
    table = exported(options.decimal or ".")
    if table.decimal == "," and not options.decimal:
        options = replace(options, decimal=",")
        return exported(",")
    return table


def _unpacked_size(path: Path) -> int:
    size = path.stat().st_size
    if not zipfile.is_zipfile(path):
        return size
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        check_expansion(unpacked, size, "if it is sound, save it as CSV")
        if archive.testzip():  # which also shows a member that is longer than it declares
            raise ValueError("it is damaged; copy or save it again")
    return unpacked
