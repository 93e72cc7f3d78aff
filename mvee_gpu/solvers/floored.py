"""The solver for a least radius. `geometry.floors` has its dual, and `dual` the notation.

Its gradient is g − 1 as usual, with g measured in the best shape for the weights. So the usual
working sets and gradient steps serve. Where those are slow, an interior-point method ends the
solve.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from mvee_gpu.geometry.floors import Pencil
from mvee_gpu.geometry.precise import squared_norms
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.spectral import spectral

_NEWTON_STEPS, _HALVINGS = 80, 20
"""The most of each. A solve takes about a dozen steps."""

_MOST_NEWTON_ROWS, _MOST_STEPS = 2000, 2000
"""Past the first, only gradient steps are taken, up to the second."""

_STEP_PRODUCTS = 2e6
"""The interpreter's time in a step is that of so many products."""


class _Measure(NamedTuple):
    value: float
    mean: Floats
    pencil: Pencil
    factor: float
    images: Floats
    """The points, where the best shape is the unit ball."""


class Floored:
    """Stands in for Z. It has the points y (m, d) and the ball B in one frame.

    Its weights sum to N, and stand for their best multiple.
    """

    def __init__(self, y: Floats, ball: Floats, *, centered: bool) -> None:
        self.y, self._ball, self.centered = y, ball, centered
        self.shape = len(y), y.shape[1] + (not centered)
        self._total = float(y.shape[1])
        self._latest: tuple[Floats, _Measure] | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Ints) -> "Floored":
        part = Floored(self.y[rows], self._ball, centered=self.centered)
        part._total = self._total
        return part

    def evaluate(self, w: Floats) -> tuple[float, Floats]:
        try:
            found = self.at_best(w)
        except np.linalg.LinAlgError:
            return -math.inf, np.full(len(w), np.inf)
        return found.value, squared_norms(found.images)

    def at_best(self, w: Floats) -> _Measure:
        """Measure the best multiple of some weights. The last one's sum conditions the pencil."""
        u = w / w.sum()
        if self._latest is None or (np.abs(self._latest[0] - u) > 1e-15 * u).any():
            found = self.measure(self._total * u, rescale=True)
            self._latest, self._total = (u, found), found.factor * self._total
        return self._latest[1]

    def measure(self, w: Floats, *, rescale: bool = False) -> _Measure:
        total, support = float(w.sum()), np.flatnonzero(w)
        mean = w @ self.y / total * (not self.centered)
        offsets = self.y - mean
        rooted = offsets[support] * np.sqrt(w[support])[:, None]
        pencil = Pencil.of(rooted.T @ rooted, self._ball)
        factor = pencil.best_factor(total) if rescale else 1.0
        images = offsets @ (pencil.basis.T / np.sqrt(pencil.shape(factor)))
        return _Measure(pencil.value(factor, total), mean, pencil, factor, images)

    def best_shape(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the centre and the moment of the weights' ellipsoid, for `Frame.reshaped`."""
        found = self.at_best(u)
        root = np.linalg.inv(found.pencil.basis) * np.sqrt(found.pencil.shape(found.factor))
        return found.mean, root @ root.T

    def total(self, u: Floats) -> float:
        """Return the best sum for some weights."""
        self.at_best(u)
        return self._total


def solve_floored(z: Floored, u: Floats, eta: float, budget: Budget) -> Floats:
    """Take gradient steps for as long as they are cheaper than Newton's. It is like a `Solver`."""
    if _excess(z, u) <= eta:
        return u
    count, size = z.shape
    gradient_cost = _STEP_PRODUCTS + size**2 * (3 * count + 20 * size)
    newton_cost = 15 * (3 * gradient_cost + count**2 * (size**2 / 2 + count / 3))
    is_small = count <= _MOST_NEWTON_ROWS
    steps = min(int(newton_cost / gradient_cost), _MOST_STEPS) if is_small else _MOST_STEPS
    u = spectral(z, u, eta, budget, steps)
    if not is_small or budget.exhausted or _excess(z, u) <= eta:
        return u
    try:
        return min(_interior_point(z, u, eta, budget), u, key=lambda each: _excess(z, each))
    except np.linalg.LinAlgError:
        return u


def _excess(z: Floored, u: Floats) -> float:
    return float(z.evaluate(u)[1].max()) - 1


def _interior_point(z: Floored, u: Floats, eta: float, budget: Budget) -> Floats:
    """Follow w·s = μ down to zero, where the slack s tends to 1 − g."""
    w = z.total(u) * (0.9 * u + 0.1 / len(u))
    at = z.measure(w)
    slack, share = np.maximum(1 - squared_norms(at.images), 0.05), 0.2
    for _ in range(_NEWTON_STEPS):
        g, aim = squared_norms(at.images), share * float(w @ slack) / len(w)
        if g.max() <= 1 + eta / 4 and (w @ slack <= eta * w.sum() / 4 or w.sum() < 1):
            sparse = np.where(w > min(1e-3, 1e3 * eta) * slack * w.max(), w, 0)
            for each in sparse, w:
                if _excess(z, each) <= eta:
                    return each / float(each.sum())
        if not budget.step():
            break
        system = _curvature(at, w, centered=z.centered)
        system.flat[:: len(w) + 1] += slack / w + 1e-14
        _, move, failed = scipy.linalg.lapack.dposv(
            system, slope := g - 1 + aim / w, overwrite_a=True
        )
        if failed:
            break
        turn = (aim - slack * (w + move)) / w
        length, before = _reach(w, move), at.value + aim * np.log(w).sum()
        for _ in range(_HALVINGS):
            at = z.measure(w + length * move)
            gain = at.value + aim * np.log(w + length * move).sum() - before
            if gain >= 0.01 * length * (slope @ move) - 1e-13 * z.shape[1]:
                break
            length /= 2
        else:
            break
        w, slack = w + length * move, slack + _reach(slack, turn) * turn
        share = 0.03 if length > 0.9 else 0.5
    return w / float(w.sum())


def _reach(values: Floats, move: Floats) -> float:
    """Return the longest step, up to 1, that keeps some of each value."""
    return 1 / max(float((-move / values).max()) / 0.995, 1)


def _curvature(at: _Measure, w: Floats, *, centered: bool) -> Floats:
    """Return minus the Hessian: the centre's part, and Σ γ (vₖ vₗ)(vₖ vₗ)ᵀ over pairs of axes.

    γ is 1 if both are wider than the ball, 0 if neither is, and between those for one of each.
    """
    scatter, v = at.pencil.scatter, at.images
    is_wide = scatter > 0.5
    wide, narrow = v[:, is_wide], v[:, ~is_wide]
    system = (wide @ wide.T) ** 2 + (0 if centered else 2 / w.sum()) * (v @ v.T)
    thinness = (1 - scatter[is_wide]) / scatter[is_wide]
    mixed = (1 - thinness[:, None]) / (
        1 - np.outer(thinness, scatter[~is_wide] / (1 - scatter[~is_wide]))
    )
    for column, shares in zip(wide.T, mixed, strict=True) if narrow.size else ():
        products = narrow * column[:, None] * np.sqrt(2 * shares)
        system += products @ products.T
    return np.asarray(system)
