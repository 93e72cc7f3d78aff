"""The choice of path for one fit. `steps` runs the last two.

- The direct fit takes small clouds in few dimensions, with the default options, if the kernels are
  compiled. It declines thin, nearly flat and crowded clouds.
- Many small sets go to `lanes` first, and those that it declines come here.
- The paper's strategies run when they are asked for by name.
- With a least radius, an array of fewer points than dimensions is fitted `in_span`.
- The staged strategy takes everything else, and ends the fits of the paper's strategies too.

Where the points are read is not a choice of path: see `backends.placement`.
"""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import NamedTuple

from mvee_gpu import compiled
from mvee_gpu.backends.cloud import Cloud
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.result import Result
from mvee_gpu.runtime.aliases import Floats
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.runtime.threads import steady_arithmetic
from mvee_gpu.strategies.direct import DirectFits
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.progress import Reporter
from mvee_gpu.strategies.run import Run

_DIRECT_DIMENSION = 40
"""Above it the solves take nearly all the time, and the interpreter's share no longer matters."""


class Fitted(NamedTuple):
    result: Result
    support: Callable[[], Floats]
    """Gives the coordinates of the support, which a stream could not cheaply read again."""
    sample: Callable[[], Floats]
    """Gives those of a few thousand finite points, at no cost in passes."""
    exact_below: float


def _may_be_direct(options: Options, dimension: int) -> bool:
    """Tell whether the direct fit applies, if the points are few enough."""
    plain = options.strategy == options.solver == "auto" and options.start is None
    return plain and dimension <= _DIRECT_DIMENSION and compiled.active() != "numpy"


def direct_limit(options: Options, dimension: int) -> int:
    """Return the most rows of a group on the host that go to the direct fit."""
    return SIZES.direct_values // dimension if _may_be_direct(options, dimension) else 0


def fit_cloud(cloud: Cloud, options: Options, columns: Names | None) -> Fitted:
    """Fit with options that have been checked. It issues no warning."""
    reporter, direct = Reporter(options.progress, cloud.expected_size), None
    points = cloud.for_direct_fit() if _may_be_direct(options, cloud.dimension) else None
    if points is not None:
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

    # A direct fit is over sooner than these could be loaded.
    from mvee_gpu.strategies.in_span import fit_in_span
    from mvee_gpu.strategies.staged.early_stop import against_equal_weights
    from mvee_gpu.strategies.steps import solve

    run, is_papers = Run(cloud, options, reporter), options.strategy != "auto"
    with closing(run), steady_arithmetic(cloud.dimension, heavy=is_papers):
        radius, found = options.min_radius, None
        if not radius:
            found = direct and direct.hand_over(run)
        elif cloud.random_access and (cloud.size or 0) < cloud.dimension:
            found = fit_in_span(run, radius)
        found = found or solve(run)
        stopped = found.proof.gap > options.eps and run.budget.exhausted and not radius
        # A wide fit starts from equal weights, so it is no worse than they are.
        if stopped and not is_papers and cloud.random_access and not cloud.is_wide:
            found = against_equal_weights(run, found)
    result, seen = run.result(found, columns), run.seen
    return Fitted(
        result, lambda: found.support.coordinates, lambda: seen.coordinates, cloud.exact_below
    )


def _sample_of(cloud: Cloud) -> Floats:
    from mvee_gpu.strategies.staged.stages import sample_size

    return cloud.sample(sample_size(cloud.dimension)).finite().coordinates
