"""Reading text in order, for formats whose headers count the lines that follow."""

from collections.abc import Iterator

from mvee_gpu.io.text.lines import Text, decode


class Cursor:
    def __init__(
        self, text: Text, start: int = 0, size: int | None = None, *, comments: bool = False
    ) -> None:
        """With `comments`, lines that start with # count as blank."""
        self.offset = start
        self._chunks, self._comments = text.chunks(start, size=size), comments
        self._lines: list[bytes] = []
        self._at = 0

    def line(self) -> str | None:
        """Take the next line, blank or not."""
        lines = self._take(1)
        return decode(lines[0]).strip("\x1a \t\r\n") if lines else None

    def peek(self) -> list[str]:
        """Pass over blank lines, and return the words of the next, or none at the end."""
        while self._fill():
            if not self._is_blank(line := self._lines[self._at]):
                return decode(line.partition(b"#")[0]).split()
            self._take(1)
        return []

    def words(self) -> list[str]:
        """Take the next line that is not blank."""
        words = self.peek()
        self._take(1)
        return words

    def runs(self, count: int) -> Iterator[tuple[int, bytes, int]]:
        """Take `count` lines that are not blank, or the rest, as (offset, text, lines counted)."""
        while count and self._fill():
            offset, lines = self.offset, self._take(count)
            data = b"".join(lines)
            odd = b"#" in data or b"\x1a" in data
            filled = len(lines) - sum(map(self._is_blank if odd else bytes.isspace, lines))
            count -= filled
            yield offset, data, filled

    def skip(self, count: int) -> int:
        """Pass over lines as `runs` does, and return how many there were."""
        return sum(filled for _, _, filled in self.runs(count))

    def _is_blank(self, line: bytes) -> bool:
        line = line.removeprefix(b"\xef\xbb\xbf").strip(b" \t\r\n\v\f\x1a")
        return not line or (self._comments and line.startswith(b"#"))

    def _fill(self) -> bool:
        if self._at == len(self._lines):
            self._lines, self._at = next(self._chunks, (0, b""))[1].splitlines(keepends=True), 0
        return bool(self._lines)

    def _take(self, count: int) -> list[bytes]:
        lines = self._lines[self._at : self._at + count] if self._fill() else []
        self._at += len(lines)
        self.offset += sum(map(len, lines))
        return lines
