"""The options of a fit, checked once. `mvee` documents them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, TypeAlias, TypedDict

from mvee_gpu.backends import BACKENDS
from mvee_gpu.inputs import checks
from mvee_gpu.result import Progress, Result
from mvee_gpu.solvers import SLOW_SOLVERS, SOLVERS, SolverName
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.strategies import ON_ALL_POINTS, STRATEGIES, StrategyName

# For type checkers. tests/test_types.py holds these to the tables that the checks use.
Backend: TypeAlias = Literal["auto", "numpy", "cuda"]
NanPolicy: TypeAlias = Literal["raise", "omit"]

_RADII = 1e-150, 1e150
"""The squares of these fit in float64."""


class CentredOptions(TypedDict, total=False):
    """The `**options` of a function whose fit is always centred."""

    eps: float
    backend: Backend
    device: int | None
    nan_policy: NanPolicy
    strategy: StrategyName
    solver: SolverName
    count: int | None
    filtering: bool | None
    history: bool
    max_iterations: int | None
    max_seconds: float | None
    progress: Callable[[Progress], object] | None


class FitOptions(CentredOptions, total=False):
    """The `**options` of the other functions that are built on `mvee`."""

    centered: bool


@dataclass(frozen=True, kw_only=True)
class Options:
    eps: float = 1e-6
    centered: bool = False
    min_radius: float | None = None
    backend: str = "auto"
    device: int | None = None
    nan_policy: str = "raise"
    strategy: str = "auto"
    solver: str = "auto"
    count: int | None = None
    filtering: bool | None = None
    start: Result | None = None
    history: bool = False
    max_iterations: int | None = None
    max_seconds: float | None = None
    progress: Callable[[Progress], object] | None = None

    @staticmethod
    def checked(function: str, options: Mapping[str, Any], **fixed: Any) -> "Options":
        """Check the `**options` of a function that sets the `fixed` ones, and has no warm start."""
        if "min_radius" in options:
            raise TypeError(
                f"{function} has no option 'min_radius', which applies to mvee, mvee_groups, "
                "mvee_labels and mvee_batch"
            )
        apart = "start", "min_radius", *fixed
        known = [field.name for field in fields(Options) if field.name not in apart]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(f"{function} has no option {unknown[0]!r}; it has {', '.join(known)}")
        return Options(**options, **fixed)

    def __post_init__(self) -> None:
        object.__setattr__(self, "eps", checks.positive_number(self.eps, "eps"))
        checks.check_flag(self.centered, "centered")
        if self.min_radius is not None:
            radius = checks.as_number(self.min_radius, "min_radius")
            if radius and not _RADII[0] <= radius <= _RADII[1]:
                raise ValueError(
                    f"min_radius must be 0, or from {_RADII[0]} to {_RADII[1]}, not {radius}"
                )
            object.__setattr__(self, "min_radius", radius or None)
        checks.check_choice(self.backend, "backend", BACKENDS)
        for name, least in (("device", 0), ("count", 1), ("max_iterations", 0)):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, checks.check_count(value, name, least))
        checks.check_choice(self.nan_policy, "nan_policy", ("raise", "omit"))
        checks.check_choice(self.strategy, "strategy", STRATEGIES)
        checks.check_choice(self.solver, "solver", SOLVERS)
        checks.check_flag(self.history, "history")
        if self.filtering is not None:
            checks.check_flag(self.filtering, "filtering")
            object.__setattr__(self, "filtering", bool(self.filtering))
        if self.max_seconds is not None:
            if not (seconds := checks.as_number(self.max_seconds, "max_seconds")) >= 0:
                raise ValueError(f"max_seconds must be zero or more, not {self.max_seconds}")
            object.__setattr__(self, "max_seconds", seconds)
        if self.progress is not None and not callable(self.progress):
            raise TypeError(f"progress must be a function of one argument, not {self.progress!r}")
        if self.start is not None and not isinstance(self.start, Result):
            kind = type(self.start).__name__
            raise TypeError(f"start must be the Result of an earlier fit, not {kind}")
        if reason := self._conflict():
            raise ValueError(reason)

    @property
    def rule(self) -> str:
        """The solver, with "auto" resolved for the strategies that need a first-order one."""
        first_order = self.solver == "auto" and self.strategy in ON_ALL_POINTS
        return "todd-yildirim" if first_order else self.solver

    @property
    def iteration_limit(self) -> int:
        if self.max_iterations is not None:
            return self.max_iterations
        return 200_000 if self.solver in SLOW_SOLVERS else 2_000_000

    @property
    def passes(self) -> int:
        """About how often the points will be read, for deciding whether a GPU is worth starting."""
        return {"auto": 1, "baseline": 500}.get(self.strategy, 5)

    def within(self, budget: Budget) -> "Options":
        """Return the options for a part of a job, which has only the time that is left."""
        if self.max_seconds is None:
            return self
        return replace(self, max_seconds=max(budget.remaining[1], 0.0))

    def _conflict(self) -> str | None:
        strategy = f"strategy={self.strategy!r}"
        if self.device is not None and self.backend == "numpy":
            return "device picks a GPU, and means nothing to backend='numpy'"
        if self.min_radius and not self.strategy == self.solver == "auto":
            return (
                "min_radius changes the problem, so the paper's strategies and solvers do not "
                "apply; leave strategy and solver as 'auto'"
            )
        if self.count is not None and self.strategy != "farthest":
            return f"count is the C of strategy='farthest', and means nothing to {strategy}"
        if self.filtering and self.strategy in ("baseline", "elimination"):
            return (
                f"filtering saves on rebuilding g, but {strategy} updates g at every step; "
                "use it with 'aggressive' or an active-set strategy such as 'farthest'"
            )
        if self.solver == "newton" and self.strategy in ON_ALL_POINTS:
            return (
                f"solver='newton' needs a small active set, and {strategy} takes first-order "
                "steps over all points; use 'todd-yildirim', or a strategy such as 'farthest'"
            )
        if self.solver == "khachiyan" and self.strategy in ("elimination", "aggressive"):
            return (
                f"solver='khachiyan' keeps weight on every point, so {strategy} could drop none; "
                "use 'kumar-yildirim', which takes the same steps from a sparse start"
            )
        return None
