"""Write the matrices of a .mat file, up to version 7, as .npz. It runs as a script.

SciPy's reader can crash on a damaged file, so it gets a process of its own. Arguments: the .mat
file and the .npz file.
"""

import sys
import zipfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatReadError


def _members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the numeric arrays, in structs and cells too, and None for what cannot be read."""
    if type(value) is not np.ndarray:
        yield name, None
    elif value.dtype.names:
        for field in value.dtype.names:
            inner = value[field]
            yield from _members(f"{name}/{field}", inner.item() if inner.size == 1 else inner)
    elif value.dtype == object:
        for number, cell in enumerate(value.ravel("F"), 1):
            yield from _members(f"{name}{{{number}}}", cell)
    elif value.dtype.kind in "biufc" and value.size > 1:
        yield name, value.reshape(-1) if value.size in value.shape else value


def _export(source: str, target: str) -> None:
    """Print the names of the variables that were left out, such as tables."""
    with open(source, "rb") as file:
        variables = [each for each in loadmat(file).items() if not each[0].startswith("__")]
    members = dict(each for variable in variables for each in _members(*variable))
    if not (found := {name: array for name, array in members.items() if array is not None}):
        sys.stdout.write("it holds no numeric matrix; in MATLAB, convert a table with table2array")
        sys.exit(2)
    try:
        with zipfile.ZipFile(target, "w") as archive:  # np.savez reserves some names
            for name, array in found.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array)
    except OSError as error:
        sys.stdout.write(str(error.strerror))
        sys.exit(5)
    sys.stdout.write(", ".join(sorted(members.keys() - found.keys())[:20]))


if __name__ == "__main__":
    try:
        _export(*sys.argv[1:])
    except MemoryError:
        sys.exit(4)
    except Exception as error:
        message = f"reading it as a MATLAB file raised {error!r}"
        if isinstance(error, (OSError, MatReadError)):  # how SciPy tells of bytes that it lacks
            message = f"it is damaged, or not a MATLAB file ({error})"
        sys.stdout.buffer.write(message[:500].encode(errors="replace"))
        sys.exit(2)
