"""The fits of many small sets, made side by side: see `backends.sets`."""

import time
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu import compiled
from mvee_gpu.backends.records import Records, Request
from mvee_gpu.backends.sets import Sets
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.axes import log_ball
from mvee_gpu.geometry.floors import CLEAR_OF_FLOOR
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.inputs import foreign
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
    min_radius: float | None = None

    def result(self, which: int, columns: Names | None) -> Result:
        fit = self.records.one(which)
        shares: dict[float, float] = {}  # on so few rows, np.unique is several times slower
        for row, weight in zip(fit["support"].tolist(), fit["weights"].tolist(), strict=True):
            if weight > 0:
                shares[row] = shares.get(row, 0.0) + weight
        support = sorted(shares)
        hull = Hull.whole(self.records.dimension)
        frame = record(Frame, center=fit["center"], transform=fit["transform"], hull=hull)
        rounds, size = int(fit["rounds"]), int(fit["n_points"] + fit["n_skipped"])
        stats = record(
            Stats,
            backend="cuda" if self.kernels == "cuda" else "numpy",
            kernels=self.kernels,
            **_work(rounds, int(fit["iterations"]), size),
            seconds=self.seconds,
        )
        return record(
            Result,
            ellipsoid=Ellipsoid._of(frame, columns, (fit["radii"], fit["axes"])),
            support=read_only(np.array(support, np.int64)),
            weights=read_only(np.array([shares[row] for row in support])),
            gap=float(fit["gap"]),
            status=Status.CONVERGED,
            stats=stats,
            n_points=int(fit["n_points"]),
            n_skipped=int(fit["n_skipped"]),
            rounding=float(fit["rounding"]),
            history=None,
            eps=self.eps,
            centered=self.centered,
            min_radius=self.min_radius,
        )

    def dicts(self, which: Ints, columns: Names | None) -> list[dict[str, Any]] | None:
        """Return `to_dict` of each result, made a column at a time; unless one is unusual."""
        fits, d = self.records.on_host().take(which), self.records.dimension
        transform, weights = np.ascontiguousarray(fits["transform"]), fits["weights"]
        with np.errstate(all="ignore"):
            log_volume = log_ball(d) - np.log(np.abs(transform.diagonal(0, 1, 2))).sum(axis=1)
            numbers = {name: fits[name] for name in ("center", "radii", "axes", "gap", "rounding")}
            numbers |= {"transform": transform, "matrix": transform.mT @ transform}
            numbers |= {"volume": np.exp(log_volume), "log_volume": log_volume}
        if np.triu(transform, 1).any() or not all(np.isfinite(n).all() for n in numbers.values()):
            return None
        order = np.argsort(np.where(weights > 0, fits["support"], np.inf), kind="stable")
        support = np.take_along_axis(np.where(weights > 0, fits["support"], -1), order, 1)
        if ((np.diff(support) == 0) & (support[:, 1:] >= 0)).any():
            return None
        numbers |= {name: fits[name].astype(np.int64) for name in ("n_points", "n_skipped")}
        first = self.result(int(which[0]), columns).to_dict()
        rows = zip(*(each.tolist() for each in numbers.values()), strict=True)
        dicts = [first | dict(zip(numbers, row, strict=True)) for row in rows]
        for each, count, own, shares, rounds, steps in zip(
            dicts,
            np.count_nonzero(weights > 0, axis=1).tolist(),
            support.astype(np.int64).tolist(),
            np.take_along_axis(weights, order, 1).tolist(),
            fits["rounds"].astype(np.int64).tolist(),
            fits["iterations"].astype(np.int64).tolist(),
            strict=True,
        ):
            each["support"], each["weights"] = own[:count], shares[:count]
            each["stats"] = first["stats"] | _work(
                rounds, steps, each["n_points"] + each["n_skipped"]
            )
        return dicts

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


def _work(rounds: int, steps: int, size: int) -> dict[str, Any]:
    """Return those fields of `Stats`. A set is read twice, and then once in each round."""
    return {
        "passes": 2.0 + rounds,
        "rounds": rounds,
        "iterations": steps,
        "evaluations": (1 + rounds) * size,
    }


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
    records, declined = found
    if options.min_radius:
        with records.active():
            least = foreign.to_host(records.field("radii")[:, -1].copy())
        declined = np.union1d(declined, np.flatnonzero(least < CLEAR_OF_FLOOR * options.min_radius))
    return LaneFits(records, options.eps, centered, kernels, seconds, options.min_radius), declined
