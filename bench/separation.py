"""`separation` of 20,000 pairs in 3-D, beside a Python loop over coal's `distance`.

It needs `pip install coal`. Both run on one thread.
"""

from functools import partial

import coal
import numpy as np

from bench.timing import against, header, row, run_tables, side_by_side
from mvee_gpu import Batch, mvee_batch, mvee_groups, separation

_PAIRS = 20_000


def in_coal(batch: Batch) -> list[tuple[object, object]]:
    each = zip(batch.center, batch.radii, batch.axes, strict=True)
    return [
        (coal.Ellipsoid(*radii), coal.Transform3s(axes.copy(), center.copy()))
        for center, radii, axes in each
    ]


def looped(ones: list[tuple[object, object]], others: list[tuple[object, object]]) -> list[float]:
    request, result, found = coal.DistanceRequest(), coal.DistanceResult(), []
    for one, other in zip(ones, others, strict=True):
        result.clear()
        found.append(coal.distance(*one, *other, request, result))
    return found


def pairs() -> None:
    header("pairs", "µs a pair", "÷ coal's (0.5)", "largest difference")
    random = np.random.default_rng(0)
    sets = random.standard_normal((2, _PAIRS, 12, 3)) * random.uniform(0.1, 0.5, (2, _PAIRS, 1, 3))
    sets = (sets - sets.mean(axis=2, keepdims=True)) @ np.linalg.qr(
        random.standard_normal((2, _PAIRS, 3, 3))
    ).Q
    ways = random.standard_normal((_PAIRS, 1, 3))
    for name, apart in ("apart", 4.0), ("overlapping", 0.4):
        a, b = (
            mvee_batch(sets[0]),
            mvee_batch(sets[1] + apart * ways / np.linalg.norm(ways, axis=2, keepdims=True)),
        )
        works = partial(separation, a, b), partial(looped, in_coal(a), in_coal(b))
        ours, theirs = side_by_side(*works, repeats=9)
        excess = np.abs(works[1]() - works[0]().distance).max()
        row(name, f"{1e6 * ours / _PAIRS:.2f}", against(ours / theirs, 0.5, 2), f"{excess:.0e}")


def unions() -> None:
    header("1,000 poses", "µs a pose", "one pose, ms")
    random, poses = np.random.default_rng(0), np.tile(np.eye(4), (1000, 1, 1))
    poses[:, :3, 3] = 4 * random.standard_normal((1000, 3))
    for count in 1, 8, 64:
        points = random.standard_normal((count, 1, 3)) + 0.2 * random.standard_normal((count, 9, 3))
        union = mvee_groups(points.reshape(-1, 3), np.arange(count).repeat(9))
        times = side_by_side(
            *(partial(separation, union, union, pose=x) for x in (poses, poses[0]))
        )
        row(f"{count} pieces each", *(f"{1e3 * each:.1f}" for each in times))


if __name__ == "__main__":
    run_tables(__doc__, pairs, unions)
