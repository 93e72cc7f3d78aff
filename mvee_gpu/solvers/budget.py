"""The limits on a solver's work."""

import math
import time
from collections.abc import Callable
from typing import Any

from mvee_gpu.runtime.threads import free_threads


class Budget:
    """Counts steps against limits on iterations and wall time, and calls `pulse` at each."""

    def __init__(
        self,
        max_iterations: float = math.inf,
        max_seconds: float | None = None,
        pulse: Callable[[], None] = lambda: None,
        started: float | None = None,
    ) -> None:
        self.iterations = 0
        self._started = started or time.perf_counter()
        self._max_iterations, self.pulse = max_iterations, pulse
        self._deadline = math.inf if max_seconds is None else self._started + max_seconds

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def out_of_iterations(self) -> bool:
        return self.iterations >= self._max_iterations

    @property
    def exhausted(self) -> bool:
        return self.out_of_iterations or time.perf_counter() >= self._deadline

    @property
    def remaining(self) -> tuple[float, float]:
        """The iterations and the seconds that are left."""
        return self._max_iterations - self.iterations, self._deadline - time.perf_counter()

    def counter(self) -> Callable[[int], None]:
        """Return the function to which a compiled solver reports its iterations so far."""
        before = self.iterations

        def count(iterations: int) -> None:
            self.iterations = before + iterations
            self.pulse()

        return count

    def spend(self, kernel: Callable[..., tuple[Any, ...] | None], *arguments: object) -> Any:
        """Run a compiled solver on what is left. Return its weights and any more, or None."""
        count = self.counter()
        found = kernel(*arguments, *self.remaining, free_threads(), count)
        if found is None:
            return None
        weights, iterations, *more = found
        count(iterations)
        return (weights, *more) if more else weights

    def step(self) -> bool:
        """Count one iteration, or return False if none is left."""
        if self.exhausted:
            return False
        self.iterations += 1
        self.pulse()
        return True
