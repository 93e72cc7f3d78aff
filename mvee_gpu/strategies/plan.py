"""From the options to a proof: which strategy runs, and with which solver inside."""

from contextlib import suppress
from functools import partial

from mvee_gpu.inputs.streams import ReadOnceError
from mvee_gpu.solvers import RULES
from mvee_gpu.solvers.active import exact, on_active_sets, solve_weights
from mvee_gpu.solvers.dual import Solver
from mvee_gpu.solvers.rules import solve_dense
from mvee_gpu.strategies.paper import run_paper_strategy
from mvee_gpu.strategies.run import Run
from mvee_gpu.strategies.staged import CROWDED_SHARE, Conclusion, Staged

_DEFAULT_EPS = 1e-6
"""A slab that can be proved to this keeps its rank, however small an eps is asked for."""


def solve(run: Run) -> Conclusion:
    options, eps = run.options, run.options.eps
    second_order = options.rule not in RULES
    inner: Solver = exact if second_order else partial(solve_dense, RULES[options.rule])
    outer = solve_weights if options.rule == "auto" else partial(on_active_sets, inner)
    staged = Staged(run, partial(outer, on_round=run.end_round))

    # The rest of eps is left for rounding. First-order steps are too dear to leave much.
    if options.strategy == "auto":
        staged.read_all(default_solver=options.rule == "auto")
        staged.settle(eps * (CROWDED_SHARE if staged.crowded else 0.25 if second_order else 0.98))
    else:
        run_paper_strategy(run, staged, outer if second_order else inner, 0.98 * eps)
        staged.settle(0.99 * eps)
    best = _conclude(run, staged, reduce=second_order)

    # A cloud that is too thin to prove may be flat but for the digits that it was saved with.
    provable = max(eps, _DEFAULT_EPS)
    with suppress(ReadOnceError):
        while best.proof.gap > provable and not run.budget.exhausted and staged.pool.flatten():
            staged.settle(eps * (0.25 if second_order else 0.98))
            flat = _conclude(run, staged, reduce=second_order)
            if flat.proof.gap <= max(provable, best.proof.gap / 100):
                best = flat
    return best


def _conclude(run: Run, staged: Staged, *, reduce: bool) -> Conclusion:
    """Prove the pool's ellipsoid. If rounding took more than its share of eps, try once more."""
    conclusion, options = staged.conclude(reduce=reduce), run.options
    if conclusion.proof.gap <= options.eps or run.budget.exhausted:
        return conclusion
    staged.settle(options.eps / 32)
    second = staged.conclude(reduce=reduce, persist=not run.budget.exhausted)
    return min(second, conclusion, key=lambda each: each.proof.gap)
