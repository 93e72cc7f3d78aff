"""The dual problem that every solver works on, and its notation.

The rows z of Z (m, N) are the points in a well-conditioned frame, lifted by a constant coordinate
unless the centre is fixed. For weights u ≥ 0 that sum to one,

    M = (N Σ u z zᵀ)⁻¹,    g = zᵀ M z,    κ = max g.

The weights are optimal when κ = 1, and κ ≤ 1 + η gives an ellipsoid within (1 + η)^(N/2) of the
least volume. Writing w = N u turns the problem into: maximise log det Σ w z zᵀ − Σ w over w ≥ 0,
whose gradient is g − 1 and whose Hessian is −(Z M Zᵀ)∘(Z M Zᵀ).
"""

import math
from collections.abc import Callable
from typing import Protocol, Self, TypeAlias

import numpy as np
import scipy

from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.mapping import mapped_squares
from mvee_gpu.geometry.precise import squared_norms
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.solvers.budget import Budget


class Objective(Protocol):
    """Stands in for Z, in the solvers that need only gradients."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Ints) -> Self: ...

    def evaluate(self, w: Floats) -> tuple[float, Floats]:
        """As the function of this name, but for a constant in the objective."""


Lifted: TypeAlias = Floats | Objective

Solver: TypeAlias = Callable[[Floats, Floats, float, Budget], Floats]
"""(Z, u, η, budget) → better weights, with κ ≤ 1 + η unless the budget or precision ran out."""

_PIVOTED, _WELL_SPANNED = 12, 0.1
"""A start is picked among so many of the farthest rows a dimension, if its last pivot is then
this share of its first."""


def eta_for(eps: float, lifted_dimension: int) -> float:
    """Return the η at which the volume is within 1 + eps of the least."""
    return math.expm1(2 * math.log1p(eps) / max(lifted_dimension, 1))


def gap_for(kappa: float, size: int, *, centered: bool) -> float:
    """Return the gap of weights with the given κ, in N = `size` dimensions."""
    rank = size - (not centered)
    square = 1 + max(kappa - 1, 0.0) * size / max(rank, 1)
    return float(np.expm1(rank / 2 * np.log(square)))


def lift(frame: Frame, points: Floats, error: float = 0.0, *, centered: bool) -> Floats:
    """Return Z for points (m, d), within a relative `error`. They should fill about `frame`."""
    lifted = np.empty((len(points), frame.rank + (not centered)))
    frame.coordinates(points, error, out=lifted[:, : frame.rank])
    lifted[:, frame.rank :] = lift_height(frame.rank)
    return lifted


def lift_height(rank: int) -> float:
    """Return the constant coordinate: as large as each of the others is on the unit sphere."""
    return 1 / math.sqrt(max(rank, 1))


def inverse_root(z: Floats, w: Floats) -> Floats:
    """Return the upper-triangular R with R Rᵀ = (Σ w z zᵀ)⁻¹."""
    rooted = z * np.sqrt(w)[:, None]
    moment = rooted.T @ rooted
    upper, info = scipy.linalg.lapack.dpotrf(moment.T, overwrite_a=True)
    if info:
        raise np.linalg.LinAlgError("the weighted points do not span the space")
    return np.asarray(scipy.linalg.lapack.dtrtri(upper, overwrite_c=True)[0])


def whitener(z: Floats, u: Floats) -> Floats:
    """Return R such that M is the identity for Z R, and g the squared norms of its rows."""
    support = np.flatnonzero(u)
    return inverse_root(z[support], z.shape[1] * u[support])


def leverages(z: Floats, root: Floats) -> Floats:
    """Return the squared norms of the rows of Z R."""
    return mapped_squares(z, None, root.T)


def evaluate(z: Lifted, w: Floats) -> tuple[float, Floats]:
    """Return log det Σ w z zᵀ and g; or −∞ and ∞, if the weighted points do not span the space."""
    if not isinstance(z, np.ndarray):
        return z.evaluate(w)
    support = np.flatnonzero(w)
    try:
        root = inverse_root(z if len(support) == len(z) else z[support], w[support])
    except np.linalg.LinAlgError:
        return -math.inf, np.full(len(z), np.inf)
    return -2 * float(np.log(root.diagonal()).sum()), leverages(z, root)


def support_limit(size: int) -> int:
    """Return Carathéodory's bound on the support, in N = `size` dimensions."""
    return size * (size + 1) // 2


class Record:
    """The weights whose ellipsoid, once scaled to hold every point, is the smallest so far."""

    def __init__(self, u: Floats, size: int) -> None:
        self.weights, self._size = u, size
        self._volume, self._value, self._excess = math.inf, -math.inf, math.inf
        self.idle = 0
        """How many offers in a row have neither raised the objective nor cut the excess."""

    def offer(self, u: Floats, value: float, excess: float) -> None:
        gained = value > self._value + 1e-13 * self._size or excess < 0.9 * self._excess
        self.idle = 0 if gained else self.idle + 1
        self._value, self._excess = max(self._value, value), min(self._excess, excess)
        if (volume := value + self._size * math.log1p(excess)) < self._volume:
            self.weights, self._volume = u, volume


def kappa(z: Lifted, u: Floats) -> float:
    """Return κ, or infinity for weights whose points do not span the space."""
    return float(evaluate(z, z.shape[1] * u)[1].max())


def spanning_start(z: Floats) -> Floats:
    """Return equal weights on N points that span the space, and on the farthest few others."""
    count, size = z.shape
    norms, u = squared_norms(z), np.zeros(count)
    for rows in np.sort(farthest(norms, _PIVOTED * size)), np.arange(count):
        packed, pivots, *_ = scipy.linalg.lapack.dgeqp3(z[rows].T, lwork=34 * (len(rows) + 1))
        diagonal = np.abs(packed.diagonal())
        if len(rows) == count or diagonal[-1] > _WELL_SPANNED * diagonal[0]:
            break
    u[rows[pivots[:size] - 1]] = 1.0
    u[farthest(norms, 2 * size)] = 1.0
    return u / float(u.sum())


def farthest(g: Floats, count: int) -> Ints:
    """Return the positions of the `count` largest values, in no order."""
    return np.argpartition(g, -count)[-count:] if count < len(g) else np.arange(len(g))
