"""Reading and streaming, beside each library's own time. It needs 3 GB of temporary files."""

import json
import resource
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import laspy
import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq

from bench import terrain
from bench.timing import against, header, row, run_tables, side_by_side
from mvee_gpu import Result, mvee, read_points
from mvee_gpu.io.file_set import open_files
from mvee_gpu.io.formats.contract import ReadOptions

_BILLION = """
import numpy as np, mvee_gpu
def blocks():
    for seed in range(1000):
        yield np.random.default_rng(seed).standard_normal((1_000_000, 3))
print(mvee_gpu.mvee(blocks).to_json())
"""
_PEAK = """
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0], file=sys.stderr)
"""


def files(*cases: tuple[str, int, str]) -> Iterator[tuple[Path, str]]:
    for suffix, n, order in cases:
        with tempfile.TemporaryDirectory() as folder:
            yield terrain.write(Path(folder) / f"survey.{suffix}", n, order), order


def reading() -> None:
    header("10,000,000 × 3", "library, s", "`read_points`, s", "ratio", "target")
    for path, _ in files(("csv", 10**7, "tiles"), ("laz", 10**7, "tiles")):
        row(*_read(path))


def _read(path: Path) -> tuple[object, ...]:
    name, theirs, target = {
        ".csv": ("CSV, `pyarrow.csv.read_csv`", lambda: pyarrow.csv.read_csv(path), 1.5),
        ".laz": ("LAZ, `laspy.read().xyz`", lambda: laspy.read(path).xyz, 1.2),
    }[path.suffix]
    base, ours = side_by_side(theirs, lambda: read_points(path))
    return name, f"{base:.2f}", f"{ours:.2f}", against(ours / base, target, 2), target


def decode(path: Path) -> None:
    """Decode every coordinate once, a piece at a time, with the library's own threads."""
    if path.suffix == ".laz":
        with laspy.open(path) as file:
            for records in file.chunk_iterator(1_000_000):
                np.asarray(records.x), np.asarray(records.y), np.asarray(records.z)
    else:
        for _ in pq.ParquetFile(path).iter_batches(1 << 20):
            pass


def streamed_fit(path: Path) -> Result:
    with open_files([str(path)], ReadOptions()) as opened:
        result = mvee(opened.source())
    assert result.converged
    return result


def streaming() -> None:
    header("50,000,000 × 3", "decode once, s", "fit, s", "ratio (target 1.5)", "passes")
    orders = ("tiles", "strips", "shuffled")
    for path, order in files(
        *[("parquet", 5 * 10**7, o) for o in orders], ("laz", 5 * 10**7, "tiles")
    ):
        row(f"{path.suffix[1:]}, {order}", *_stream(path))


def _stream(path: Path) -> tuple[str, ...]:
    passes = streamed_fit(path).stats.passes
    base, ours = side_by_side(lambda: decode(path), lambda: streamed_fit(path), repeats=3)
    return f"{base:.2f}", f"{ours:.2f}", against(ours / base, 1.5, 2), f"{passes:.2f}"


def memory() -> None:
    """Each fit has a process of its own, whose heap is capped at 1 GB."""
    header("input", "seconds", "passes", "peak resident MB", "target")
    for path, _ in files(("npy", 10**8, "tiles")):
        script = f"from mvee_gpu.cli import main\nassert not main(['fit', {str(path)!r}, '--json'])"
        row("`mvee-gpu fit`, 2.4 GB .npy, tiles", *_capped(script, 1000))
    row("1,000,000,000 × 3, made on demand", *_capped(_BILLION, 500))


def _capped(script: str, target: int) -> tuple[Any, ...]:
    done = subprocess.run(
        [sys.executable, "-c", f"import sys\n{script}{_PEAK}"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9)),
        capture_output=True,
        check=True,
    )
    fit, peak = json.loads(done.stdout), int(done.stderr) * 1024 / 1e6
    assert fit["converged"]
    stats = fit["stats"]
    return f"{stats['seconds']:.1f}", f"{stats['passes']:.2f}", against(peak, target, 0), target


def sequential() -> None:
    header("10,000,000 × 3 from a generator", "passes")
    for order in ("tiles", "strips", "shuffled"):
        row(order, f"{mvee(lambda order=order: terrain.pieces(10**7, order)).stats.passes:.2f}")


if __name__ == "__main__":
    run_tables(__doc__, reading, streaming, memory, sequential)
