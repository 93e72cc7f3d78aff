"""Each job through each kind of input, small and large, beside its twin on Gaussian float64.

The last column is the most that the ratio should be. Run it on one thread, and then on all.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bench.timing import against, header, peak_megabytes, row, seconds, side_by_side
from mvee_gpu import ConvergenceWarning, mvee, mvee_batch, mvee_groups, mvee_trimmed
from mvee_gpu.runtime.array_types import Floats

random = np.random.default_rng(0)

_SECONDS = 1.5
"""Each case is repeated for about so long."""


class Case(NamedTuple):
    name: str
    work: Callable[[], object]
    twin: str
    usual: Callable[[], object]
    target: float = np.inf


def turned(points: Floats) -> Floats:
    """Turn each set, or the one cloud, at random."""
    d = points.shape[-1]
    return points @ np.linalg.qr(random.standard_normal((*points.shape[:-2], d, d))).Q


def radii(points: Any, **options: Any) -> object:
    return mvee(points, **options).ellipsoid.radii


def pca(points: Floats) -> object:
    return np.linalg.eigh(np.cov(points.T))


def small() -> Iterator[Case]:
    for n, d, target in (30, 2, 1.8), (100, 3, 1.8), (1000, 10, 12), (5000, 3, 3), (36_000, 3, 1):
        points = random.standard_normal((n, d))
        yield Case(f"{n:,} × {d}", partial(radii, points), "a PCA", partial(pca, points), target)
    points = random.standard_normal((100, 3))
    thin, usual = turned(points * [1, 1, 0.01]), partial(pca, points)
    yield Case(
        "100 × 3, `min_radius` binds", partial(radii, thin, min_radius=0.2), "a PCA", usual, 8
    )
    kinds = {
        "float32": points.astype(np.float32),
        "a frame": pd.DataFrame(points, columns=list("xyz")),
        "a list of rows": points.tolist(),
        "a plane": turned(points * [1, 1, 0]),
        "a plane at map coordinates": (turned(points * [1, 1, 0]) + 5e6).round(6),
    }
    for name, given in kinds.items():
        yield Case(f"100 × 3, {name}", partial(radii, given), "a PCA", usual)


def batches() -> Iterator[Case]:
    for count, n in (2000, 48), (200, 1000):
        points = random.standard_normal((count, n, 3))
        plane, usual = turned(points * [1, 1, 0]), partial(mvee_batch, points)
        times = points + [0, 0, 1.7e9]
        kinds = {
            "float32": (points.astype(np.float32), None, 1.5),
            "thin, `min_radius` binds": (turned(points * [1, 1, 0.01]), 0.2, 30),
            "planes, `min_radius` binds": (plane, 0.2, 30),
            "needles, `min_radius` binds": (turned(points * [1, 0.01, 0.01]), 0.2, 30),
            "inside `min_radius`": (points, 9.0, 30),
            "planes": (plane, None, 20),
            "planes in float32": (plane.astype(np.float32), None, 20),
            "planes at map coordinates": ((plane + 5e6).round(6), None, 20),
            "the same, not rounded": (plane + 5e6, None, 20),
            "a column of epoch times": (times, None, 20),
            "the same, over a tenth of a second": (points * [1, 1, 0.02] + [0, 0, 1.7e9], None, 20),
        }
        for name, (given, radius, target) in kinds.items():
            work = partial(mvee_batch, given, min_radius=radius)
            yield Case(f"{count:,} sets of {n:,} × 3, {name}", work, "a plain batch", usual, target)


def wide() -> Iterator[Case]:
    def case(name: str, points: Any) -> Case:
        usual = partial(mvee, random.standard_normal(points.shape).astype(points.dtype))
        n, d = points.shape
        return Case(f"{n:,} × {d}, {name}", partial(mvee, points), "a Gaussian", usual, 10)

    for n, d, rank in (3000, 128, 16), (10_000, 200, 60):
        low = random.standard_normal((n, rank)) @ random.standard_normal((rank, d))
        yield case(f"rank {rank} in float32", low.astype(np.float32))
    for n, d, count in (20_000, 100, 102), (10_000, 128, 40):
        means = random.standard_normal((count, d))[random.integers(0, count, n)]
        yield case(f"{count} tight clusters", means + 0.01 * random.standard_normal((n, d)))
    for far in 1e3, 1e6, 1e9:
        points = random.standard_normal((10_000, 128))
        points[777] *= far
        yield case(f"one row {far:.0e} times as far", points)


def large() -> Iterator[Case]:
    for d in 8, 24:
        points = random.standard_normal((10**7, d))
        work, usual = partial(mvee, points.astype(np.float32)), partial(mvee, points)
        yield Case(f"10,000,000 × {d}, float32", work, "float64", usual, 0.7)
    points = random.standard_normal((10**7, 3))
    usual, gaps = partial(mvee, points), np.where(random.random((10**7, 1)) < 0.25, np.nan, points)
    kinds = {
        "column-major": (np.asfortranarray(points), 1.5),
        "int32": ((1000 * points).astype(np.int32), 1.5),
        "float16": (points.astype(np.float16), 1.5),
        "a quarter missing": (gaps, 1.5),
        "an Arrow table": (pa.table(dict(zip("xyz", points.T.copy(), strict=True))), 1.5),
        "a pandas frame": (pd.DataFrame(points), 1.5),
        "a list of 120 blocks": (np.array_split(points, 120), 2),
    }
    for name, (given, target) in kinds.items():
        work = partial(mvee, given, nan_policy="omit")
        yield Case(f"10,000,000 × 3, {name}", work, "a plain fit", usual, target)


def table(points: Any, labels: Any) -> object:
    return mvee_groups(points, labels).table()


def groups() -> Iterator[Case]:
    points = random.standard_normal((10**7, 3))
    for count, target in (20, 10), (3000, 20), (150_000, 40):
        work = partial(table, points, random.integers(0, count, len(points)))
        name = f"10,000,000 × 3 in {count:,} shuffled groups"
        yield Case(name, work, "a plain fit", partial(mvee, points), target)

    def in_blocks(rows: int) -> Callable[[], object]:
        labels = random.integers(0, rows // 500, rows)
        return partial(table, np.array_split(points[:rows], rows // 50_000), labels)

    name = "10,000,000 × 3 in 20,000 groups and 200 blocks"
    yield Case(name, in_blocks(10**7), "a tenth of each", in_blocks(10**6), 13)


def trims() -> Iterator[Case]:
    gaussian = random.standard_normal((6 * 10**6, 4), np.float32)
    ratings = random.integers(0, 5, gaussian.shape).astype(np.float32)
    for coverage in 0.5, 0.75, 0.9, 0.99:
        work, usual = (partial(mvee_trimmed, x, coverage) for x in (ratings, gaussian))
        memory = against(peak_megabytes(work) / peak_megabytes(usual), 3)
        name = f"6,000,000 × 4 ratings, trimmed to {coverage}, with {memory} times the memory"
        yield Case(name, work, "a Gaussian", usual, 10)


def gradients() -> Iterator[Case]:
    """It needs the extra `frameworks`."""
    import jax
    import torch

    points = random.standard_normal((20_000, 50, 3))
    usual, tensor = partial(mvee_batch, points), torch.tensor(points, requires_grad=True)
    slope, array = (
        jax.jit(jax.grad(lambda x: mvee_batch(x).log_volume.sum())),
        jax.numpy.asarray(points),
    )
    works = {
        "PyTorch": lambda: torch.autograd.grad(mvee_batch(tensor).log_volume.sum(), tensor),
        "JAX": lambda: slope(array).block_until_ready(),
    }
    for name, work in works.items():
        work()
        yield Case(
            f"20,000 sets of 50 × 3 and their gradient, {name}", work, "a plain batch", usual, 2.5
        )


JOBS = {job.__name__: job for job in (small, batches, wide, large, groups, trims, gradients)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=JOBS)
    parser.add_argument("--named", default="", help="run only the cases with this in their name")
    arguments = parser.parse_args()
    header("case", "ms", "beside", "ratio", "target")
    for job in [JOBS[arguments.only]] if arguments.only else JOBS.values():
        for case in (each for each in job() if arguments.named in each.name):
            once = seconds(case.work) + seconds(case.usual)
            repeats = min(int(_SECONDS / once) + 1, 301)
            ours, usual = side_by_side(case.work, case.usual, repeats=repeats)
            target = case.target if case.target < np.inf else ""
            ratio = against(ours / usual, case.target, 2)
            row(case.name, f"{1e3 * ours:.3g}", case.twin, ratio, target)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    main()
