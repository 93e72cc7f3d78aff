"""The pool of a fit with a least radius. Its frames always have full rank."""

import numpy as np

from mvee_gpu.geometry.floors import ball_in, floored
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import Solver, kappa
from mvee_gpu.solvers.floored import Floored, solve_floored
from mvee_gpu.solvers.working_sets import OnRound, on_working_sets
from mvee_gpu.strategies.staged.pool import Pool, State

_LEAST_BALL = 1e-12
"""The squared radius, in a frame, that rounding does not swamp. A frame is so much thicker than the
ball only where float64 could not measure a thinner one."""


class FlooredPool(Pool):
    def __init__(
        self, dimension: int, budget: Budget, radius: float, on_round: OnRound, *, centered: bool
    ) -> None:
        super().__init__(dimension, budget, centered=centered)
        self._radius, self._on_round = radius, on_round

    def take_over(self, plain: Pool) -> None:
        """Start from the points and the weights of a fit that had no least radius."""
        self.adopt(plain.points, plain.weights, floored(plain.frame, self._radius), State.WEIGHTED)

    def _spanning(self) -> Frame:
        frame = super()._spanning()
        return floored(frame.scaled(max(frame.rank, 1) ** 0.5), self._radius)

    def _started(self, eta: float) -> Floored:
        if self._state is State.UNWEIGHTED:
            self.spread()
        y = self.frame.coordinates(self.points.coordinates, eta / 50)
        ball = ball_in(self.frame, self._radius) + _LEAST_BALL * np.eye(self.frame.rank)
        return Floored(y, ball, centered=self._centered)

    def _improved(self, z: Floored, eta: float, solver: Solver) -> Floats:
        if not self.weights.all():
            return on_working_sets(
                solve_floored, z, self.weights, eta, self._budget, self._on_round
            )
        weights = solve_floored(z, self.weights, eta, self._budget)  # the set would be all the rows
        self._on_round(kappa(z, weights), z.shape[1])
        return weights

    def _ellipsoid(self, z: Floored) -> Frame:
        return self.frame.reshaped(*z.best_shape(self.weights)).measurable()
