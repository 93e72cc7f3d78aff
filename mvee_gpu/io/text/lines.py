"""A text file as runs of whole lines, in bytes that agree with ASCII, however it is stored."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mvee_gpu.io.limits import MAX_LINE_BYTES, Gunzipped
from mvee_gpu.runtime.sizes import SIZES

GZIP = b"\x1f\x8b"
END = 1 << 62

NOT_UTF8 = (
    "it is not UTF-8 text; name its encoding, as in --encoding cp1252 or --encoding utf-16, or if "
    "it is not text, see --format"
)


@dataclass(frozen=True)
class Text:
    """Offsets count the bytes that `chunks` yields."""

    path: Path
    packed: bool
    encoding: str | None
    """Converted to UTF-8 on the way, if set."""

    @staticmethod
    def of(path: Path, encoding: str | None) -> "Text":
        with path.open("rb") as file:
            return Text(path, file.read(2) == GZIP, encoding)

    @property
    def seekable(self) -> bool:
        return not self.packed and self.encoding is None

    def chunks(
        self, start: int = 0, stop: int = END, size: int | None = None, *, quoted: bool = False
    ) -> Iterator[tuple[int, bytes]]:
        """Yield each run of lines with its offset. If `quoted`, a cell may span lines."""
        rest = b""
        for block in self._blocks(start, stop, size or SIZES.text_bytes):
            data = rest + block
            _check_line_lengths(data)
            cut = len(data) if start + len(data) == stop else _last_line_end(data, quoted)
            if cut:
                yield start, data[:cut]
            start, rest = start + cut, data[cut:]
        if rest:
            yield start, rest

    def cuts(self, start: int) -> list[int]:
        """Return offsets of line starts, about a chunk apart, and that of the end."""
        if not self.seekable:
            return [start, END]
        size, cuts = self.path.stat().st_size, [start]
        with self.path.open("rb") as file:
            while cuts[-1] + SIZES.text_bytes < size:
                file.seek(cuts[-1] + SIZES.text_bytes * 63 // 64)
                if not file.readline(1 << 20).endswith(b"\n") or file.tell() == size:
                    break
                cuts.append(file.tell())
        return [*cuts, size]

    def line_at(self, offset: int) -> int:
        """Return the number, from 1, of the line that starts at an offset."""
        return 1 + sum(len(data.splitlines()) for _, data in self.chunks(0, offset))

    def _open(self) -> Any:
        return Gunzipped(self.path) if self.packed else self.path.open("rb")

    def _blocks(self, start: int, stop: int, size: int) -> Iterator[bytes]:
        with self._open() as file:
            if self.encoding is None:
                file.seek(start)
                while block := file.read(min(size, stop - file.tell())):
                    yield block
                return
            text, position = io.TextIOWrapper(file, self.encoding, newline=""), 0
            try:
                while position < stop and (block := text.read(size).encode()):
                    yield block[max(start - position, 0) : stop - position]
                    position += len(block)
            except UnicodeError as error:
                raise ValueError(_not_in(self.encoding, error)) from None


def decode(data: bytes, encoding: str | None = None) -> str:
    """Turn a file's bytes into text. Those that a `Text` gives are in UTF-8 already."""
    try:
        return data.decode(encoding or "utf-8-sig")
    except UnicodeError as error:
        raise ValueError(_not_in(encoding, error) if encoding else NOT_UTF8) from None


def _not_in(encoding: str, error: UnicodeError) -> str:
    return f"it is truncated, or not {encoding} text ({error}); see --encoding"


def _check_line_lengths(data: bytes) -> None:
    start = 0
    while (stop := start + MAX_LINE_BYTES) < len(data):
        start = data.rfind(b"\n", start, stop) + 1 or data.rfind(b"\r", start, stop) + 1
        if not start:
            raise ValueError(
                f"it has a line longer than the limit of {MAX_LINE_BYTES >> 20} MB, so it is not "
                "a table with a point in each row; see --format"
            )


def _last_line_end(data: bytes, quoted: bool) -> int:
    mark = b"\n" if b"\n" in data else b"\r"
    cut = last = data.rfind(mark) + 1
    quotes = data.count(b'"', 0, cut) if quoted else 0
    for _ in range(1000):  # beyond that, the odd quote is a stray one
        if quotes % 2 == 0 or cut == 0:
            break
        earlier = data.rfind(mark, 0, cut - 1) + 1
        quotes, cut = quotes - data.count(b'"', earlier, cut), earlier
    return cut if cut and quotes % 2 == 0 else last
