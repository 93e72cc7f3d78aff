"""The fits of many small sets, made side by side: see `backends.sets`."""

import time
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu import compiled
from mvee_gpu.backends.records import Records, Request
from mvee_gpu.backends.sets import Sets
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.result import Result, Stats, Status
from mvee_gpu.runtime.aliases import Bools, Ints, read_only
from mvee_gpu.runtime.frozen import record
from mvee_gpu.strategies.direct import Shapes
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.progress import Reporter

_WHOLE = {"n_points", "n_skipped", "rank", "rounds", "iterations"}


class LaneFits(NamedTuple):
    records: Records
    eps: float
    centered: bool
    kernels: str
    seconds: float
    """For each set: its share of the time."""

    def result(self, which: int, columns: Names | None) -> Result:
        fit = self.records.one(which)
        used = fit["weights"] > 0
        support, slots = np.unique(fit["support"][used].astype(np.int64), return_inverse=True)
        hull = Hull.whole(self.records.dimension)
        frame = record(Frame, center=fit["center"], transform=fit["transform"], hull=hull)
        rounds, size = int(fit["rounds"]), int(fit["n_points"] + fit["n_skipped"])
        passes = 2 + rounds  # the moments, the first choice, and each round's scan
        stats = record(
            Stats,
            backend="cuda" if self.kernels == "cuda" else "numpy",
            kernels=self.kernels,
            passes=float(passes),
            rounds=rounds,
            iterations=int(fit["iterations"]),
            evaluations=(passes - 1) * size,
            seconds=self.seconds,
        )
        return record(
            Result,
            ellipsoid=Ellipsoid._of(frame, columns, (fit["radii"], fit["axes"])),
            support=read_only(support),
            weights=read_only(np.bincount(slots, fit["weights"][used])),
            gap=float(fit["gap"]),
            status=Status.CONVERGED,
            stats=stats,
            n_points=int(fit["n_points"]),
            n_skipped=int(fit["n_skipped"]),
            rounding=float(fit["rounding"]),
            history=None,
            eps=self.eps,
            centered=self.centered,
        )

    def shapes(self, which: Ints) -> tuple[Shapes, Bools]:
        """As `DirectFits.shapes`. None lacks its axes."""
        fits = self.records.on_host()
        is_all = len(which) == len(fits) and (which == np.arange(len(fits))).all()
        fits = fits if is_all else fits.take(which)
        names = (name for name in Shapes._fields if name != "converged")
        columns: dict[str, Any] = {
            n: fits[n].astype(np.int64 if n in _WHOLE else np.float64) for n in names
        }
        return Shapes(**columns, converged=np.ones(len(which), bool)), np.zeros(len(which), bool)


def fit_in_lanes(sets: Sets, options: Options, report: Reporter) -> tuple[LaneFits, Ints] | None:
    """Return the fits, and the numbers of the sets that have none; unless lanes do not apply."""
    if not options.strategy == options.solver == "auto" or options.history:
        return None

    def tell(records: Records) -> None:
        if report.is_heard:
            report.add(*records.totals())

    steps = 0 if options.max_seconds == 0 else options.iteration_limit  # any other time is enough
    centered, omits, began = (
        bool(options.centered),
        options.nan_policy == "omit",
        time.perf_counter(),
    )
    found = sets.solve(Request(options.eps, sets.exact_below, float(steps), centered, omits), tell)
    if found is None:
        return None
    kernels = "cuda" if sets.uses_gpu else compiled.active()
    seconds = (time.perf_counter() - began) / len(sets)
    return LaneFits(found[0], options.eps, centered, kernels, seconds), found[1]
