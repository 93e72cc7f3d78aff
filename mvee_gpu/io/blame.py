"""Errors that say which file is at fault."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Name the file in any error. Libraries raise all sorts on damaged input, even Rust panics."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, GeneratorExit, ImportError, Warning):
        raise
    except BaseException as error:
        if isinstance(error, OSError) and error.filename:
            raise
        reason = str(error)
        if type(error) not in (ValueError, TypeError):
            reason = f"it is damaged or truncated ({reason or type(error).__name__})"
        raise ValueError(f"{name}: {reason}") from error
