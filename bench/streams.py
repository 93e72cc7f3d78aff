"""One pass over an iterator: the gap that it proves, and its time and memory.

The last column is how often a source that can be read again is read.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import ndtri

from bench.timing import against, header, peak_megabytes, row, run_tables
from mvee_gpu import ConvergenceWarning, Result, mvee
from mvee_gpu.runtime.array_types import Floats

_BLOCK_ROWS = 20_000

Shape = Callable[[Floats, Floats], Floats]
"""Takes Gaussian rows, and how far through the stream each comes, from 0 to 1."""


def in_order(points: Floats, times: Floats) -> Floats:
    points[:, :1] = ndtri(times)
    return points


def shell(points: Floats, times: Floats) -> Floats:
    depths = 1e-3 * np.random.default_rng(int(1e9 * times[0, 0])).random(times.shape)
    return points * (1 - depths) / np.linalg.norm(points, axis=1, keepdims=True)


SHAPES: dict[str, Shape] = {
    "shuffled": lambda points, _: points,
    "sorted": in_order,
    "drifting": lambda points, times: points + 10 * times,
    "drifting and growing": lambda points, times: points * (1 + times) + 10 * times,
    "a shell 0.1% thick": shell,
}
CASES = [
    *(
        (kind, n, d, 1e-6)
        for n, d in [(5 * 10**6, 10), (10**6, 50)]
        for kind in ("shuffled", "sorted")
    ),
    ("sorted", 10**7, 3, 1e-6),
    ("drifting", 2 * 10**6, 20, 0.1),
    ("drifting and growing", 2 * 10**6, 20, 0.1),
    ("a shell 0.1% thick", 1_500_000, 24, 0.1),
]


def blocks(kind: str, n: int, d: int) -> Iterator[Floats]:
    random = np.random.default_rng(d)
    for start in range(0, n, _BLOCK_ROWS):
        times = (start + 0.5 + np.arange(_BLOCK_ROWS)[:, None]) / n
        yield SHAPES[kind](random.standard_normal((_BLOCK_ROWS, d)), times)


def one_pass() -> None:
    header("stream", "gap", "target", "seconds", "MB (250)", "passes of a function")
    for kind, n, d, target in CASES:
        source, fits = partial(blocks, kind, n, d), list[Result]()
        megabytes = peak_megabytes(lambda: fits.append(mvee(source())))  # noqa: B023
        gap = f"{fits[0].gap:.2g}" + " (missed)" * (fits[0].gap > target)
        cost = f"{fits[0].stats.seconds:.1f}", against(megabytes, 250, 0)
        row(f"{kind}, {n:,} × {d}", gap, target, *cost, f"{mvee(source).stats.passes:.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    run_tables(__doc__, one_pass)
