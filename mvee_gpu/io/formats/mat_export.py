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


def _matrices(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the numeric arrays, and those in structs. A row or a column is a vector."""
    if type(value) is not np.ndarray:
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _matrices(f"{name}/{field}", value[field].item())
    elif value.dtype.kind in "biufc" and value.size > 1 and not name.startswith("__"):
        yield name, value.reshape(-1) if value.size in value.shape else value


def _export(source: str, target: str) -> None:
    with open(source, "rb") as file:
        found = dict(each for variable in loadmat(file).items() for each in _matrices(*variable))
    if not found:
        sys.stdout.write("it holds no numeric matrix; in MATLAB, convert a table with table2array")
        sys.exit(2)
    with zipfile.ZipFile(target, "w") as archive:  # np.savez reserves some names
        for name, array in found.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)


if __name__ == "__main__":
    try:
        _export(*sys.argv[1:])
    except MemoryError:
        sys.exit(4)
