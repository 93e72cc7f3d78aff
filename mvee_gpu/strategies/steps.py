"""The steps of a fit that is not direct: which strategy runs, and with which solver inside."""

from contextlib import suppress
from functools import partial

import numpy as np

from mvee_gpu.geometry.floors import CLEAR_OF_FLOOR, least_radius
from mvee_gpu.inputs.streams import ReadOnceError
from mvee_gpu.solvers.crowded import on_all_rows
from mvee_gpu.solvers.dual import Solver
from mvee_gpu.solvers.rules import RULES, solve_dense
from mvee_gpu.solvers.soft import soften
from mvee_gpu.solvers.working_sets import exact, on_working_sets, solve_weights
from mvee_gpu.strategies.paper.start import run_paper_strategy
from mvee_gpu.strategies.run import Conclusion, Run
from mvee_gpu.strategies.staged.stages import Staged

_LOOSE_ETA = 0.02
"""A trial ellipsoid is good enough for a scan when its squared distances are this close."""

_WIDE_ETA = 0.01
"""The same between the rough scans of a wide array."""

_WIDE_SHARE = 0.6
"""The share of eps that a wide solve aims at. Its proof in plain float64 needs the rest."""

_SOFT_FROM, _SOFT_ROWS = 14, 1000
"""From this dimension on, and with so many rows for each d², trial ellipsoids come from `soften`.
The last solve must then start afresh, which fewer second looks at blocks repay."""

_NEWTON_SHARE, _SLOW_SHARE, _CROWDED_SHARE = 0.25, 0.98, 0.95
"""The share of eps that a solve aims at; the rest is left for rounding. Newton's last digits are
cheap. Those of first-order steps, and any on a crowded surface, are too dear to leave much."""

_SECOND_TRY_SHARE = 1 / 32
"""What it aims at if rounding took more than was left."""

_NEARLY = 0.9
"""A trial ellipsoid with this share of the least radius may yet grow to all of it."""

_PROVABLE = 1e-6
"""A slab that can be proved to this keeps its rank, however small an eps is asked for."""

_FLAT_GAIN = 100
"""A flat fit that is not proved to eps either must cut the gap by this factor to be preferred."""


def solve(run: Run) -> Conclusion:
    """Run the staged strategy, or one of the paper's, and prove what it finds.

    A least radius is imposed only once the plain ellipsoid falls short of it.
    """
    options, eps, radius = run.options, run.options.eps, run.options.min_radius
    second_order = options.rule not in RULES
    inner: Solver = exact if second_order else partial(solve_dense, RULES[options.rule])
    outer = solve_weights if options.rule == "auto" else partial(on_working_sets, inner)
    counted = partial(outer, on_round=run.end_round)
    staged, share = Staged(run, counted), _NEWTON_SHARE if second_order else _SLOW_SHARE

    if options.strategy != "auto":
        run_paper_strategy(run, staged, outer if second_order else inner, _SLOW_SHARE * eps)
        aim = (1 + _SLOW_SHARE) / 2
    else:
        aim = _read_once(run, staged, counted) or share
    if radius:
        staged.pool.solve(max(_eps_for(_LOOSE_ETA, run), eps), counted)
    if not radius or least_radius(staged.pool.frame) > _NEARLY * radius:
        staged.settle(aim * eps)
        best = _plain_conclusion(run, staged, share, second_order=second_order)
        if not radius or least_radius(best.proof.frame) >= radius * CLEAR_OF_FLOOR:
            return best
    staged.impose(radius)
    staged.settle(_NEWTON_SHARE * eps)
    return _conclude(run, staged, reduce=True, persist=False)


def _read_once(run: Run, staged: Staged, solver: Solver) -> float | None:
    """Steps 1 and 2 of the staged strategy. Return the share of eps to aim at, if it is special."""
    eps, cloud = run.options.eps, run.cloud
    cold = not staged.take_sample() and run.options.rule == "auto"
    if cold and staged.pool.is_crowded():
        staged.spread_out()
        staged.read_all(_CROWDED_SHARE * eps, on_all_rows)
        return _CROWDED_SHARE
    if cloud.is_wide and cold and cloud.random_access:
        staged.read_roughly(max(_eps_for(_WIDE_ETA, run), eps))
        return _WIDE_SHARE
    rows = cloud.expected_size or np.inf
    soft = cold and cloud.dimension >= _SOFT_FROM and rows >= _SOFT_ROWS * cloud.dimension**2
    soft = soft and not cloud.is_wide
    staged.read_all(max(_eps_for(_LOOSE_ETA, run), eps), soften if soft else solver)
    if soft:
        staged.pool.restart()
    return _WIDE_SHARE if cloud.is_wide else None


def _plain_conclusion(run: Run, staged: Staged, share: float, *, second_order: bool) -> Conclusion:
    best, eps = _conclude(run, staged, reduce=second_order), run.options.eps

    # A cloud that is too thin to prove may be flat but for the digits that it was saved with.
    provable = max(eps, _PROVABLE)
    with suppress(ReadOnceError):
        while best.proof.gap > provable and not run.budget.exhausted and staged.pool.flatten():
            staged.settle(share * eps)
            flat = _conclude(run, staged, reduce=second_order)
            if flat.proof.gap <= max(provable, best.proof.gap / _FLAT_GAIN):
                best = flat
    return best


def _eps_for(eta: float, run: Run) -> float:
    return float(np.expm1(eta * (run.cloud.dimension + 1) / 2))


def _conclude(run: Run, staged: Staged, *, reduce: bool, persist: bool = True) -> Conclusion:
    """Prove the pool's ellipsoid. If rounding took more than its share of eps, try once more."""
    conclusion, options = staged.conclude(reduce=reduce), run.options
    if conclusion.proof.gap <= options.eps or run.budget.exhausted:
        return conclusion
    staged.pool.be_precise()
    staged.settle(_SECOND_TRY_SHARE * options.eps)
    second = staged.conclude(reduce=reduce, persist=persist and not run.budget.exhausted)
    return min(second, conclusion, key=lambda each: each.proof.gap)
