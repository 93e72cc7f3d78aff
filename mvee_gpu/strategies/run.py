"""The state of one fit that every strategy shares: its cloud, options, limits and counts."""

import numpy as np

from mvee_gpu.backends.protocol import Cloud, Points, Scan
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs.real_arrays import NoFiniteRowsError, missing_value
from mvee_gpu.result import Progress
from mvee_gpu.runtime.aliases import Ints
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import gap_for
from mvee_gpu.strategies.options import Options

_REPORT_SECONDS = 0.05


class Run:
    """Reads a cloud for a strategy: counts rows, applies `nan_policy`, reports progress."""

    def __init__(self, cloud: Cloud, options: Options, started: float | None = None) -> None:
        self.cloud, self.options = cloud, options
        self.budget = Budget(options.iteration_limit, options.max_seconds, self.tick, started)
        self.rows_read = 0
        self.evaluations = 0
        self.gaps: list[float] = []  # after each round
        self._missing: dict[int, int] = {}  # by block, for every block scanned
        self._reported = -np.inf

    @property
    def skipped(self) -> int:
        return sum(self._missing.values())

    def close(self) -> None:
        """Break the cycle through the budget, so that an upload is freed at once."""
        self.budget.pulse = lambda: None

    def tick(self, rows: int = 0) -> None:
        self.rows_read += rows
        if self.options.progress and self.budget.seconds - self._reported >= _REPORT_SECONDS:
            self.report()

    def end_round(self, kappa: float, size: int) -> None:
        """Count a call of the inner solver, which left the given κ in N = `size` dimensions."""
        self.gaps.append(gap_for(kappa, size, centered=self.options.centered))
        self.tick()

    def report(self) -> None:
        if self.options.progress:
            budget = self.budget
            self._reported = budget.seconds
            self.options.progress(
                Progress(
                    rows_read=self.rows_read,
                    n_rows=self.cloud.expected_size,
                    rounds=len(self.gaps),
                    iterations=budget.iterations,
                    seconds=self._reported,
                )
            )

    def sample(self, count: int) -> Points:
        """Return about `count` finite points, with a warm start's. The scan deals with the rest."""
        start = self.options.start
        also = np.empty(0, dtype=np.int64) if start is None else start.support
        points = self.cloud.sample(count, also, self.tick)
        finite = np.isfinite(points.coordinates)
        return points if finite.all() else points[np.asarray(finite.all(axis=1))]

    def scan(self, frame: Frame, blocks: Ints, keep: int) -> Scan:
        before = self.rows_read
        scan = self.cloud.scan(frame, blocks, keep, self.tick)
        self.evaluations += self.rows_read - before
        self._missing.update(zip(scan.blocks.tolist(), scan.missing.tolist(), strict=True))
        if scan.first_missing is not None and self.options.nan_policy == "raise":
            self.check_missing(self._first_missing_row(frame, scan.first_missing))
        return scan

    def check_missing(self, row: int | None) -> None:
        if row is not None and self.options.nan_policy == "raise":
            raise missing_value(row)

    def no_points(self) -> ValueError:
        empty = ValueError("there are no points: the input is empty")
        return NoFiniteRowsError() if self.cloud.size else empty

    def _first_missing_row(self, frame: Frame, found: int) -> int:
        """Blocks are read out of order, so an earlier one may hold a bad row too."""
        earlier = np.arange(self.cloud.blocks_of(np.array([found]))[0])
        unread = np.setdiff1d(earlier, list(self._missing))
        if len(unread):
            other = self.cloud.scan(frame, unread, 0, self.tick).first_missing
            found = found if other is None else other
        return int(self.cloud.rows_of(np.array([found]))[0])
