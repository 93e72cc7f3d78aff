"""Limits on what a file may ask for. They are far above what people bring, and quick to check."""

import gzip
from contextlib import suppress
from pathlib import Path

MAX_COLUMNS = 1 << 16
MAX_LINE_BYTES = 4 << 20
MAX_CHUNK_BYTES = 2 << 30
MAX_UNWRITTEN_VALUES = 10**8

_FREE_BYTES, _MAX_RATIO = 64 << 20, 250
"""Past this many bytes, a file may unpack to only so many times its size."""


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"it has {count:,} columns, and the limit is {MAX_COLUMNS:,}; each point must be a "
            "row, so if they are the columns, transpose it"
        )


def check_expansion(unpacked: int, packed: int, advice: str) -> None:
    if unpacked > max(_FREE_BYTES, _MAX_RATIO * packed):
        raise ValueError(
            f"it unpacks to more than {_MAX_RATIO} times its size, which is the limit; {advice}"
        )


class Gunzipped(gzip.GzipFile):
    """A gzipped file that stops once it has expanded too far."""

    def read(self, size: int | None = -1) -> bytes:
        data = super().read(size)
        check_expansion(self.tell(), self.packed_bytes, "if it is sound, gunzip it first")
        return data

    @property
    def packed_bytes(self) -> int:
        return int(self.fileobj.tell()) if self.fileobj else 0  # type: ignore[union-attr]


def check_gzip(path: Path) -> None:
    """Refuse a file that expands without end from its start, before any of it is parsed."""
    with Gunzipped(path) as file, suppress(EOFError):
        while file.packed_bytes * _MAX_RATIO < _FREE_BYTES and file.read(4 << 20):
            pass
