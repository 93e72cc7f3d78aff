"""Excel and OpenDocument workbooks. A sheet becomes CSV, and so gets all of a table's tolerance."""

import os
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

from mvee_gpu.io.formats import sheet_export
from mvee_gpu.io.formats.contract import Reader, ReadOptions
from mvee_gpu.io.formats.table import open_table
from mvee_gpu.io.limits import check_expansion
from mvee_gpu.runtime.extras import require

_BASE_BYTES, _BYTES_PER_BYTE = 256 << 20, 12
"""The memory that reading may take: this much, and so much for each byte of the unpacked file."""


def open_sheet(path: Path, options: ReadOptions, copy: Path) -> Reader:
    require("python_calamine", "excel", "reading workbooks")
    cap = _BASE_BYTES + _BYTES_PER_BYTE * _unpacked_size(path)
    sheet = [] if options.dataset is None else [str(options.dataset)]
    done = subprocess.run(
        [sys.executable, "-P", sheet_export.__file__, path, copy, str(cap), *sheet],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    if done.returncode:
        raise ValueError(
            done.stdout.decode(errors="replace")
            or "it is damaged, or a sheet spans far more cells than it fills, past the limit on "
            "memory; delete stray cells, or save it as CSV"
        )
    return open_table(copy, replace(options, delimiter=",", encoding=None))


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
