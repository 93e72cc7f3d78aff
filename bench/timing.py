"""Shared by the benchmarks: timing side by side, and printing Markdown tables."""

import argparse
import platform
import statistics
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_info

from mvee_gpu import compiled
from mvee_gpu.runtime.threads import thread_count


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def side_by_side(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """Return each one's median time. They take turns, so that a busy spell hits them alike."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]


def peak_megabytes(work: Callable[[], object]) -> float:
    """Return the most that Python and NumPy had allocated at once during `work`."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def header(*names: str) -> None:
    kernels = {str(library.get("architecture")) for library in threadpool_info()} - {"None"}
    print(
        f"\n{platform.machine()}, {thread_count()} threads, Python {platform.python_version()}, "
        f"{compiled.active()} kernels, NumPy {np.__version__}, "
        f"BLAS kernels: {', '.join(sorted(kernels))}\n"
    )
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def against(value: float, target: float, digits: int = 1) -> str:
    """Format a figure that should be at most `target`."""
    return f"{value:.{digits}f}" + ("" if value <= target else " (missed)")


def run_tables(description: str | None, *tables: Callable[[], None]) -> None:
    """Be the command line of a benchmark that prints several tables."""
    by_name = {table.__name__: table for table in tables}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", choices=by_name)
    only = parser.parse_args().only
    for table in [by_name[only]] if only else tables:
        table()
