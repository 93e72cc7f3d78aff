"""The choice of path for one fit. `steps` runs the last two.

- The direct fit takes small clouds in few dimensions, with the default options, if the kernels are
  compiled. It declines thin, nearly flat and crowded clouds.
- The paper's strategies run when they are asked for by name.
- The staged strategy takes everything else, and ends the fits of the paper's strategies too.

Where the points are read is not a choice of path: see `backends.placement`.
"""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from mvee_gpu import compiled
from mvee_gpu.backends.blocks import ArrayCloud, sample_rows
from mvee_gpu.backends.cuda.cloud import CudaCloud
from mvee_gpu.backends.host.cloud import HostCloud
from mvee_gpu.backends.protocol import Cloud, Remote
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.result import Result
from mvee_gpu.runtime.aliases import Floats, Reals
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


def direct_limit(options: Options, dimension: int, *, on_device: bool = False) -> int:
    """Return the most rows that go to the direct fit, which is 0 where it does not apply."""
    plain = options.strategy == options.solver == "auto" and options.start is None
    if not plain or dimension > _DIRECT_DIMENSION or compiled.active() == "numpy":
        return 0
    if on_device:
        return SIZES.direct_device_values // dimension
    return 0 if options.backend == "cuda" else SIZES.direct_values // dimension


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

    # A direct fit is over sooner than these could be loaded.
    from mvee_gpu.strategies.staged.early_stop import against_equal_weights
    from mvee_gpu.strategies.steps import solve

    run, is_papers = Run(cloud, options, reporter), options.strategy != "auto"
    with closing(run), steady_arithmetic(cloud.dimension, heavy=is_papers):
        found = (direct and direct.hand_over(run)) or solve(run)
        stopped = found.proof.gap > options.eps and run.budget.exhausted
        if stopped and not is_papers and isinstance(cloud, ArrayCloud):
            found = against_equal_weights(run, found)
    result, seen = run.result(found, columns), run.seen.coordinates
    return Fitted(result, lambda: found.support.coordinates, lambda: seen, cloud.exact_below)


def _sample_of(cloud: ArrayCloud) -> Floats:
    from mvee_gpu.strategies.staged.stages import sample_size

    points = cloud.gather(sample_rows(cloud.size, sample_size(cloud.dimension))).coordinates
    return points[np.isfinite(points).all(axis=1)]


def _for_direct_fit(cloud: Cloud, options: Options) -> Reals | Remote | None:
    if isinstance(cloud, HostCloud):
        return cloud.points if cloud.size <= direct_limit(options, cloud.dimension) else None
    if isinstance(cloud, CudaCloud):
        small = cloud.size <= direct_limit(options, cloud.dimension, on_device=True)
        return cloud if small and cloud.is_on_device() else None
    return None
