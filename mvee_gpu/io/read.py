"""Reading a file of points."""

from pathlib import Path

import numpy as np

from mvee_gpu.arrays import Reals
from mvee_gpu.extras import require


def read_points(path: Path) -> Reals:
    """Return the (n, d) points of a .npy, LAS/LAZ or CSV file."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))
    if suffix in (".las", ".laz"):
        laspy = require("laspy", "las", "reading LAS and LAZ")
        try:
            return np.asarray(laspy.read(path).xyz)
        except (laspy.LaspyException, RuntimeError) as error:
            raise ValueError(f"{path} is not a sound LAS or LAZ file: {error}") from None
    lines = path.read_text(encoding="utf-8-sig").splitlines()
    if lines and any(cell.strip('" ').isidentifier() for cell in lines[0].split(",")):
        lines = lines[1:]
    return np.loadtxt(lines, delimiter=",", ndmin=2) if lines else np.empty((0, 0))
