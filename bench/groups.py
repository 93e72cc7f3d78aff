"""Batches, many small groups, and a few large ones. One read is `points.max()`."""

import contextlib
import gc
import json
import mmap
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from bench.huge import under_a_cap
from bench.replay import host_seconds
from bench.timing import against, header, row, run_tables, seconds, side_by_side
from mvee_gpu import Groups, mvee_batch, mvee_groups
from tests import softgpu


def stacked_pca(clouds: np.ndarray) -> object:
    centred = clouds - clouds.mean(axis=1, keepdims=True)
    return np.linalg.eigh(centred.transpose(0, 2, 1) @ centred)


def table_of(points: np.ndarray, labels: np.ndarray) -> object:
    return mvee_groups(points, labels).table()


def classes(n: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return shuffled Gaussian classes in 3-D, each with a place and a shape of its own."""
    random = np.random.default_rng(0)
    labels = random.integers(0, count, n)
    points = random.standard_normal((n, 3)) * random.uniform(1, 3, (count, 3))[labels]
    return points + 20 * random.standard_normal((count, 3))[labels], labels


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE


def memory() -> None:
    """It comes first, while the allocator has no freed memory to hand back."""
    header("1,000,000 groups of 10 × 3", "bytes kept a group (800)")
    points, labels = np.random.default_rng(0).standard_normal((10**7, 3)), np.arange(10**7) // 10
    before = resident_bytes()
    fits = mvee_groups(points, labels)
    gc.collect()
    row("resident", against((resident_bytes() - before) / len(fits), 800, 0))


def shapes_of(clouds: Any) -> object:
    batch = mvee_batch(clouds)
    return batch.center, batch.radii, batch.axes


@mock.patch.dict(os.environ, MVEE_GPU_THREADS="1")
def batches() -> None:
    header("sets, with radii and axes", "target", "stacked PCAs", "µs a set")
    for count, size, target in (200_000, 10, 2), (50_000, 100, 2.5), (5000, 1000, 1.5):
        clouds = np.random.default_rng(0).standard_normal((count, size, 3))
        pca, fit = side_by_side(partial(stacked_pca, clouds), partial(shapes_of, clouds))
        row(f"{size:,} × 3", target, against(fit / pca, target), f"{fit / count * 1e6:.1f}")


@mock.patch.dict(os.environ, MVEE_GPU_THREADS="1")
def batches_on_a_device() -> None:
    machine = softgpu.install()
    import cupy

    header(
        "CuPy sets of 10 × 3",
        "launches (20)",
        "copied back, % (2)",
        "the host, % of a CPU fit (20)",
    )
    for count in 5000, 50_000:
        clouds = np.random.default_rng(0).standard_normal((count, 10, 3))
        works = partial(shapes_of, cupy.asarray(clouds)), partial(shapes_of, clouds)
        works[0]()
        machine.counts.clear()
        works[0]()
        launches, copied = machine.counts["launches"], machine.counts["bytes_down"]
        ours, theirs = host_seconds(*works, repeats=5)
        shares = against(100 * copied / clouds.nbytes, 2, 4), against(100 * ours / theirs, 20)
        row(f"{count:,}", against(launches, 20, 0), *shares)


@mock.patch.dict(os.environ, MVEE_GPU_THREADS="1")
def many() -> None:
    header("groups, up to `table()`", "target", "stacked PCAs", "µs a group")
    for count, size, target in (200_000, 10, 4), (50_000, 100, 4):
        clouds = np.random.default_rng(0).standard_normal((count, size, 3))
        ours = partial(table_of, clouds.reshape(-1, 3), np.arange(count).repeat(size))
        pca, fit = side_by_side(partial(stacked_pca, clouds), ours, repeats=3)
        row(
            f"{count:,} of {size} × 3",
            target,
            against(fit / pca, target),
            f"{fit / count * 1e6:.1f}",
        )


def large() -> None:
    header("10,000,000 × 3", "target", "measured")
    points, labels = classes(10**7, 20)
    read, ours = side_by_side(points.max, partial(mvee_groups, points, labels))
    row("20 shuffled classes, reads", 8, against(ours / read, 8))
    points, labels = classes(10**7, 5000)
    for name, order in ("shuffled", slice(None)), ("in strips", np.argsort(points[:, 0])):
        fits = mvee_groups(np.split(points[order], 40), np.split(labels[order], 40))
        row(f"5,000 trees in blocks, {name}, passes", 3, against(fits[0].stats.passes, 3, 0))


def streamed() -> None:
    def fit(size: int) -> Callable[[], object]:
        points = np.random.default_rng(0).standard_normal((size, 3))
        blocks = (np.split(each, size // 2000) for each in (points, np.arange(size) // 200))
        return partial(mvee_groups, *(partial(iter, each) for each in blocks))

    header("groups of 200 × 3, in blocks of 2,000 rows", "ten times the rows take (13)")
    for size in 120_000, 400_000:
        small, large = side_by_side(fit(size), fit(10 * size), repeats=3)
        row(f"from {size:,} rows", against(large / small, 13))


def on_a_device() -> None:
    machine = softgpu.install()
    import cupy

    header("a CuPy array of 4e6 × 3 on the soft GPU", "copied to the host, % (10)")
    points, labels = map(cupy.asarray, classes(4_000_000, 12))
    machine.counts.clear()
    mvee_groups(points, labels)
    row("12 classes", against(100 * machine.counts["bytes_down"] / points.nbytes, 10))


def capped() -> None:
    header("under a cap of 1 GB", "peak")
    with tempfile.TemporaryDirectory() as folder:
        path, kind = Path(folder) / "huge.npy", [(name, "f8") for name in "xyz"] + [("class", "u1")]
        table = np.lib.format.open_memmap(path, "w+", kind, (10**8,))
        points, labels = classes(10**7, 20)
        for at, part in enumerate(np.split(table, 10)):
            part["x"], part["y"], part["z"], part["class"] = *(points.T + at / 10), labels
        row("`fit --group-by` on 1e8 rows", under_a_cap("fit", path, "--group-by", "class"))


def outputs() -> None:
    """The yardsticks make, or restore, a `Result` for each group. We time the whole command."""
    count = 100_000
    points, labels = (
        np.random.default_rng(0).standard_normal((6 * count, 3)),
        np.arange(6 * count) // 6,
    )
    header("100,000 groups", "seconds", "file, MB", "more memory ÷ file (1.5)", "time ÷ one by one")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        table = np.rec.fromarrays([*points.T, labels], names="x,y,z,g")
        np.save("in.npy", table)
        fit = "fit", "in.npy", "--group-by", "g"
        base = _command(*fit, "-o", "table.csv")[1]
        runs = {  # a child's peak starts from ours, so these come before the yardsticks
            "out.ply": _command(*fit, "-o", "table.csv", "--mesh", "out.ply"),
            "out.json": _command(*fit, "-o", "out.json"),
        }
        took = _command("contains", "out.json", "in.npy", "-o", "inside.csv")[0]
        fits, text = mvee_groups(points, labels), Path("out.json").read_text()
        writing = seconds(lambda: [json.dumps(each.to_dict()) for each in fits.values()])
        reading = seconds(
            lambda: [f.ellipsoid.distance(points[:6]) for f in Groups.from_json(text).values()]
        )
        for name, (time_taken, peak) in runs.items():
            size, share = os.path.getsize(name) / 1e6, against(time_taken / writing, 1 / 3, 2)
            memory = against(max(peak - base, 0) / size, 1.5, 2)
            row(name, f"{time_taken:.1f}", f"{size:.0f}", memory, share * (name == "out.json"))
        row("contains", f"{took:.1f}", "", "", against(took / reading, 1 / 3, 2))


def _command(*words: str) -> tuple[float, float]:
    """Return the seconds and the peak megabytes of the command."""
    began = time.perf_counter()
    child = subprocess.Popen([sys.executable, "-m", "mvee_gpu", *words], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = status
    assert status == 0
    return time.perf_counter() - began, usage.ru_maxrss / 1e3


if __name__ == "__main__":
    run_tables(
        __doc__,
        memory,
        batches,
        many,
        large,
        streamed,
        on_a_device,
        batches_on_a_device,
        capped,
        outputs,
    )
