"""PCD. pypcd4 reads the header and the compressed encoding; the other two are plain bodies."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mvee_gpu.io.formats import contract
from mvee_gpu.io.formats.contract import Chunk, Pick, Reader, ReadOptions, Span
from mvee_gpu.io.formats.records import Records, describe
from mvee_gpu.io.formats.table import Table
from mvee_gpu.io.limits import MAX_COLUMNS
from mvee_gpu.io.text.lines import Text, decode
from mvee_gpu.io.text.parse import Dialect
from mvee_gpu.io.text.sniff import Layout
from mvee_gpu.runtime.extras import require

_LZF_RATIO = 88
"""Three bytes of LZF expand to at most 264."""


def open_pcd(path: Path, options: ReadOptions) -> Reader:
    text = Text.of(path, options.encoding)
    entries, start = _header(text)
    metadata = _pypcd4().MetaData.parse_header([" ".join(words) for words in entries.values()])
    dtype, count = np.dtype(metadata.build_dtype()), metadata.points
    if metadata.data.value == "ascii":
        fields, numeric, _ = describe(dtype, 1)
        return Table(text, Layout(Dialect(fields), [*numeric], start, count, False))
    if metadata.data.value == "binary":
        return Records(path, start, count, dtype).check_nothing_follows()
    return _Compressed(path, start, count, dtype)


def _pypcd4() -> Any:
    return require("pypcd4", "pcd", "reading PCD")


def _header(text: Text) -> tuple[dict[str, list[str]], int]:
    """Return the header's lines by keyword, with its defaults, and the offset of the body."""
    entries: dict[str, list[str]] = {}
    offset = 0
    for line in next(text.chunks(size=1 << 16))[1].splitlines(keepends=True):
        offset += len(line)
        words = decode(line.partition(b"#")[0]).split()
        if len(words) > 1:
            entries[words[0].upper()] = words
        if "DATA" in entries:
            break
    if lacking := {"FIELDS", "SIZE", "TYPE", "WIDTH", "DATA"} - set(entries):
        raise ValueError(f"its header lacks {min(lacking)}, so it is truncated or not PCD")
    # pypcd4 would name padding with the global random generator.
    entries["FIELDS"] = [f"_{i}" if n == "_" else n for i, n in enumerate(entries["FIELDS"])]
    entries.setdefault("COUNT", ["COUNT", *"1" * (len(entries["FIELDS"]) - 1)])
    for key in {"WIDTH", "HEIGHT", "POINTS", "COUNT", "SIZE"} & set(entries):
        if not all(word.isdecimal() and len(word) < 19 for word in entries[key][1:]):
            raise ValueError(f"the {key} in its header is not a whole number, so it is damaged")
    height = int(entries.get("HEIGHT", ["", "1"])[1])
    count = int(entries["WIDTH"][1]) * height
    if int(entries.setdefault("POINTS", ["POINTS", str(count)])[1]) < count:
        raise ValueError("its header has fewer POINTS than WIDTH × HEIGHT, so it is damaged")
    entries.pop("VERSION", None)
    lengths = {len(entries[key]) for key in ("FIELDS", "SIZE", "TYPE", "COUNT")}
    if len(lengths) > 1 or sum(map(int, entries["COUNT"][1:])) > MAX_COLUMNS:
        raise ValueError("FIELDS, SIZE, TYPE and COUNT disagree in its header: it is damaged")
    return entries, offset


class _Compressed(Reader):
    concurrent = False

    def __init__(self, path: Path, start: int, count: int, dtype: np.dtype[np.void]) -> None:
        self._path, self._count, self._dtype = path, count, dtype
        self.fields, self.numeric, _ = describe(dtype, 1)
        with path.open("rb") as file:
            file.seek(start)
            packed, unpacked = struct.unpack("<II", file.read(8).ljust(8, b"\xff"))
        complete = start + 8 + packed <= path.stat().st_size
        if count and not (complete and count * dtype.itemsize <= unpacked <= _LZF_RATIO * packed):
            raise contract.truncated(count)
        if complete and unpacked >= (count + 1) * dtype.itemsize:
            raise contract.undercounted(count)

    def spans(self) -> list[Span]:
        return [Span(0, self._count, self._count)] if self._count else []

    def read(self, span: Span, pick: Pick, brief: bool) -> Iterator[Chunk]:
        records = _pypcd4().PointCloud.from_path(self._path).pc_data
        yield contract.from_array(records.view(self._dtype), pick)
