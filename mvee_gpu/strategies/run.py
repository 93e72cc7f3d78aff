"""The state of one fit that every strategy shares: its cloud, options, limits and counts."""

from typing import NamedTuple

from mvee_gpu import compiled
from mvee_gpu.backends.cloud import Cloud
from mvee_gpu.backends.selection import NO_ROWS, Points
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.certificate import Certificate
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.result import Result, Stats, Status
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import gap_for
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.progress import Reporter


class Conclusion(NamedTuple):
    proof: Certificate
    support: Points
    weights: Floats
    skipped: int | None = None
    """The missing rows, unless the cloud has counted them in its scans."""
    shortfall: Status = Status.PRECISION_LIMIT
    """The status, if the gap is above eps and no limit was met."""


class Run:
    """The limits and the counts of a fit. Its cloud counts the rows."""

    def __init__(self, cloud: Cloud, options: Options, reporter: Reporter) -> None:
        self.cloud = cloud
        self.options = options
        self.budget = Budget(
            options.iteration_limit, options.max_seconds, self.report, reporter.began
        )
        self.evaluations = 0
        """Beside those of the cloud's scans."""
        self.gaps: list[float] = []  # after each round
        self.seen = Points.none(cloud.dimension)  # the latest sample
        self._reporter = reporter
        self._answers = compiled.answers.get()
        cloud.report = reporter if options.progress else None

    def close(self) -> None:
        """Break the cycle through the budget, so that an upload is freed at once."""
        self.budget.pulse = lambda: None

    def report(self, *, last: bool = False) -> None:
        if self.options.progress:
            rows = {"rows_read": self.cloud.rows_read, "n_rows": self.cloud.expected_size}
            steps = self.budget.iterations
            self._reporter(last=last, rounds=len(self.gaps), iterations=steps, **rows)

    def end_round(self, kappa: float, size: int) -> None:
        """Count a call of the inner solver, which left the given κ in N = `size` dimensions."""
        self.gaps.append(gap_for(kappa, size, centered=self.options.centered))
        self.report()

    def take_over(self, early: Result) -> Conclusion:
        """Count the work of a direct fit that ran out of budget, and return its proof."""
        self.budget.iterations = early.stats.iterations
        self.evaluations = early.stats.evaluations
        self.gaps = [early.gap] * early.stats.rounds
        self.cloud.tick(early.stats.evaluations)
        proof = Certificate(early.ellipsoid._frame, early.gap, early.rounding)
        return Conclusion(proof, self.cloud.gather(early.support), early.weights, early.n_skipped)

    def sample(self, count: int) -> Points:
        """Return about `count` finite points, with a warm start's. The scan deals with the rest."""
        start = self.options.start
        self.seen = self.cloud.sample(count, NO_ROWS if start is None else start.support).finite()
        return self.seen

    def result(
        self, found: Conclusion, columns: Names | None, engine: str, declined: str
    ) -> Result:
        """End the fit, once every block has been read."""
        self.report(last=True)
        cloud, options, budget, proof = self.cloud, self.options, self.budget, found.proof
        assert cloud.size is not None
        skipped = cloud.skipped if found.skipped is None else found.skipped
        host = compiled.active() if compiled.answers.get() > self._answers else "numpy"
        status = Status.MAX_SECONDS if budget.exhausted else found.shortfall
        status = Status.MAX_ITERATIONS if budget.out_of_iterations else status
        return Result(
            ellipsoid=Ellipsoid._of(proof.frame, columns),
            support=cloud.rows_of(found.support.ids),
            weights=found.weights,
            gap=proof.gap,
            status=Status.CONVERGED if proof.gap <= options.eps else status,
            stats=Stats(
                engine=engine,
                declined=declined,
                backend=cloud.backend,
                kernels=cloud.kernels or host,
                passes=cloud.rows_read / cloud.size,
                rounds=len(self.gaps),
                evaluations=self.evaluations + cloud.rows_scanned,
                iterations=budget.iterations,
                seconds=budget.seconds,
            ),
            n_points=cloud.size - skipped,
            n_skipped=skipped,
            rounding=proof.rounding,
            history=(*self.gaps[:-1], proof.gap)[: len(self.gaps)] if options.history else None,
            eps=options.eps,
            centered=bool(options.centered),
            min_radius=options.min_radius,
        )
