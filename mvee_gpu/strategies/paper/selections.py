"""Line 11 of the paper's Algorithm 2: which points outside the trial ellipsoid to add.

A rule is a function from a `View` to row numbers, listed in `SELECTIONS`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mvee_gpu.backends.tracker import Affine, Tracker
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.array_types import Floats, Ints

_CHUNK = 4096
_WINDOW = 32


@dataclass(frozen=True)
class View:
    """What a rule may look at."""

    tracker: Tracker
    """Holds g, exactly wherever it is above 1."""
    ellipsoid: Frame
    """The trial ellipsoid. Its coordinates are the paper's local ones, and its rank is d."""
    gather: Callable[[Ints], Floats]
    count: int | None

    def local(self, rows: Ints) -> Iterator[tuple[Ints, Floats]]:
        """Yield rows and their local coordinates, a chunk at a time."""
        for start in range(0, len(rows), _CHUNK):
            chunk = rows[start : start + _CHUNK]
            yield chunk, self.ellipsoid.coordinates(self.gather(chunk), np.inf)


def farthest(view: View) -> Ints:
    """The C farthest points."""
    return view.tracker.farthest(view.count or view.ellipsoid.rank**2, 1.0)


def sun_freund(view: View) -> Ints:
    """From the farthest inwards, each point that leans away from the sum of those chosen."""
    outside = view.tracker.farthest(None, 1.0)
    if len(outside) < 30:
        return outside
    chosen, total = [outside[0]], next(view.local(outside[:1]))[1][0]
    for rows, y in view.local(outside[1:]):
        position = 0
        while position < len(rows):
            leaning = y[position : position + _WINDOW].dot(total) < 0
            first = int(leaning.argmax())
            if leaning[first]:
                chosen.append(rows[position + first])
                total += y[position + first]
                position += first + 1
            else:
                position += _WINDOW
    return np.array(chosen)


def dot(view: View) -> Ints:
    """From the farthest inwards, each point that leans towards fewer than d of those chosen."""
    rank = view.ellipsoid.rank
    chosen, directions = [], np.empty((0, rank))
    for rows, y in view.local(view.tracker.farthest(None, 1.0)):
        towards = (directions @ y.T >= 0).sum(axis=0, dtype=np.int32)
        while (open_ := towards < rank).any():
            rows, y, towards = rows[open_], y[open_], towards[open_]
            chosen.append(rows[0])
            directions = np.vstack([directions, y[0]])
            rows, y, towards = rows[1:], y[1:], towards[1:] + (y[1:] @ y[0] >= 0)
    return np.array(chosen, dtype=np.int64)


def orthant(view: View) -> Ints:
    """The farthest point in each orthant about the centre."""
    return _orthants(view, np.eye(len(view.ellipsoid.center)))


def orthant_local(view: View) -> Ints:
    """The same, in the ellipsoid's own coordinates (those of the Cholesky factor of Q)."""
    return _orthants(view, view.ellipsoid.transform)


SELECTIONS: dict[str, Callable[[View], Ints]] = {
    "farthest": farthest,
    "sun-freund": sun_freund,
    "orthant": orthant,
    "orthant-local": orthant_local,
    "dot": dot,
}


def _orthants(view: View, axes: Floats) -> Ints:
    return view.tracker.orthants(Affine(view.ellipsoid.center, axes, np.zeros(len(axes))), 1.0)
