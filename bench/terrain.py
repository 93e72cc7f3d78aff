"""A synthetic aerial survey, sorted in space as real ones are, and files made of it."""

from collections.abc import Iterator
from pathlib import Path

import laspy
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from mvee_gpu.runtime.array_types import Floats

ORIGIN = np.array([636_000.0, 4_849_000.0, 0.0])
_SIDE = 5000.0
_PIECE = 500_000


def pieces(n: int, order: str = "tiles") -> Iterator[Floats]:
    """Yield hills with trees, in centimetre steps: as square tiles, as strips, or shuffled."""
    count = n // _PIECE
    across = {"tiles": round(count**0.5), "strips": 1}.get(order)
    for number in range(count):
        random = np.random.default_rng(number)
        x, y = random.random(_PIECE), np.sort(random.random(_PIECE))
        if across:
            x, y = (x + number % across) / across, (y + number // across) / -(-count // across)
        else:
            y = random.permutation(y)
        ground = 400 + 60 * np.sin(7 * x + 1) * np.cos(5 * y) + 40 * x + 9 * np.sin(40 * x * y)
        trees = (random.random(_PIECE) < 0.3) * random.gamma(4, 3, _PIECE)
        yield np.column_stack([_SIDE * x, _SIDE * y, ground + trees]).round(2) + ORIGIN


def write(path: Path, n: int, order: str = "tiles") -> Path:
    """Write .laz, .parquet, .csv or .npy, with each library's default settings."""
    blocks = pieces(n, order)
    tables = (pa.table(dict(zip("xyz", block.T, strict=True))) for block in blocks)
    if path.suffix == ".laz":
        header = laspy.LasHeader(point_format=1, version="1.2")
        header.scales, header.offsets = np.full(3, 0.01), ORIGIN
        with laspy.open(path, "w", header=header) as writer:
            for block in blocks:
                records = laspy.ScaleAwarePointRecord.zeros(len(block), header=header)
                records.x, records.y, records.z = block.T
                writer.write_points(records)
    elif path.suffix == ".npy":
        stored = np.lib.format.open_memmap(path, "w+", shape=(n, 3))
        for part, block in zip(np.split(stored, n // _PIECE), blocks, strict=True):
            part[:] = block
        stored.flush()
    else:
        save = pq.write_table if path.suffix == ".parquet" else pyarrow.csv.write_csv
        save(pa.concat_tables(tables), path)
    return path
