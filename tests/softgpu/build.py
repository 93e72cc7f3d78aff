"""Compiling C++ into a shared library, once for each version of its text."""

import hashlib
import platform
import subprocess
import sys
from pathlib import Path

CACHE = Path(sys.prefix, "softgpu") if sys.prefix != sys.base_prefix else Path.home() / ".softgpu"
"""Inside a virtual environment it goes when that does."""


def shared_library(name, source, *flags, headers=()):
    """Return the path of the library. `headers` are the files that `source` includes."""
    import fcntl  # the soft GPU is for Linux, but this module is imported everywhere

    texts = [source, *flags, platform.machine(), *(path.read_text() for path in sorted(headers))]
    library = CACHE / f"{name}-{hashlib.sha256(repr(texts).encode()).hexdigest()[:16]}.so"
    CACHE.mkdir(exist_ok=True)
    with open(CACHE / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # so that parallel tests build it only once
        if not library.exists():
            unfinished = library.with_suffix(".part")
            command = ["g++", "-std=c++20", "-shared", "-fPIC", *flags, "-x", "c++", "-"]
            subprocess.run([*command, "-o", unfinished], input=source, text=True, check=True)
            unfinished.rename(library)
    return str(library)
