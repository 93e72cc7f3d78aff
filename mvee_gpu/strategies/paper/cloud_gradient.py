"""A whole cloud as the `Gradient` of a first-order loop, by way of its back end's `Tracker`."""

import copy

import numpy as np

from mvee_gpu.backends.tracker import Affine, Peaks, Tracker
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import UNIT
from mvee_gpu.runtime.array_types import Floats, Ints
from mvee_gpu.solvers.dual import lift, lift_height
from mvee_gpu.solvers.gradient import Extremes
from mvee_gpu.strategies.run import Run

_CACHED_POINTS = 20_000


class CloudGradient:
    """Translates between the lifted coordinates z of `frame` and the cloud's own."""

    def __init__(self, run: Run, tracker: Tracker, frame: Frame) -> None:
        self.tracker, self.frame = tracker, frame
        self._run = run
        self._cloud = run.cloud
        self._centered = run.options.centered
        self._known: dict[int, Floats] = {}  # z by row, so that a step gathers nothing
        self._peaks: Peaks | None = None
        self._root: Floats | None = None  # of the values in the tracker, if they follow one
        # z(x) is this times x − c with a 1 after it.
        self._lifting = np.pad(frame.transform, ((0, 0 if self._centered else 1), (0, 1)))
        self._lifting[frame.rank :, -1] = lift_height(frame.rank)

    def fork(self) -> "CloudGradient":
        twin = copy.copy(self)
        twin.tracker = self.tracker.fork()
        return twin

    def point(self, row: int) -> Floats:
        if row not in self._known:
            if self._peaks is None or row != self._peaks.high_row:
                return np.asarray(self.points(np.array([row]))[0])
            self._known[row] = self._lift(self._peaks.high_point[None])[0]
        return self._known[row]

    def points(self, rows: Ints) -> Floats:
        if len(rows) > _CACHED_POINTS:
            return self._lift(self._cloud.gather(rows).coordinates)
        if len(self._known) > 2 * _CACHED_POINTS:
            self._known.clear()
        if new := [row for row in rows.tolist() if row not in self._known]:
            lifted = self._lift(self._cloud.gather(np.array(new)).coordinates)
            self._known.update(zip(new, lifted, strict=True))
        return np.array([self._known[row] for row in rows.tolist()])

    def coordinates(self, rows: Ints) -> Floats:
        """Return the rows as the cloud holds them."""
        return self._cloud.gather(rows).coordinates

    def extremes(self, direction: Floats) -> tuple[int, int]:
        self._cloud.tick(self.tracker.stored)
        return self.tracker.extremes(self.affine(direction[:, None]))

    def rebuild(self, root: Floats, support: Ints, *, filtering: bool = False) -> Extremes:
        growth = None
        if filtering and self._root is not None:
            # The square of this norm is the largest λ with M_new x = λ M_old x.
            stretch = np.linalg.norm(np.linalg.solve(self._root, root), 2)
            growth = float(stretch**2) * (1 + 8 * self.frame.noise + 1e4 * UNIT)
        peaks, evaluated = self.tracker.rebuild(self.affine(root), support, growth)
        self._root = root
        self._run.evaluations += evaluated
        self._cloud.tick(evaluated)
        return self._note(peaks)

    def update(self, v: Floats, gain: float, row: int, supported: bool) -> Extremes:
        self._root = None
        self._cloud.tick(self.tracker.stored)
        return self._note(self.tracker.update(self.affine(v[:, None]), gain, row, supported))

    def eliminate(self, below: float) -> int:
        self.tracker.eliminate(below)
        return self.tracker.live

    def affine(self, columns: Floats) -> Affine:
        """Return x ↦ z(x) @ columns, for columns (N, k)."""
        rows = columns.T.dot(self._lifting)
        return Affine(self.frame.center, rows[:, :-1], rows[:, -1])

    def _lift(self, points: Floats) -> Floats:
        return lift(self.frame, points, 1e-13, centered=self._centered)

    def _note(self, peaks: Peaks) -> Extremes:
        self._peaks = peaks
        return peaks.high_row, peaks.high, peaks.low_row, peaks.low
