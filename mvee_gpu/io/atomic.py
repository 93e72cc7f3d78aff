"""Output files: checked before the work, and replaced only once they are complete."""

import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


def check_outputs(outputs: Sequence[tuple[str, Path]], inputs: Sequence[str]) -> None:
    """Refuse paths, given by flag, that cannot be written or would destroy something."""
    taken: dict[Path, str] = {}
    for flag, path in outputs:
        target = Path(os.path.realpath(path))
        if any(_is_input(target, name) for name in inputs):
            raise ValueError(f"{flag} {path} would overwrite an input; give another name")
        if target in taken:
            raise ValueError(f"{taken[target]} and {flag} both name {path}; give each its own file")
        taken[target] = flag
        if target.is_dir():
            raise ValueError(f"{flag} {path} is a folder; name a file")
        if _is_stream(path):
            continue
        if not target.parent.is_dir():
            raise ValueError(f"{flag} {path}: the folder {path.parent} does not exist; create it")
        try:
            if target.exists() and not os.access(target, os.W_OK):
                raise PermissionError(13, "the file is read-only")
            probe = _beside(target)
            probe.touch(exist_ok=False)
            probe.unlink()
        except OSError as error:
            raise ValueError(f"{flag} {path} cannot be written: {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Give a file that takes the place of `path` if the block ends well."""
    try:
        with path.open("ab") if _is_stream(path) else _swapped_in(path) as file:
            yield file
    except Exception as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, OSError):  # a library may fail again as it tidies up
            cause = None if cause.__suppress_context__ else cause.__context__
        if not isinstance(cause, OSError) or (
            cause.filename and not str(cause.filename).endswith(".tmp")
        ):
            raise
        raise OSError(cause.errno, cause.strerror or str(cause), str(path)) from None


@contextmanager
def _swapped_in(path: Path) -> Iterator[BinaryIO]:
    target = Path(os.path.realpath(path))
    partial = _beside(target)
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{os.urandom(4).hex()}.tmp")


def _is_stream(path: Path) -> bool:
    return str(path) == "/dev/stdout" or path.is_fifo() or path.is_char_device()


def _is_input(target: Path, name: str) -> bool:
    with suppress(OSError, ValueError, AttributeError):
        if name == "-":
            return os.path.samestat(os.fstat(sys.stdin.fileno()), target.stat())
        return target.is_relative_to(os.path.realpath(name)) or target.samefile(name)
    return False
