"""Proofs and measurements on a GPU. `make gpu-report` runs each table in a process of its own."""

import argparse
import contextlib
import io
import json
import os
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from bench import gpu_work
from bench.gpu_jobs import JOBS, Job
from bench.report.page import Row, as_markdown
from bench.timing import seconds, side_by_side
from mvee_gpu import compiled, mvee
from mvee_gpu.backends.cuda.chunk import CudaChunk
from mvee_gpu.backends.cuda.gpu import require_gpu
from mvee_gpu.backends.cuda.timing import time_scan
from mvee_gpu.backends.cuda.workspace import returns_device_memory
from mvee_gpu.backends.host.chunk import HostChunk
from mvee_gpu.backends.placement import RATES, Rates
from mvee_gpu.backends.selection import Window, unheard
from mvee_gpu.cli import doctor_command, main
from mvee_gpu.datasets import clusters
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.strategies import STRATEGIES
from tests import checker

SCANNED_BYTES = 4 << 30
"""The fastest cards take over a millisecond to read so many."""

QUICK_SECONDS = 0.25
"""A job that takes longer on the device is timed only once."""

REHEARSED_BYTES = 200_000
WIDE = 128
"""In so many dimensions, arithmetic limits a scan."""

_FIRST_USE = """
import time, mvee_gpu.fit
points = mvee_gpu.datasets.clusters(5000, 3)
mvee_gpu.mvee(points)
began = time.perf_counter()
import cupy
imported = time.perf_counter()
cupy.empty(1)
opened = time.perf_counter()
mvee_gpu.mvee(points, backend="cuda")
print(imported - began, opened - imported, time.perf_counter() - opened)
"""


class Timed(float):
    """A figure that comes from a clock, and so is left out of a rehearsal."""


def _attempt(title: Row, make: Callable[[], Row]) -> Row:
    """A row that fails is recorded, and the next ones are still made."""
    try:
        return title | make()
    except Exception as error:
        line = traceback.extract_tb(error.__traceback__)[-1].line
        return title | {"failed": f"{type(error).__name__}: {error}"[:500] + f", at {line}"}


def doctor(rehearsal: bool) -> Iterator[Row]:
    """What `mvee-gpu doctor` finds."""
    size = REHEARSED_BYTES if rehearsal else doctor_command.BANDWIDTH_BYTES
    with (
        mock.patch.object(doctor_command, "BANDWIDTH_BYTES", size),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        main(["doctor", "--json", "--device", "0"])
    report = json.loads(printed.getvalue())
    names = "python", "numpy", "cupy", "cuda_runtime", "threads", "kernels"
    yield {name: report[name] for name in names}
    (card,) = report["gpus"]
    fault = card["error"] or ", ".join(card["wrong"])
    yield {"failed": fault} if fault else {"CUDA kernels": "all agree with NumPy"}
    for each in card["scans"]:
        share = each["scan_bytes_per_second"] / each["copy_bytes_per_second"]
        yield {"d": each["d"], "dtype": each["dtype"], "scan, share of a copy": Timed(share)}


def proofs(rehearsal: bool) -> Iterator[Row]:
    """Each job, from the device and from the host, checked with none of the package's code."""

    def prove(job: Job, rows: int) -> Row:
        arrays = job.make(rows)
        job.prove(*arrays, job.run(*map(require_gpu(None).cupy.asarray, arrays)))
        job.prove(*arrays, job.run(*arrays, backend="cuda"))
        return {"proved": True}

    for job in JOBS:
        if job.rows.proved:
            rows = job.rows.rehearsed if rehearsal else job.rows.proved
            yield _attempt({"job": job.name, "rows": rows}, partial(prove, job, rows))


def scan(rehearsal: bool) -> Iterator[Row]:
    """The scan's kernel alone, beside a copy. The selection and the host are shown apart."""

    def measure(d: int, dtype: type) -> Row:
        size = REHEARSED_BYTES if rehearsal else SCANNED_BYTES
        times = time_scan(require_gpu(None), d, dtype, size)
        return {
            "bytes": times.size,
            "scan, GB/s": Timed(times.scan_rate / 1e9),
            "copy, GB/s": Timed(times.copy_rate / 1e9),
            "share of a copy": Timed(times.scan_rate / times.copy_rate),
            "scan, ms": Timed(1e3 * times.scan),
            "selection, ms": Timed(1e3 * times.selection),
            "host, ms": Timed(1e3 * times.host),
        }

    for d in (3, 25) if rehearsal else (3, 10, 25, 32, 33, 64, WIDE):
        for dtype in np.float32, np.float64:
            yield _attempt({"d": d, "dtype": dtype.__name__}, partial(measure, d, dtype))


def jobs(rehearsal: bool) -> Iterator[Row]:
    """Whole jobs, warm, beside this machine's CPU on all its threads."""

    def measure(job: Job, rows: int) -> Row:
        arrays = job.make(rows)
        placed = [require_gpu(None).cupy.asarray(each) for each in arrays]
        job.run(*placed)  # which compiles
        is_quick = not rehearsal and seconds(partial(job.run, *placed)) < QUICK_SECONDS
        cpu, uploaded, resident = side_by_side(
            partial(job.run, *arrays, backend="numpy"),
            partial(job.run, *arrays, backend="cuda"),
            partial(job.run, *placed),
            repeats=3 if is_quick else 1,
        )
        return {
            "CPU, s": Timed(cpu),
            "CUDA from the host, s": Timed(uploaded),
            "CUDA on the device, s": Timed(resident),
            "speed-up on the device": Timed(cpu / resident),
        }

    for job in JOBS:
        if job.rows.timed:
            rows = min(job.rows.rehearsed, 3000) if rehearsal else job.rows.timed
            yield _attempt({"job": job.name, "rows": rows}, partial(measure, job, rows))


def work(rehearsal: bool) -> Iterator[Row]:
    """The instructions of each job, on a soft GPU of 132 processors: see `bench.gpu_work`."""
    cupy = gpu_work.card()

    def count(job: Job, rows: int) -> Row:
        counts = gpu_work.counted(partial(job.run, *map(cupy.asarray, job.make(rows))))
        found = {name: counts[name] for name in ("launches", "work", "span")}
        return found | {"work / span": counts["work"] / max(counts["span"], 1)}

    for job in JOBS:
        rows = job.rows.rehearsed if rehearsal else job.rows.proved or job.rows.rehearsed
        yield _attempt({"job": job.name, "rows": rows}, partial(count, job, rows))


def rates(rehearsal: bool) -> Iterator[Row]:
    """What the rule of `backend="auto"` assumes, and what this machine does."""
    gpu, size = require_gpu(None), REHEARSED_BYTES if rehearsal else 1 << 29
    narrow = np.random.default_rng(0).random((size // 24, 3))
    wide = narrow.ravel()[: narrow.size // WIDE * WIDE].reshape(-1, WIDE)
    products_a_byte = WIDE / 2 / wide.itemsize
    with tempfile.TemporaryDirectory() as empty:
        cold = os.environ | {"CUPY_CACHE_DIR": empty, "CUDA_CACHE_PATH": empty}
        script = "import tests.softgpu; tests.softgpu.install()" * rehearsal + _FIRST_USE
        printed = subprocess.check_output([sys.executable, "-c", script], text=True, env=cold)
    importing, opening, compiling = map(float, printed.split())
    upload = returns_device_memory(lambda: CudaChunk(gpu, narrow).is_on_device())
    with mock.patch.dict(os.environ, MVEE_GPU_THREADS="1"):
        thread_bytes, thread_wide_bytes = _host_rate(narrow), _host_rate(wide)
    measured = Rates(
        import_seconds=importing,
        compile_seconds=compiling,
        thread_bytes_per_second=thread_bytes,
        host_bytes_per_second=_host_rate(narrow),
        thread_products_per_second=thread_wide_bytes * products_a_byte,
        gpu_bytes_per_second=time_scan(gpu, 3, np.float64, size).scan_rate,
        gpu_products_per_second=time_scan(gpu, WIDE, np.float64, size).scan_rate * products_a_byte,
        upload_bytes_per_second=narrow.nbytes / side_by_side(upload, repeats=3)[0],
    )
    for name, assumed, value in zip(Rates._fields, RATES, measured, strict=True):
        yield {"rate": name, "assumed": assumed, "measured": Timed(value)}
    yield {"rate": "opening a context, s", "assumed": 0.0, "measured": Timed(opening)}


def _host_rate(points: Any) -> float:
    chunk = HostChunk(points, reserving=False)
    frame = Frame.spanning(points[:5000], centered=False)
    read = partial(chunk.select, frame, Window(2000), chunk.all_blocks, unheard)
    return points.nbytes / side_by_side(read, repeats=3)[0]


def strategies(rehearsal: bool) -> Iterator[Row]:
    """The paper's strategies, each proved, beside this machine's CPU."""
    rows, eps = (1000, 0.1) if rehearsal else (10**6, 1e-3)
    points = clusters(rows, 10, seed=1)
    placed = require_gpu(None).cupy.asarray(points)

    def measure(strategy: str) -> Row:
        fit = partial(mvee, strategy=strategy, eps=eps)
        checker.prove(points, fit(placed), eps=eps, sparse=False)  # which also compiles
        stats = fit(placed).stats
        cpu = seconds(partial(fit, points, backend="numpy"))
        return {
            "iterations": stats.iterations,
            "CUDA, s": Timed(stats.seconds),
            "CPU, s": Timed(cpu),
            "speed-up": Timed(cpu / stats.seconds),
        }

    for name in sorted(STRATEGIES, key=lambda name: name == "baseline"):  # which takes longest
        title = {"strategy": name, "rows": rows, "d": points.shape[1], "eps": eps}
        yield _attempt(title, partial(measure, name))


TABLES = {table.__name__: table for table in (doctor, proofs, scan, jobs, rates, strategies)}
BESIDE_THE_CPU = "jobs", "rates", "strategies"


def command() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*TABLES, "work"], help="`work` needs the soft GPU")
    parser.add_argument("--json", action="store_true", help="print each row as it is made")
    parser.add_argument("--rehearsal", action="store_true", help="small sizes, and no speeds")
    arguments = parser.parse_args()
    try:
        gpu_work.card() if arguments.only == "work" else require_gpu(None)
    except RuntimeError as error:
        sys.exit(f"nothing was measured: {error}")
    for name in [arguments.only] if arguments.only else TABLES:
        if name in BESIDE_THE_CPU and compiled.active() == "numpy":
            sys.exit("nothing was measured: beside a CPU with no compiled kernels, any GPU is fast")
        table, rows = TABLES.get(name, work), []
        for row in table(arguments.rehearsal):
            hidden = [key for key in row if arguments.rehearsal and isinstance(row[key], Timed)]
            rows.append(row | dict.fromkeys(hidden))
            if arguments.json:
                print(json.dumps(rows[-1]), flush=True)
        if not arguments.json:
            print(f"{table.__doc__} The CPU has the {compiled.active()} kernels.\n")
            print(as_markdown(rows))


if __name__ == "__main__":
    command()
