"""The limits on a solver's work."""

import math
import time
from collections.abc import Callable


class Budget:
    """Counts steps against limits on iterations and wall time, and calls `pulse` now and then."""

    def __init__(
        self,
        max_iterations: float = math.inf,
        max_seconds: float | None = None,
        pulse: Callable[[], None] = lambda: None,
    ) -> None:
        self.iterations = 0
        self._started = self._pulsed = time.perf_counter()
        self._max_iterations, self._pulse = max_iterations, pulse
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
            self._pulse()

        return count

    def step(self) -> bool:
        """Count one iteration, or return False if none is left."""
        now = time.perf_counter()
        if self.iterations >= self._max_iterations or now >= self._deadline:
            return False
        self.iterations += 1
        if now - self._pulsed > 0.05:
            self._pulsed = now
            self._pulse()
        return True
