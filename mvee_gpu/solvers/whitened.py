"""The dual problem of a wide cloud, with its gradient in float32. Notation is in `dual`.

An *anchor* maps the rows, in float64, to a frame where the weights w₀ of that moment have
Σ w₀ z zᵀ = I + E₀, with E₀ small. It keeps |z|² in float64, and z in float32. For other weights,

    E = E₀ + Σ (w − w₀) z zᵀ,    g = |z|² − zᵀ (I + E)⁻¹ E z.

Both products are in float32, but their errors are in proportion to w − w₀. So g is good to about
1e-7 of the way that the weights have come, and a new anchor is due only when that matters. The
first anchor is itself in float32, if the frame allows.
"""

import copy
import math

import numpy as np
import scipy

from mvee_gpu.backends.rows import Rows
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.array_types import Floats, Ints

_ROUNDINGS = 4
"""The measured errors of g, in roundings of the way that the weights have come, are below this."""

_ERROR_SHARE = 0.1
"""Of η, or of the excess while that is larger, which the error of g may reach."""

_SMALL_CHANGE = 1e-3
"""A change of the objective below this is too fine for a float32 determinant."""

_MOST_ANCHORS = 12
"""A fit takes two or three. More would not help, since float64 is then the limit."""


class _Path:
    """The latest weights on all the rows, and what follows from them."""

    def __init__(self, rows: Rows, frame: Frame, w: Floats, eta: float, *, centered: bool) -> None:
        self.rows, self.frame, self.w, self.eta = rows, frame, w, eta
        self.size, self._centered = frame.rank + (not centered), centered
        self.value, self._anchors = 0.0, 0
        self._rounding = _ROUNDINGS * float(np.finfo(rows.quick).eps) / 2
        self._anchor(rough=frame.is_rough_enough)

    def _anchor(self, *, rough: bool = False) -> None:
        self._anchors += 1
        self._z = self.rows  # which frees the old ones
        place = self.frame.center, self._map()
        self._norms, moment, self._z = self.rows.mapped(*place, self.w, keep=True, rough=rough)
        moment = np.asarray(moment, np.float64)
        self._scale = float(moment.diagonal().max())
        moment.flat[:: self.size + 1] -= 1
        if not self._settle(moment):
            raise np.linalg.LinAlgError("the weighted points do not span the space")
        self._way, self._blur = 0.0, self.frame.rough_error * rough

    def _map(self) -> Floats:
        """Return the map of x − c and a constant to z. For the frame's own weights, g = |z|²."""
        rank, dimension = self.frame.transform.shape
        if self._centered:
            return self.frame.transform
        lifted = np.zeros((self.size, dimension + 1))
        np.multiply(self.frame.transform, math.sqrt(rank / self.size), out=lifted[:-1, :-1])
        lifted[-1, -1] = 1 / math.sqrt(self.size)
        return lifted

    def _settle(self, change: Floats) -> bool:
        """Take E, and find (I + E)⁻¹ E; unless I + E is not definite."""
        quick = change.astype(self.rows.quick)
        moment = quick.copy()
        moment.flat[:: self.size + 1] += 1
        solve = scipy.linalg.lapack.sposv if quick.itemsize == 4 else scipy.linalg.lapack.dposv
        root, shrink, failed = solve(moment.T, quick.T, overwrite_a=True, overwrite_b=True)
        log_det = 2 * float(np.log(root.diagonal(), dtype=np.float64).sum())
        if failed or not math.isfinite(log_det):
            return False
        self._change, self._shrink, self._log_det = change, shrink.T, log_det
        self._stretch = 1 - float(shrink.diagonal().min())
        self._spread = float(np.linalg.norm(shrink))
        self._g = np.full(len(self.w), np.nan)
        return True

    def move(self, picks: Ints, weights: Floats) -> Floats | None:
        """Go to weights on some rows. Return their g, or None if they do not span the space."""
        w = np.zeros(len(self.w))
        w[picks] = weights
        step = w - self.w
        if abs(step).max() > 8 * np.spacing(w.max()):
            before, log_det = self._g, self._log_det
            if not self._settle(self._change + self._z.moment(step)):
                return None
            self.w, self._way = w, self._way + float(np.linalg.norm(step))
            gain = self._log_det - log_det
            if abs(gain) < _SMALL_CHANGE:  # the trapezoid rule is then the more precise
                slopes = (before[picks] + self._measured(picks)) / 2 - 1
                gain = float(step[picks] @ np.nan_to_num(slopes))
            self.value += gain
        excess = float(self._measured(picks).max()) - 1
        error = self._rounding * (self._way + self._scale * self._spread) / math.sqrt(self.size)
        error = self._stretch * (error + self._blur)
        if (
            error > _ERROR_SHARE * max(self.eta, min(excess, 1) / 10)
            and self._anchors < _MOST_ANCHORS
        ):
            self.frame = self.ellipsoid()
            self._anchor()
        return self._measured(picks)

    def _measured(self, picks: Ints) -> Floats:
        if len(unknown := picks[np.isnan(self._g[picks])]):
            is_round = self._spread <= _ERROR_SHARE * self.eta
            shrunk = 0 if is_round else self._z[unknown].forms(self._shrink)
            self._g[unknown] = self._norms[unknown] - shrunk
        return self._g[picks]

    def ellipsoid(self) -> Frame:
        rank, moment = self.frame.rank, self._change + np.eye(self.size)
        mean = np.zeros(rank)
        if not self._centered:
            moment /= moment[-1, -1]
            mean, moment = moment[-1, :-1], moment[:-1, :-1]
            moment -= np.outer(mean, mean)
        return self.frame.reshaped(mean / math.sqrt(rank), moment).measurable()


class Whitened:
    """Stands in for Z, or for some of its rows, in the solvers that need only `dual.evaluate`."""

    def __init__(self, rows: Rows, frame: Frame, u: Floats, eta: float, *, centered: bool) -> None:
        size = frame.rank + (not centered)
        self._path = _Path(rows, frame, size * u, eta, centered=centered)
        self._picks = np.arange(len(rows))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self._picks), self._path.size

    def __len__(self) -> int:
        return len(self._picks)

    def __getitem__(self, rows: Ints) -> "Whitened":
        part = copy.copy(self)
        part._picks = self._picks[rows]
        return part

    def evaluate(self, w: Floats) -> tuple[float, Floats]:
        """As `dual.evaluate`, but for a constant in the objective."""
        g = self._path.move(self._picks, w)
        return (-math.inf, np.full(len(w), np.inf)) if g is None else (self._path.value, g)

    def ellipsoid(self) -> Frame:
        """Return that of the weights that were last evaluated."""
        return self._path.ellipsoid()

    def in_float64(self) -> Floats:
        """Return Z on the host, for the solvers that need more than gradients."""
        path = self._path
        z = np.full(self.shape, 1 / math.sqrt(path.frame.rank))
        path.frame.coordinates(
            path.rows[self._picks].on_host(), path.eta / 50, z[:, : path.frame.rank]
        )
        return z
