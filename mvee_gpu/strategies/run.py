"""The state of one fit that every strategy shares: its cloud, options, limits and counts."""

from typing import NamedTuple

import numpy as np

from mvee_gpu import compiled
from mvee_gpu.backends.protocol import Cloud, Points, Scan
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.certificate import Certificate
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.inputs.real_arrays import NoFiniteRowsError, missing_value
from mvee_gpu.result import Result, Stats, Status
from mvee_gpu.runtime.aliases import Floats, Ints
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import gap_for
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.progress import Reporter


class Conclusion(NamedTuple):
    proof: Certificate
    support: Points
    weights: Floats


class Run:
    """Reads a cloud for a strategy: counts rows, applies `nan_policy`, reports progress."""

    def __init__(self, cloud: Cloud, options: Options, reporter: Reporter) -> None:
        self.cloud, self.options, self._reporter = cloud, options, reporter
        self.budget = Budget(
            options.iteration_limit, options.max_seconds, self.tick, reporter.began
        )
        self.rows_read = self.evaluations = self.skipped = 0
        self.gaps: list[float] = []  # after each round
        self.seen = Points.none(cloud.dimension)  # the latest sample
        self._missing: dict[int, int] = {}  # by block, for every block scanned
        self._answers = compiled.answers.get()

    def close(self) -> None:
        """Break the cycle through the budget, so that an upload is freed at once."""
        self.budget.pulse = lambda: None

    def tick(self, rows: int = 0, *, last: bool = False) -> None:
        self.rows_read += rows
        if self.options.progress:
            rows_so_far = {"rows_read": self.rows_read, "n_rows": self.cloud.expected_size}
            steps = self.budget.iterations
            self._reporter(last=last, rounds=len(self.gaps), iterations=steps, **rows_so_far)

    def end_round(self, kappa: float, size: int) -> None:
        """Count a call of the inner solver, which left the given κ in N = `size` dimensions."""
        self.gaps.append(gap_for(kappa, size, centered=self.options.centered))
        self.tick()

    def sample(self, count: int) -> Points:
        """Return about `count` finite points, with a warm start's. The scan deals with the rest."""
        start = self.options.start
        also = np.empty(0, dtype=np.int64) if start is None else start.support
        points = self.cloud.sample(count, also, self.tick)
        finite = np.isfinite(points.coordinates)
        self.seen = points if finite.all() else points[np.asarray(finite.all(axis=1))]
        return self.seen

    def scan(self, frame: Frame, blocks: Ints, keep: int) -> Scan:
        before = self.rows_read
        scan = self.cloud.scan(frame, blocks, keep, self.tick)
        self.evaluations += self.rows_read - before
        self._missing.update(zip(scan.blocks.tolist(), scan.missing.tolist(), strict=True))
        self.skipped = sum(self._missing.values())
        if scan.first_missing is not None and self.options.nan_policy == "raise":
            self.check_missing(self._first_missing_row(frame, scan.first_missing))
        return scan

    def check_missing(self, row: int | None) -> None:
        if row is not None and self.options.nan_policy == "raise":
            raise missing_value(row)

    def no_points(self) -> ValueError:
        empty = ValueError("there are no points: the input is empty")
        return NoFiniteRowsError() if self.cloud.size else empty

    def result(self, found: Conclusion, columns: Names | None) -> Result:
        """End the fit, once every block has been read."""
        self.tick(last=True)
        cloud, options, budget, proof = self.cloud, self.options, self.budget, found.proof
        assert cloud.size is not None
        host = compiled.active() if compiled.answers.get() > self._answers else "numpy"
        status = Status.MAX_SECONDS if budget.exhausted else Status.PRECISION_LIMIT
        status = Status.MAX_ITERATIONS if budget.out_of_iterations else status
        return Result(
            ellipsoid=Ellipsoid._of(proof.frame, columns),
            support=cloud.rows_of(found.support.ids),
            weights=found.weights,
            gap=proof.gap,
            status=Status.CONVERGED if proof.gap <= options.eps else status,
            stats=Stats(
                backend=cloud.backend,
                kernels=cloud.kernels or host,
                passes=self.rows_read / cloud.size,
                rounds=len(self.gaps),
                evaluations=self.evaluations,
                iterations=budget.iterations,
                seconds=budget.seconds,
            ),
            n_points=cloud.size - self.skipped,
            n_skipped=self.skipped,
            rounding=proof.rounding,
            history=(*self.gaps[:-1], proof.gap)[: len(self.gaps)] if options.history else None,
            eps=options.eps,
            centered=bool(options.centered),
        )

    def _first_missing_row(self, frame: Frame, found: int) -> int:
        """Blocks are read out of order, so an earlier one may hold a bad row too."""
        earlier = np.arange(self.cloud.blocks_of(np.array([found]))[0])
        unread = np.setdiff1d(earlier, list(self._missing))
        if len(unread):
            other = self.cloud.scan(frame, unread, 0, self.tick).first_missing
            found = found if other is None else other
        return int(self.cloud.rows_of(np.array([found]))[0])
