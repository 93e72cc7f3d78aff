"""The steps of a fit that is staged or the paper's, and the solver that runs inside."""

from functools import partial

from mvee_gpu.geometry.floors import CLEAR_OF_FLOOR, least_radius
from mvee_gpu.result import Result
from mvee_gpu.solvers.dual import Solver
from mvee_gpu.solvers.rules import RULES, solve_dense
from mvee_gpu.solvers.working_sets import exact, on_working_sets, solve_weights
from mvee_gpu.strategies.paper.start import run_paper_strategy
from mvee_gpu.strategies.plan import Engine, Plan
from mvee_gpu.strategies.run import Conclusion, Run
from mvee_gpu.strategies.staged.early_stop import against_equal_weights
from mvee_gpu.strategies.staged.in_span import fit_in_span
from mvee_gpu.strategies.staged.stages import Staged
from mvee_gpu.strategies.staged.wide import WideStaged

_NEWTON_SHARE = 0.25
"""The share of eps that Newton's method aims at. The rest is left for rounding."""

_SLOW_SHARE = 0.98
"""The same for first-order steps, whose last digits are too dear to leave much."""

_SECOND_TRY_SHARE = 1 / 32
"""What it aims at if rounding took more than was left."""

_NEARLY = 0.9
"""A trial ellipsoid with this share of the least radius may yet grow to all of it."""

_PROVABLE = 1e-6
"""A slab that can be proved to this keeps its rank, however small an eps is asked for."""

_FLAT_GAIN = 100
"""A flat fit that is not proved to eps either must cut the gap by this factor to be preferred."""


def solve(run: Run, plan: Plan, early: Result | None) -> Conclusion:
    """`early` is a direct fit that ran out of budget."""
    options, radius = run.options, run.options.min_radius
    found = run.take_over(early) if early and not radius else None
    if plan.in_span and radius:
        found = fit_in_span(run, radius)
    found = found or _solve_and_prove(run, plan)
    is_cut_short = found.proof.gap > options.eps and run.budget.exhausted
    # A wide fit starts from equal weights, so it is no worse than they are.
    is_plain = Engine.STAGED in plan.engines and not (radius or plan.is_wide)
    if is_cut_short and is_plain and run.cloud.random_access:
        return against_equal_weights(run, found)
    return found


def _solve_and_prove(run: Run, plan: Plan) -> Conclusion:
    """A least radius is imposed only once the plain ellipsoid falls short of it."""
    options, eps, radius = run.options, run.options.eps, run.options.min_radius
    second_order = options.rule not in RULES
    inner: Solver = exact if second_order else partial(solve_dense, RULES[options.rule])
    outer = solve_weights if options.rule == "auto" else partial(on_working_sets, inner)
    counted = partial(outer, on_round=run.end_round)
    staged = (WideStaged if plan.is_wide else Staged)(run, counted)
    share = _NEWTON_SHARE if second_order else _SLOW_SHARE

    if Engine.PAPER in plan.engines:
        run_paper_strategy(run, staged, outer if second_order else inner, _SLOW_SHARE * eps)
        aim = (1 + _SLOW_SHARE) / 2
    else:
        aim = staged.read_once() or share
    if radius:
        staged.pool.solve(staged.eps_for(), counted)
    if not radius or least_radius(staged.pool.frame) > _NEARLY * radius:
        staged.settle(aim * eps)
        best = _plain_conclusion(run, staged, share, second_order=second_order)
        if not radius or least_radius(best.proof.frame) >= radius * CLEAR_OF_FLOOR:
            return staged.with_lost_rows(best)
    staged.impose(radius)
    staged.settle(_NEWTON_SHARE * eps)
    return staged.with_lost_rows(_conclude(run, staged, reduce=True, persist=False))


def _plain_conclusion(run: Run, staged: Staged, share: float, *, second_order: bool) -> Conclusion:
    best, eps = _conclude(run, staged, reduce=second_order), run.options.eps

    # A cloud that is too thin to prove may be flat but for the digits that it was saved with.
    provable = max(eps, _PROVABLE)
    while best.proof.gap > provable and not run.budget.exhausted and staged.pool.flatten():
        staged.settle(share * eps)
        flat = _conclude(run, staged, reduce=second_order)
        if flat.proof.gap <= max(provable, best.proof.gap / _FLAT_GAIN):
            best = flat
    return best


def _conclude(run: Run, staged: Staged, *, reduce: bool, persist: bool = True) -> Conclusion:
    """Prove the pool's ellipsoid. If rounding took more than its share of eps, try once more."""
    conclusion, options = staged.conclude(reduce=reduce), run.options
    if conclusion.proof.gap <= options.eps or run.budget.exhausted:
        return conclusion
    staged.pool.be_precise()
    staged.settle(_SECOND_TRY_SHARE * options.eps)
    second = staged.conclude(reduce=reduce, persist=persist and not run.budget.exhausted)
    return min(second, conclusion, key=lambda each: each.proof.gap)
