"""The options of a fit, checked once. `mvee` documents them."""

from collections.abc import Callable
from dataclasses import dataclass

from mvee_gpu import checks
from mvee_gpu.choices import BACKENDS, NAN_POLICIES
from mvee_gpu.result import Progress


@dataclass(frozen=True, kw_only=True)
class Options:
    eps: float = 1e-6
    centered: bool = False
    backend: str = "auto"
    nan_policy: str = "raise"
    max_iterations: int | None = None
    max_seconds: float | None = None
    progress: Callable[[Progress], object] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "eps", checks.positive_number(self.eps, "eps"))
        checks.check_flag(self.centered, "centered")
        checks.check_choice(self.backend, "backend", BACKENDS)
        checks.check_choice(self.nan_policy, "nan_policy", NAN_POLICIES)
        if self.max_iterations is not None:
            checks.check_count(self.max_iterations, "max_iterations", 0)
        seconds = self.max_seconds
        if seconds is not None and not checks.as_number(seconds, "max_seconds") >= 0:
            raise ValueError(f"max_seconds must be zero or more, not {seconds}")
        if self.progress is not None and not callable(self.progress):
            raise TypeError(f"progress must be a function of one argument, not {self.progress!r}")
