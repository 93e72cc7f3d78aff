"""Folders that stand for one cloud: a Zarr store, or the parts of a Parquet table."""

import os
import re
from pathlib import Path

from mvee_gpu.io.spellings import named_axes


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def parquet_parts(name: str) -> list[str]:
    """Return the parts in a folder, with part 10 after part 9; or none, if it is no such folder."""
    if not os.path.isdir(name) or is_zarr(Path(name)):
        return []
    if os.path.isdir(os.path.join(name, "_delta_log")):
        raise ValueError(
            "it is a Delta table, whose folder keeps deleted rows; export it as Parquet"
        )
    parts: list[str] = []
    for folder, below, files in os.walk(name):
        below[:] = [each for each in below if each[0] not in "._"]
        paths = (os.path.join(folder, each) for each in files if each[0] not in "._")
        parts += filter(_is_part, paths)
        if not parts and len(below) != sum("=" in each or each.isdecimal() for each in below):
            return []  # not partitions, so this is just some folder
    keys = {
        key for part in parts for key in re.findall(r"([^/\\=]+)=", os.path.relpath(part, name))
    }
    if any(named_axes([key, other]) for key in keys for other in ("x", "y")) or "z" in keys:
        raise ValueError("it is partitioned by a coordinate, which its parts lack; write it again")
    return sorted(
        parts, key=lambda path: [int(w) if w.isdecimal() else w for w in re.split(r"(\d+)", path)]
    )


def _is_part(path: str) -> bool:
    if path.lower().endswith((".parquet", ".pq", ".parq")) or not os.path.isfile(path):
        return os.path.isfile(path)
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"
