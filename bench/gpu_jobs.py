"""Every job that uses the GPU: its input, how to run it, and how to prove its answer."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import mvee_gpu
from mvee_gpu.datasets import clusters
from tests import checker


class Rows(NamedTuple):
    rehearsed: int
    proved: int | None
    """The proofs are in long double, which is slow. A wide fit needs over 32 rows for each column,
    or its sample holds them all and the GPU scans none. At 384 columns that proof takes 20 s."""
    timed: int | None = None


class Job(NamedTuple):
    name: str
    rows: Rows
    make: Callable[[int], tuple[Any, ...]]
    """Gives the arrays of the input."""
    run: Callable[..., Any]
    """Takes those arrays, wherever they lie, and `backend`."""
    prove: Callable[..., None]
    """Takes them on the host, and the answer. It also checks that the GPU read the points."""


def _cloud(dimension: int, dtype: type, rows: int) -> tuple[Any, ...]:
    return (clusters(rows, dimension, seed=1).astype(dtype, copy=False),)


def _far_plane(rows: int) -> tuple[Any, ...]:
    return (clusters(rows, 2) @ [[1, 0, 2], [0, 1, -3]] + 4e6,)


def _valley(rows: int) -> tuple[Any, ...]:
    y, x = np.divmod(np.arange(rows, dtype=float), 2048)
    return (np.column_stack([x, y, (x - 1024) ** 2 / 1024 + np.sin(y / 50)]),)


def _classes(count: int, rows: int) -> tuple[Any, ...]:
    return clusters(rows, 3), np.random.default_rng(0).integers(0, count, rows)


def _prove_fit(points: Any, result: Any, **options: Any) -> None:
    assert result.stats.backend == "cuda"
    checker.prove(points, result, **options)


def _prove_trimming(points: Any, result: Any) -> None:
    assert result.stats.backend == "cuda"
    checker.prove_trimming(points, result, 0.99)


def _prove_groups(points: Any, labels: Any, fits: Any) -> None:
    assert fits[0].stats.backend == "cuda"
    checker.prove_groups(points, labels, fits)


def _sets(size: int, rows: int) -> tuple[Any, ...]:
    return (np.random.default_rng(0).standard_normal((max(rows // size, 1), size, 3), np.float32),)


def _prove_batch(points: Any, batch: Any) -> None:
    for own, result in zip(points, batch, strict=True):
        _prove_fit(own, result)


def _prove_design(model: Any, design: Any) -> None:
    """By Kiefer and Wolfowitz's theorem, d over the largest variance bounds the efficiency."""
    chosen = model[design.support]
    inverse = np.linalg.inv(chosen.T * design.weights @ chosen)
    assert ((model @ inverse) * model).sum(axis=1).max() <= model.shape[1] * (1 + 1e-5)


def _fit_blocks(points: Any, **options: Any) -> Any:
    step = -(-len(points) // 8)
    return mvee_gpu.mvee([points[at : at + step] for at in range(0, len(points), step)], **options)


def _query(points: Any, **options: Any) -> tuple[Any, ...]:
    ellipsoid = mvee_gpu.mvee(points[:5000], **options).ellipsoid
    inside, distances = ellipsoid.contains(points), ellipsoid.distance(points)
    float(distances[-1])  # which waits for the device
    return ellipsoid, inside, distances


def _prove_query(points: Any, answer: tuple[Any, ...]) -> None:
    ellipsoid, inside, distances = answer
    inside, distances = (each.get() if hasattr(each, "get") else each for each in answer[1:])
    expected = np.sqrt((checker.mapped(ellipsoid, points) ** 2).sum(axis=1)).astype(float)
    np.testing.assert_allclose(distances, expected, rtol=1e-10)
    np.testing.assert_array_equal(inside, distances <= 1)


def _fit(name: str, rows: Rows, make: Callable[[int], tuple[Any, ...]]) -> Job:
    return Job(f"fit, {name}", rows, make, mvee_gpu.mvee, _prove_fit)


_SCAN = partial(_cloud, 3, np.float32)
_TABLE = partial(_cloud, 10, np.float64)
_LAYOUT = Rows(40_000, 10**6, 2 * 10**7)


def _job(name: str, rows: Rows, make: Callable[[int], tuple[Any, ...]], job: str) -> Job:
    run, prove = {
        "trimming": (partial(mvee_gpu.mvee_trimmed, coverage=0.99), _prove_trimming),
        "groups": (mvee_gpu.mvee_groups, _prove_groups),
        "batch": (mvee_gpu.mvee_batch, _prove_batch),
    }[job]
    return Job(name, rows, make, run, prove)


JOBS = [
    _fit("3 columns, float32", Rows(40_000, 10**7, 10**8), _SCAN),
    _job("trimming at 0.99", Rows(1_100_000, 3 * 10**6, 3 * 10**7), _SCAN, "trimming"),
    _job("20 groups", Rows(530_000, 3 * 10**6, 3 * 10**7), partial(_classes, 20), "groups"),
    _job("1,100 groups", Rows(150_000, 10**6, 10**7), partial(_classes, 1100), "groups"),
    _job("sets of 10", Rows(2000, 30_000, 10**7), partial(_sets, 10), "batch"),
    _job("sets of 1,000", Rows(20_000, 10**6, 3 * 10**7), partial(_sets, 1000), "batch"),
    _job("sets of 30,000", Rows(120_000, 10**6, 3 * 10**7), partial(_sets, 30_000), "batch"),
    _fit("3 columns, column-major", _LAYOUT, lambda rows: (np.asfortranarray(_SCAN(rows)[0]),)),
    Job(
        "fit, 3 of 4 columns",
        _LAYOUT,
        partial(_cloud, 4, np.float32),
        lambda points, **options: mvee_gpu.mvee(points[:, :3], **options),
        lambda points, result: _prove_fit(points[:, :3], result),
    ),
    _fit("3 columns, int32", _LAYOUT, lambda rows: ((1e4 * _SCAN(rows)[0]).astype(np.int32),)),
    _fit("3 columns, float16", _LAYOUT, partial(_cloud, 3, np.float16)),
    Job("contains and distance", Rows(8000, 10**6, 3 * 10**7), _SCAN, _query, _prove_query),
    _fit("3 columns", Rows(5000, 10**6, 10**6), partial(_cloud, 3, np.float64)),
    _fit("25 columns, float32", Rows(4000, 500_000, 4 * 10**6), partial(_cloud, 25, np.float32)),
    Job("fit, 10 columns in blocks", Rows(8000, 10**6, 4 * 10**6), _TABLE, _fit_blocks, _prove_fit),
    _fit("a plane far from the origin", Rows(5000, 3 * 10**6), _far_plane),
    _fit("a terrain in raster order", Rows(40_960, 1 << 22), _valley),
    Job("D-optimal design", Rows(4000, 10**6), _TABLE, mvee_gpu.d_optimal_design, _prove_design),
    _fit("50 columns, float32", Rows(6000, 100_000), partial(_cloud, 50, np.float32)),
    _fit("128 columns", Rows(13_000, 30_000, 200_000), partial(_cloud, 128, np.float64)),
    _fit("256 columns", Rows(8500, 12_000, 200_000), partial(_cloud, 256, np.float64)),
    _fit("384 columns, float32", Rows(500, None, 100_000), partial(_cloud, 384, np.float32)),
]
"""The slow ones come last, so that a step which runs out of time has the others."""
