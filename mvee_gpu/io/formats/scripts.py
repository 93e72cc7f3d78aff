"""Running a converter in a process of its own, so that a library's crash is only an error."""

import os
import subprocess
import sys
from pathlib import Path

_NO_MEMORY = 4


def convert(script: str, *arguments: object, otherwise: str) -> None:
    """Run a script of this folder. If it fails, what it printed is the error, or `otherwise`."""
    done = subprocess.run(
        [sys.executable, "-P", Path(__file__).with_name(script), *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    if done.returncode == _NO_MEMORY:
        raise MemoryError(f"while reading {arguments[0]}")
    if done.returncode:
        raise ValueError(done.stdout.decode(errors="replace") or otherwise)
