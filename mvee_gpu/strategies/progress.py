"""Calling the caller's `progress` function."""

import math
import time
from collections.abc import Callable
from typing import Any

from mvee_gpu.result import Progress

INTERVAL = 0.05
"""Seconds between reports: smooth for a bar, and too rare to cost anything."""


class Reporter:
    """The counts of one job, and when they were last reported."""

    def __init__(self, progress: Callable[[Progress], object] | None, n_rows: int | None) -> None:
        self.began, self._reported = time.perf_counter(), -math.inf
        self._progress = progress
        self.is_heard = progress is not None
        self._counts: dict[str, Any] = {
            "rows_read": 0,
            "n_rows": n_rows,
            "rounds": 0,
            "iterations": 0,
        }

    def __call__(self, *, last: bool = False, **counts: int | None) -> None:
        """Set some fields of `Progress`, and report if it is time to, or if this is the `last`."""
        if self._progress:
            self._counts.update(counts)
            if (now := time.perf_counter()) >= self._reported + INTERVAL or last:
                self._reported = now
                self._progress(Progress(**self._counts, seconds=now - self.began))

    def count_steps(self, iterations: int) -> None:
        self(iterations=iterations)

    def finish(self) -> None:
        """End a job of parts, whose total leaves out the rows that they skipped."""
        self(n_rows=self._counts["rows_read"], last=True)

    def add(self, rows: int, rounds: int, iterations: int) -> None:
        """Count a part of the job that is done, such as a group."""
        if not self.is_heard:
            return
        now = self._counts
        self(
            rows_read=min(now["rows_read"] + rows, now["n_rows"]),
            rounds=now["rounds"] + rounds,
            iterations=now["iterations"] + iterations,
        )
