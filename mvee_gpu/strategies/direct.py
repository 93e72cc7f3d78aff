"""Small fits in one compiled call each, with no interpreter between their steps.

The kernel takes the plain cases. For the rest, and where there are no compiled kernels, the answer
is None, and the staged strategy does the fit.
"""

from collections.abc import Callable

import numpy as np

from mvee_gpu import compiled
from mvee_gpu.backends.host.sweep import Blocks
from mvee_gpu.backends.protocol import Remote
from mvee_gpu.compiled import kernels, twin
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.axes import unpack_axes
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.inputs.real_arrays import exact_below
from mvee_gpu.result import Result, Stats, Status
from mvee_gpu.runtime.aliases import Floats, Ints, Reals, read_only
from mvee_gpu.runtime.frozen import record
from mvee_gpu.runtime.threads import free_threads
from mvee_gpu.solvers.dual import gap_for
from mvee_gpu.strategies.options import Options

MAX_VALUES = 1 << 22
"""Reading a cloud this small two or three times more costs less than keeping a ledger."""

MAX_DEVICE_VALUES = 1 << 29
"""The same on a GPU, which on paper reads this many in a few milliseconds."""

_MAX_DIMENSION = 40


def applies(options: Options, dimension: int) -> bool:
    plain = options.strategy == options.solver == "auto" and options.start is None
    return plain and dimension <= _MAX_DIMENSION


def _compiled_fits(
    points: Reals | Remote,
    columns: Names | None,
    groups: Blocks | None,
    options: Options,
    report: Callable[[int], object],
) -> list[Result | None] | None:
    size, dimension = (
        points.shape if isinstance(points, np.ndarray) else (points.size, points.dimension)
    )
    if not applies(options, dimension):
        return None
    eps, centered, limit = options.eps, bool(options.centered), options.iteration_limit
    seconds = float("inf" if options.max_seconds is None else options.max_seconds)
    limits = float(limit), seconds, free_threads(), report
    if isinstance(points, np.ndarray):
        backend, name = "numpy", compiled.active()
        answer = kernels.fit(
            points, groups or (), eps, centered, exact_below(points.dtype), *limits
        )
    else:
        backend = name = "cuda"
        answer = kernels.fit_remote(points, eps, centered, points.exact_below, *limits)
    records, reals, integers = answer[0], read_only(answer[1]), read_only(answer[2])
    sizes = (groups.stops - groups.starts).tolist() if groups else [size]
    whole = Hull.whole(dimension)

    results: list[Result | None] = []
    for size, found in zip(sizes, records, strict=True):
        if found is None:
            results.append(None)
            continue
        at, first, packed, rank, count, rounds, steps, read, skipped, gap, rounding, seconds = found
        principal = unpack_axes(reals[at : at + packed], dimension) if packed else None
        at += packed
        weights_at = at + (rank + 1) * dimension
        kappas_at = weights_at + count
        hull, history, status = whole, None, Status.CONVERGED
        if rank < dimension:
            hull = _flat_hull(
                reals[kappas_at + rounds :], integers[first + count :], rank, dimension
            )
        if options.history:
            kappas = reals[kappas_at : kappas_at + rounds].tolist()
            gaps = [
                gap_for(kappa, max(rank, 1) + (not centered), centered=centered) for kappa in kappas
            ]
            history = (*gaps[:-1], gap)[:rounds]
        if gap > eps:
            status = Status.MAX_ITERATIONS if steps >= limit else Status.MAX_SECONDS
        transform = reals[at + dimension : weights_at].reshape(rank, dimension)
        frame = record(Frame, center=reals[at : at + dimension], transform=transform, hull=hull)
        stats = record(
            Stats,
            backend=backend,
            kernels=name,
            passes=read / size,
            rounds=rounds,
            iterations=steps,
            evaluations=read,
            seconds=seconds,
        )
        result = record(
            Result,
            ellipsoid=Ellipsoid._of(frame, columns, principal),
            support=integers[first : first + count],
            weights=reals[weights_at:kappas_at],
            gap=gap,
            status=status,
            stats=stats,
            n_points=size - skipped,
            n_skipped=skipped,
            rounding=rounding,
            history=history,
            eps=eps,
            centered=centered,
        )
        results.append(result)
    return results


@twin(_compiled_fits)
def fit_directly(
    points: Reals | Remote,
    columns: Names | None,
    groups: Blocks | None,
    options: Options,
    report: Callable[[int], object],
) -> list[Result | None]:
    """Fit each group, or else all the points. Rows with NaN or infinity are skipped.

    `report` is told the iterations of a single fit so far, or else how many groups are done.
    """
    return [None] * (len(groups.starts) if groups else 1)


def _flat_hull(reals: Floats, columns: Ints, rank: int, dimension: int) -> Hull:
    across = dimension - rank
    slopes, tolerance = reals[: across * rank], reals[across * rank : across * (rank + 1)]
    return Hull(columns[:rank], columns[rank:dimension], slopes.reshape(across, rank), tolerance)
