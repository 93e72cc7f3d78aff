"""The pool of a fit with a least radius. Its frames always have full rank."""

import numpy as np

from mvee_gpu.geometry.floors import ball_in, floored
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.aliases import Floats
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.dual import Solver, kappa
from mvee_gpu.solvers.floored import Floored, solve_floored
from mvee_gpu.solvers.working_sets import OnRound, on_working_sets
from mvee_gpu.strategies.staged.pool import Pool


class FlooredPool(Pool):
    def __init__(
        self, dimension: int, budget: Budget, radius: float, on_round: OnRound, *, centered: bool
    ) -> None:
        super().__init__(dimension, budget, centered=centered)
        self._radius, self._on_round = radius, on_round

    def take_over(self, plain: Pool) -> None:
        """Start from the points and the weights of a fit that had no least radius."""
        self.adopt(plain.points, plain.weights, floored(plain.frame, self._radius))
        self._unsolved = True

    def _spanning(self) -> Frame:
        frame = super()._spanning()
        return floored(frame.scaled(max(frame.rank, 1) ** 0.5), self._radius)

    def _improve(self, eta: float, solver: Solver, checked: int, *, rebuilt: bool) -> None:
        is_due = rebuilt or self._unsolved
        if not is_due and (
            self._budget.exhausted or (eta >= self._eta and checked == len(self.points))
        ):
            return
        frame = self.frame
        y = frame.coordinates(self.points.coordinates, eta / 50)
        z = Floored(y, ball_in(frame, self._radius), centered=self._centered)
        u: Floats = np.full(len(y), 1 / len(y)) if rebuilt else self.weights
        if is_due or kappa(z, u) > 1 + self._enough(eta):
            if u.all():  # the working set would be all the rows
                self.weights = solve_floored(z, u, eta, self._budget)
                self._on_round(kappa(z, self.weights), z.shape[1])
            else:
                self.weights = on_working_sets(
                    solve_floored, z, u, eta, self._budget, self._on_round
                )
            self._note(eta, kappa(z, self.weights) - 1)
            self._frame = frame.reshaped(*z.best_shape(self.weights)).measurable()
