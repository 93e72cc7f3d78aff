"""What a fit returns, and what it reports on the way."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.inputs.column_names import system_of
from mvee_gpu.io import stored
from mvee_gpu.runtime.array_types import Floats, Ints, read_only
from mvee_gpu.runtime.public import public


@public
class ConvergenceWarning(UserWarning):
    """A fit stopped with a gap above `eps`. Its ellipsoid still holds every point."""


@public
class Status(StrEnum):
    """Why a fit ended."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    MAX_SECONDS = "max_seconds"
    PRECISION_LIMIT = "precision_limit"
    ONE_PASS = "one_pass"

    @property
    def message(self) -> str:
        """The reason in words, with what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "the gap is within eps",
    Status.MAX_ITERATIONS: "the iterations ran out; raise max_iterations or eps",
    Status.MAX_SECONDS: "the time ran out; raise max_seconds or eps",
    Status.ONE_PASS: (
        "one pass over the iterator proves no more; a source that can be read again, such as the "
        "generator function itself, would reach eps"
    ),
    Status.PRECISION_LIMIT: (
        "float64 cannot prove a smaller gap on these points; raise eps, or move the origin into "
        "the cloud if it is far away"
    ),
}


@public
@dataclass(frozen=True, kw_only=True)
class Stats:
    """What a fit cost.

    Attributes
    ----------
    engine : str
        The program that ended the fit: "lanes", "direct", "staged" or "paper". It is empty in a
        fit that was stored before version 0.4.
    declined : str
        The engines that were tried before it, each with its reason, such as "direct: crowded".
    backend : str
        "numpy" for any fit on the host, "cuda" if a GPU read the points, or "dask".
    kernels : str
        What read the points: "numpy", "portable", "avx2", "avx512" or "cuda".
    passes : float
        Rows read from the input, divided by the number of rows.
    rounds : int
        Calls of the inner solver.
    iterations : int
        Steps of the inner solver, over all rounds.
    evaluations : int
        Exact evaluations of a quadratic form in passes over the cloud, which filtering saves.
    seconds : float
        The wall time.
    """

    engine: str = ""
    declined: str = ""
    backend: str
    kernels: str = "numpy"
    passes: float
    rounds: int
    iterations: int
    evaluations: int
    seconds: float


_STATS = [field.name for field in fields(Stats)]


@public
@dataclass(frozen=True, kw_only=True)
class Progress:
    """The argument of the `progress` callback.

    Attributes
    ----------
    rows_read : int
        Rows read so far, counted again each time that they are read.
    n_rows : int or None
        The rows of the input, if known yet.
    rounds : int
        Calls of the inner solver so far.
    iterations : int
        Its steps so far.
    seconds : float
        The wall time so far.
    """

    rows_read: int
    n_rows: int | None
    rounds: int
    iterations: int
    seconds: float


@public
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """An enclosing ellipsoid, with the evidence that it is nearly the smallest.

    Attributes
    ----------
    ellipsoid : Ellipsoid
        It holds every point, and has the `center`, `radii`, `axes` and `volume`.
    support : ndarray of int
        The rows of the input that determine the ellipsoid, ascending.
    weights : ndarray
        A positive weight for each support row. They sum to one, and prove the gap.
    gap : float
        The volume is at most 1 + gap times the least possible, within the points' affine hull.
    status : Status
        Why the fit ended. See also `converged`.
    stats : Stats
        What it cost.
    n_points : int
        The rows that were fitted.
    n_skipped : int
        The rows that `nan_policy="omit"` left out.
    rounding : float
        The ellipsoid, shrunk by this factor, lies in the convex hull. See `inner`.
    history : tuple[float, ...] or None
        If asked for, the gap after each round. Only the last is proved.
    eps : float
        The gap that was asked for.
    centered : bool
        Whether the centre was fixed at the origin.
    min_radius : float or None
        The least radius that was asked for. The `gap` is then to the least ellipsoid that has it.
    reference_system : dict or None
        In a fit from the command line: the system that the files declare, and each column's unit.
    where : str or None
        In a fit from the command line: its `--where`. The rows that failed it are in `n_skipped`.
    """

    ellipsoid: Ellipsoid
    support: Ints
    weights: Floats
    gap: float
    status: Status
    stats: Stats
    n_points: int
    n_skipped: int
    rounding: float
    history: tuple[float, ...] | None
    eps: float
    centered: bool
    min_radius: float | None = None
    reference_system: dict[str, Any] | None = None
    where: str | None = None

    def __post_init__(self) -> None:
        vars(self).update(support=read_only(self.support), weights=read_only(self.weights))
        if system := system_of(self.ellipsoid._columns):
            vars(self)["reference_system"] = system

    @property
    def converged(self) -> bool:
        """Whether `gap` is at most `eps`."""
        return self.status is Status.CONVERGED

    @property
    def inner(self) -> Ellipsoid:
        """The ellipsoid shrunk by `rounding`, which lies inside the convex hull of the points.

        The factor is about the rank. In a centred fit it is about the square root of the rank, and
        the hull is that of the points and their mirror images. Where `min_radius` widens the
        ellipsoid, the factor is larger.
        """
        if self.rounding == math.inf and self.min_radius and self.converged:
            raise ValueError(
                "min_radius made this ellipsoid wider than its support, which is flat, so no copy "
                "of it is proved to lie in the hull; for an inner one, fit without min_radius"
            )
        if self.rounding == math.inf:
            raise ValueError("this fit is too far from converged to prove an inner ellipsoid")
        return self.ellipsoid.scaled(1 / self.rounding)._as_inner()

    def to_dict(self) -> dict[str, Any]:
        """Return the fields of `to_json` as plain Python values."""
        return {
            "format_version": stored.FORMAT_VERSION,
            "n_points": self.n_points,
            "n_skipped": self.n_skipped,
            **self.ellipsoid.to_dict(),
            "gap": stored.strict(self.gap),
            "converged": self.converged,
            "status": self.status.value,
            "rounding": stored.strict(self.rounding),
            "history": None if self.history is None else stored.strict(np.array(self.history)),
            "eps": self.eps,
            "centered": self.centered,
            **({"min_radius": self.min_radius} if self.min_radius else {}),
            "support": self.support.tolist(),
            "weights": self.weights.tolist(),
            "stats": {name: getattr(self.stats, name) for name in _STATS},
            **({"reference_system": self.reference_system} if self.reference_system else {}),
            **({"where": self.where} if self.where else {}),
        }

    def to_json(self) -> str:
        """Return strict JSON, from which `from_json` restores every bit."""
        return stored.dumps(self.to_dict())

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Result:
        """Restore a result from `to_dict`.

        Parameters
        ----------
        record : mapping
            What `to_dict` gave, in this release or an earlier one.

        Returns
        -------
        Result

        Examples
        --------
        >>> saved = mvee([[0], [1], [4]]).to_dict()
        >>> Result.from_dict(saved).support
        array([0, 2])
        """
        ellipsoid = Ellipsoid.from_dict(record)
        with stored.reading(record, "result"):
            support = np.array(record["support"], dtype=np.int64).reshape(-1)
            history = record["history"]
            # Results that were stored without the field ran in NumPy or on a GPU.
            stats: dict[str, Any] = {
                "kernels": "cuda" if record["stats"]["backend"] == "cuda" else "numpy"
            }
            stats.update(record["stats"])
            return cls(
                ellipsoid=ellipsoid,
                support=support,
                weights=np.array(record["weights"], dtype=np.float64).reshape(support.shape),
                gap=stored.or_infinity(record["gap"]),
                status=Status(record["status"]),
                stats=Stats(**{name: stats[name] for name in _STATS if name in stats}),
                n_points=int(record["n_points"]),
                n_skipped=int(record["n_skipped"]),
                rounding=stored.or_infinity(record["rounding"]),
                history=None if history is None else tuple(map(stored.or_infinity, history)),
                eps=float(record["eps"]),
                centered=bool(record["centered"]),
                min_radius=float(record.get("min_radius", 0)) or None,
                reference_system=dict(record.get("reference_system", {})) or None,
                where=str(record.get("where") or "") or None,
            )

    @classmethod
    def from_json(cls, text: str | bytes) -> Result:
        """Restore a result from `to_json`, or from the JSON of `mvee-gpu fit`.

        Parameters
        ----------
        text : str or bytes
            What `to_json` gave, in this release or an earlier one.

        Returns
        -------
        Result

        Examples
        --------
        >>> saved = mvee([[0], [1], [4]]).to_json()
        >>> Result.from_json(saved).support
        array([0, 2])
        """
        return cls.from_dict(stored.loads(text))

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name):
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            if not name.startswith("_") and hasattr(Ellipsoid, name):
                message += f"; it belongs to the ellipsoid, so write result.ellipsoid.{name}"
            raise AttributeError(message)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_dict, (self.to_dict(),)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.status}, gap={self.gap:.2g}, {len(self.support)} support "
            f"points of {self.n_points:,}, {self.ellipsoid!r})"
        )
