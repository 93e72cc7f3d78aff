"""What the paper's strategies share: the start before them, and the proof after them.

The paper assumes finite points that span the space. So first the hull is found, and a frame in
which the cloud is well conditioned. Afterwards the weights go to the default strategy's pool, and
one scan of its own proves them.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from mvee_gpu.backends.tracker import Tracker
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.solvers.dual import Solver
from mvee_gpu.solvers.first_order import kumar_yildirim
from mvee_gpu.solvers.rules import RULES
from mvee_gpu.strategies.paper.active_set import active_set
from mvee_gpu.strategies.paper.cloud_gradient import CloudGradient
from mvee_gpu.strategies.paper.elimination import METHODS
from mvee_gpu.strategies.paper.selections import SELECTIONS
from mvee_gpu.strategies.run import Run
from mvee_gpu.strategies.staged.pool import trial_frame
from mvee_gpu.strategies.staged.stages import Staged, sample_size

Strategy: TypeAlias = Callable[[Run, CloudGradient, Ints, Floats, float], tuple[Ints, Floats]]
"""From a start (rows and their weights) and η, to the final rows and weights."""


def run_paper_strategy(run: Run, staged: Staged, solver: Solver, eps: float) -> None:
    """Run the strategy that the options name, and leave its weights in `staged`, all scanned."""
    cloud, options, pool = run.cloud, run.options, staged.pool
    if not cloud.random_access:
        raise ValueError(
            f"strategy={options.strategy!r} keeps a value for every point and needs them in an "
            "array; use strategy='auto', or load the points into memory"
        )
    tracker = cloud.track()
    if not tracker.live:
        raise cloud.no_points()
    staged.seed(run.sample(sample_size(cloud.dimension)))
    rows = _start(run, staged, tracker)  # line 1 of both algorithms
    if pool.frame.rank:
        name, strategy = options.strategy, _strategy(run, solver)
        if name in METHODS and RULES[options.rule].uniform_start:
            rows = tracker.farthest(None, -np.inf)
        rows, repeats = np.unique(rows, return_counts=True)
        u = repeats / float(repeats.sum())
        if options.start is not None and pool.resume(options.start.support, options.start.weights):
            support, u = pool.core_set(reduce=False)
            rows = support.ids

        def frame_of(rows: Ints, u: Floats) -> None:
            points = cloud.gather(rows)
            y = pool.frame.coordinates(points.coordinates)
            pool.adopt(points, u, trial_frame(pool.frame, y, u, centered=options.centered))

        frame_of(rows, u)
        # Below the noise of a float64 pass, only the pool's precise arithmetic can make progress.
        eta = max(pool.eta(eps), 4 * pool.frame.noise)
        frame_of(*strategy(run, CloudGradient(run, tracker, pool.frame), rows, u, eta))
    staged.scan_all()


def _strategy(run: Run, solver: Solver) -> Strategy:
    name = run.options.strategy
    if name in METHODS:
        return partial(METHODS[name], RULES[run.options.rule])
    return partial(active_set, SELECTIONS[name], solver)


def _start(run: Run, staged: Staged, tracker: Tracker) -> Ints:
    """Give the pool a frame that suits the whole cloud, and return the Kumar–Yıldırım rows."""
    pool = staged.pool
    pool.reframe()
    while True:
        while pool.frame.hull.is_flat:
            staged.scan_all()
            if not pool.reframe():
                break
        gradient = CloudGradient(run, tracker, pool.frame)
        rows = np.array(kumar_yildirim(gradient, pool.frame.rank, centered=run.options.centered))
        if not len(rows):
            return rows
        pool.add(run.cloud.gather(np.unique(rows)))
        if not pool.reframe():
            return rows
