"""The limits on a solver's work."""

import math
import time


class Budget:
    """Counts steps and rounds against limits on iterations and wall time."""

    def __init__(self, max_iterations: int | None = None, max_seconds: float | None = None) -> None:
        self.iterations = 0
        self.rounds = 0
        self._started = time.perf_counter()
        self._max_iterations = math.inf if max_iterations is None else max_iterations
        self._max_seconds = math.inf if max_seconds is None else max_seconds

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def out_of_iterations(self) -> bool:
        return self.iterations >= self._max_iterations

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self._max_iterations or self.seconds >= self._max_seconds

    def step(self) -> bool:
        """Count one iteration, or return False if none is left."""
        if self.exhausted:
            return False
        self.iterations += 1
        return True
