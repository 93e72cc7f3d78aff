"""Errors that say which file is at fault."""

import errno
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from mvee_gpu.runtime.printable import printable

FULL = errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)

_NO_MEMORY = re.compile(
    r"(?i)(cannot|unable to|failed to) allocate memory|memory allocation failed|bad_alloc|"
    r"can't start new thread"
)
"""How the system, HDF5, ITK and Python report a lack of memory without a MemoryError."""


def no_room(cause: str | None) -> ValueError:
    folder = f" {os.environ['TMPDIR']}" if "TMPDIR" in os.environ else ""
    return ValueError(
        f"a copy cannot be written to the temporary folder{folder} ({cause}); free some room "
        "there, or set TMPDIR to another folder"
    )


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Name the file in any error. Libraries raise all sorts, even Rust panics.

    One that we did not expect is only quoted: the fault may be the library's, or ours.
    """
    try:
        yield
    except (KeyboardInterrupt, SystemExit, GeneratorExit, ImportError, MemoryError, Warning):
        raise
    except BaseException as error:
        if _NO_MEMORY.search(str(error)):
            raise MemoryError(f"{name}: {error}") from error
        if isinstance(error, OSError) and error.filename:
            raise
        if isinstance(error, OSError) and error.errno in FULL:  # reading writes only copies
            raise ValueError(f"{printable(name)}: {no_room(error.strerror)}") from error
        reason = str(error)
        if isinstance(error, (EOFError, zlib.error)):
            reason = f"it is damaged or truncated ({reason})"
        elif type(error) not in (ValueError, TypeError):
            reason = (
                f"reading it raised {error!r}; if no other program opens it either, it may be "
                "truncated, so copy or export it again"
            )
        raise ValueError(printable(f"{name}: {reason}")) from error
