"""The jobs of a forester: trimming each tree, and filtering a LAZ file.

The scan must number its trees in the dimension treeID.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import laspy
import numpy as np

from bench import terrain
from bench.timing import against, header, row, side_by_side
from mvee_gpu import mvee, mvee_groups, open_points, read_points


def trimming(scan: Path) -> None:
    header("returns", "ms a tree", "÷ the fit of all its returns")
    rows = read_points(scan, columns="x,y,z,treeID")
    for name, lowest in ("all", -np.inf), ("above 2 m", 2):
        kept = rows[rows[:, 2] > lowest]
        fit = partial(mvee_groups, kept[:, :3], kept[:, 3])
        plain, trimmed = side_by_side(fit, partial(fit, coverage=0.95), repeats=3)
        row(name, f"{1e3 * trimmed / len(fit()):.1f}", f"{trimmed / plain:.0f}")


def _survey(path: Path, point_format: int) -> Path:
    head, random = laspy.LasHeader(point_format=point_format), np.random.default_rng(0)
    head.offsets = terrain.ORIGIN
    with laspy.open(path, "w", header=head) as writer:
        for block in terrain.pieces(10_000_000):
            records = laspy.ScaleAwarePointRecord.zeros(len(block), header=head)
            records.x, records.y, records.z = block.T
            records.classification = random.choice([2, 2, 3, 4, 5, 5], len(block))
            records.intensity = random.integers(0, 4096, len(block))
            writer.write_points(records)
    return path


def filtering() -> None:
    header("10,000,000 points", "where", "seconds", "÷ the fit of all (1.2)")
    tests = "classification in (4, 5) and z > 2", "z > 500"
    for point_format in 1, 6:
        with tempfile.TemporaryDirectory() as folder:
            path = _survey(Path(folder) / "survey.laz", point_format)
            jobs = [lambda w=w, p=path: mvee(open_points(p, where=w)) for w in (None, *tests)]
            plain, *times = side_by_side(*jobs)
            for where, time in zip(tests, times, strict=True):
                row(f"format {point_format}", where, f"{time:.2f}", against(time / plain, 1.2, 2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", type=Path, nargs="?", help="without it, only filtering is timed")
    arguments = parser.parse_args()
    if arguments.scan:
        trimming(arguments.scan)
    filtering()
