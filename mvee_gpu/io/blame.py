"""Errors that say which file is at fault."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

_NO_MEMORY = re.compile(
    r"(?i)(cannot|unable to|failed to) allocate memory|memory allocation failed|bad_alloc|"
    r"can't start new thread"
)
"""How the system, HDF5, ITK and Python report a lack of memory without a MemoryError."""


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Name the file in any error. Libraries raise all sorts on damaged input, even Rust panics."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, GeneratorExit, ImportError, MemoryError, Warning):
        raise
    except BaseException as error:
        if _NO_MEMORY.search(str(error)):
            raise MemoryError(f"{name}: {error}") from error
        if isinstance(error, OSError) and error.filename:
            raise
        reason = str(error)
        if type(error) not in (ValueError, TypeError):
            reason = f"it is damaged or truncated ({reason or type(error).__name__})"
        raise ValueError(f"{name}: {reason}") from error
