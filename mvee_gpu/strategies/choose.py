"""Every choice of path for one fit: which strategy runs, and with which solver inside.

- The direct fit takes small clouds in few dimensions, with the default options, if the kernels are
  compiled. It declines thin, nearly flat and crowded clouds.
- The paper's strategies run when they are asked for by name.
- The staged strategy takes everything else, and ends the fits of the paper's strategies too.

Where the points are read is not a choice of path: see `backends.placement`.
"""

from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from mvee_gpu import compiled
from mvee_gpu.backends.blocks import ArrayCloud, sample_rows
from mvee_gpu.backends.cuda.cloud import CudaCloud
from mvee_gpu.backends.host.cloud import HostCloud
from mvee_gpu.backends.protocol import Cloud, Remote
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.inputs.streams import ReadOnceError
from mvee_gpu.result import Result
from mvee_gpu.runtime.aliases import Floats, Reals
from mvee_gpu.runtime.threads import steady_arithmetic
from mvee_gpu.solvers import RULES
from mvee_gpu.solvers.crowded import on_all_rows
from mvee_gpu.solvers.dual import Solver
from mvee_gpu.solvers.rules import solve_dense
from mvee_gpu.solvers.soft import soften
from mvee_gpu.solvers.working_sets import exact, on_working_sets, solve_weights
from mvee_gpu.strategies.direct import DirectFits
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.paper.start import run_paper_strategy
from mvee_gpu.strategies.progress import Reporter
from mvee_gpu.strategies.run import Conclusion, Run
from mvee_gpu.strategies.staged.early_stop import against_equal_weights
from mvee_gpu.strategies.staged.stages import Staged, sample_size

DIRECT_VALUES = 1 << 22
"""Reading a host array this small two or three times more costs less than keeping a ledger."""

DIRECT_DEVICE_VALUES = 1 << 29
"""The same on a GPU, which on paper reads this many values in a few milliseconds."""

_DIRECT_DIMENSION = 40
"""Above it the solves take nearly all the time, and the interpreter's share no longer matters."""

_LOOSE_ETA = 0.02
"""A trial ellipsoid is good enough for a scan when its squared distances are this close."""

_SOFT_FROM, _SOFT_ROWS = 14, 1000
"""From this dimension on, and with so many rows for each d², trial ellipsoids come from `soften`.
The last solve must then start afresh, which fewer second looks at blocks repay."""

_NEWTON_SHARE, _SLOW_SHARE, _CROWDED_SHARE = 0.25, 0.98, 0.95
"""The share of eps that a solve aims at; the rest is left for rounding. Newton's last digits are
cheap. Those of first-order steps, and any on a crowded surface, are too dear to leave much."""

_SECOND_TRY_SHARE = 1 / 32
"""What it aims at if rounding took more than was left."""

_PROVABLE = 1e-6
"""A slab that can be proved to this keeps its rank, however small an eps is asked for."""

_FLAT_GAIN = 100
"""A flat fit that is not proved to eps either must cut the gap by this factor to be preferred."""


class Fitted(NamedTuple):
    result: Result
    support: Callable[[], Floats]
    """Gives the coordinates of the support, which a stream could not cheaply read again."""
    sample: Callable[[], Floats]
    """Gives those of a few thousand finite points, at no cost in passes."""
    exact_below: float


def direct_limit(options: Options, dimension: int, *, on_device: bool = False) -> int:
    """Return the most rows that go to the direct fit, which is 0 where it does not apply."""
    plain = options.strategy == options.solver == "auto" and options.start is None
    if not plain or dimension > _DIRECT_DIMENSION or compiled.active() == "numpy":
        return 0
    if on_device:
        return DIRECT_DEVICE_VALUES // dimension
    return 0 if options.backend == "cuda" else DIRECT_VALUES // dimension


def fit_cloud(cloud: Cloud, options: Options, columns: Names | None) -> Fitted:
    """Fit with options that have been checked. It issues no warning."""
    reporter, direct = Reporter(options.progress, cloud.expected_size), None
    if (points := _for_direct_fit(cloud, options)) is not None:
        assert isinstance(cloud, ArrayCloud)
        reporter()
        direct = DirectFits(
            points, cloud.exact_below, None, options, lambda steps: reporter(iterations=steps)
        )
        result = direct.result(0, columns)
        if result and not (result.n_skipped and options.nan_policy == "raise"):
            stats, rows = result.stats, result.support
            if options.progress:
                counts = {"rounds": stats.rounds, "iterations": stats.iterations}
                reporter(rows_read=stats.evaluations, last=True, **counts)
            sample = partial(_sample_of, cloud)
            return Fitted(result, lambda: cloud.gather(rows).coordinates, sample, cloud.exact_below)

    run, is_papers = Run(cloud, options, reporter), options.strategy != "auto"
    with closing(run), steady_arithmetic(cloud.dimension, heavy=is_papers):
        found = (direct and direct.hand_over(run)) or _solve(run)
        stopped = found.proof.gap > options.eps and run.budget.exhausted
        if stopped and not is_papers and isinstance(cloud, ArrayCloud):
            found = against_equal_weights(run, found)
    result, seen = run.result(found, columns), run.seen.coordinates
    return Fitted(result, lambda: found.support.coordinates, lambda: seen, cloud.exact_below)


def _sample_of(cloud: ArrayCloud) -> Floats:
    points = cloud.gather(sample_rows(cloud.size, sample_size(cloud.dimension))).coordinates
    return points[np.isfinite(points).all(axis=1)]


def _for_direct_fit(cloud: Cloud, options: Options) -> Reals | Remote | None:
    if isinstance(cloud, HostCloud):
        return cloud.points if cloud.size <= direct_limit(options, cloud.dimension) else None
    if isinstance(cloud, CudaCloud):
        small = cloud.size <= direct_limit(options, cloud.dimension, on_device=True)
        return cloud if small and cloud.is_on_device() else None
    return None


def _solve(run: Run) -> Conclusion:
    """Run the staged strategy, or one of the paper's, and prove what it finds."""
    options, eps = run.options, run.options.eps
    second_order = options.rule not in RULES
    inner: Solver = exact if second_order else partial(solve_dense, RULES[options.rule])
    outer = solve_weights if options.rule == "auto" else partial(on_working_sets, inner)
    counted = partial(outer, on_round=run.end_round)
    staged, share = Staged(run, counted), _NEWTON_SHARE if second_order else _SLOW_SHARE

    if options.strategy != "auto":
        run_paper_strategy(run, staged, outer if second_order else inner, _SLOW_SHARE * eps)
        staged.settle((1 + _SLOW_SHARE) / 2 * eps)
    elif (cold := not staged.take_sample() and options.rule == "auto") and staged.pool.is_crowded():
        staged.spread_out()
        staged.read_all(_CROWDED_SHARE * eps, on_all_rows)
        staged.settle(_CROWDED_SHARE * eps)
    else:
        loose = float(np.expm1(_LOOSE_ETA * (run.cloud.dimension + 1) / 2))
        rows, dimension = run.cloud.expected_size or np.inf, run.cloud.dimension
        soft = cold and dimension >= _SOFT_FROM and rows >= _SOFT_ROWS * dimension**2
        staged.read_all(max(loose, eps), soften if soft else counted)
        if soft:
            staged.pool.restart()
        staged.settle(share * eps)
    best = _conclude(run, staged, reduce=second_order)

    # A cloud that is too thin to prove may be flat but for the digits that it was saved with.
    provable = max(eps, _PROVABLE)
    with suppress(ReadOnceError):
        while best.proof.gap > provable and not run.budget.exhausted and staged.pool.flatten():
            staged.settle(share * eps)
            flat = _conclude(run, staged, reduce=second_order)
            if flat.proof.gap <= max(provable, best.proof.gap / _FLAT_GAIN):
                best = flat
    return best


def _conclude(run: Run, staged: Staged, *, reduce: bool) -> Conclusion:
    """Prove the pool's ellipsoid. If rounding took more than its share of eps, try once more."""
    conclusion, options = staged.conclude(reduce=reduce), run.options
    if conclusion.proof.gap <= options.eps or run.budget.exhausted:
        return conclusion
    staged.settle(_SECOND_TRY_SHARE * options.eps)
    second = staged.conclude(reduce=reduce, persist=not run.budget.exhausted)
    return min(second, conclusion, key=lambda each: each.proof.gap)
