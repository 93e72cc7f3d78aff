"""Running a converter in a process of its own, so that a library's crash is only an error."""

import os
import subprocess
import sys
from pathlib import Path

from mvee_gpu.io.blame import no_room

_NO_MEMORY, _NO_ROOM = 4, 5


def convert(script: str, *arguments: object, otherwise: str) -> str:
    """Run a script of this folder. Return what it printed, which is the error if it fails."""
    done = subprocess.run(
        [sys.executable, "-P", Path(__file__).with_name(script), *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    if done.returncode == _NO_MEMORY:
        raise MemoryError(f"while reading {arguments[0]}")
    printed = done.stdout.decode(errors="replace")
    if done.returncode == _NO_ROOM:
        raise no_room(printed)
    if done.returncode:
        raise ValueError(printed or otherwise)
    return printed
