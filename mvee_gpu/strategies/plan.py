"""From the options to a proof: which strategy runs, and with which solver inside."""

from functools import partial

from mvee_gpu.solvers import RULES
from mvee_gpu.solvers.active import exact, on_active_sets, solve_weights
from mvee_gpu.solvers.dual import Solver
from mvee_gpu.solvers.rules import solve_dense
from mvee_gpu.strategies.paper import run_paper_strategy
from mvee_gpu.strategies.run import Run
from mvee_gpu.strategies.staged import Conclusion, Staged


def solve(run: Run) -> Conclusion:
    options, eps = run.options, run.options.eps
    second_order = options.rule not in RULES
    inner: Solver = exact if second_order else partial(solve_dense, RULES[options.rule])
    outer = solve_weights if options.rule == "auto" else partial(on_active_sets, inner)
    staged = Staged(run, partial(outer, on_round=run.end_round))

    # The rest of eps is left for rounding. First-order steps are too dear to leave much.
    if options.strategy == "auto":
        staged.read_all(soft=options.rule == "auto")
        staged.settle(eps / 4 if second_order else 0.98 * eps)
    else:
        run_paper_strategy(run, staged, outer if second_order else inner, 0.98 * eps)
        staged.settle(0.99 * eps)
    conclusion = staged.conclude(reduce=second_order)
    if conclusion.proof.gap > eps and not run.budget.exhausted:
        staged.settle(eps / 32)
        conclusion = staged.conclude(reduce=second_order, recentre=not options.centered)
    return conclusion
