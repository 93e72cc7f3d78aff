"""The jobs of a forester: trimming each tree, and filtering a LAZ file.

The scan must number its trees in the dimension treeID.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import laspy
import numpy as np

from bench import terrain
from bench.timing import against, header, row, side_by_side
from mvee_gpu import mvee, open_points

_TRIM = """
import json, sys, time, mvee_gpu
rows = mvee_gpu.read_points(sys.argv[1], columns="x,y,z,treeID")
rows, times = rows[(rows[:, 2] > float(sys.argv[2])) & (rows[:, 3] < 1e300)], []
for _ in range(2):
    began = time.perf_counter()
    fits = mvee_gpu.mvee_groups(rows[:, :3], rows[:, 3], coverage=0.95)
    times.append((time.perf_counter() - began) / len(fits))
print(json.dumps([min(times), fits.table()["volume"].tolist()]))
"""


def trimming(scan: Path, before: str) -> None:
    header("returns", "ms a tree", "before", "ratio (0.33)", "volume (1.01)", "least", "most")
    for name, lowest in ("all", "-inf"), ("above 2 m", "2"):
        runs = [
            json.loads(subprocess.check_output([python, "-I", "-c", _TRIM, scan, lowest]))
            for python in [sys.executable, before] * 3
        ]
        ours, theirs = (1e3 * np.median([each[0] for each in runs[at::2]]) for at in (0, 1))
        volumes = np.array([runs[0][1], runs[1][1]])
        ratios = np.divide(*volumes[:, volumes[1] > 0])
        cells = against(ours / theirs, 1 / 3, 2), against(np.exp(np.log(ratios).mean()), 1.01, 3)
        row(
            name, f"{ours:.1f}", f"{theirs:.1f}", *cells, f"{min(ratios):.2f}", f"{max(ratios):.2f}"
        )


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
    parser.add_argument("--before", default=sys.executable, help="a Python with an earlier release")
    arguments = parser.parse_args()
    if arguments.scan:
        trimming(arguments.scan, arguments.before)
    filtering()
