"""Some rows of an array, left where they lie, and the matrix products over them.

These are the O(m d²) steps of a wide fit. Each takes small matrices from the host and gives small
answers back. They are written once, over a few hooks, which backends/cuda/rows.py replaces.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import scipy
from numpy.typing import NDArray

from mvee_gpu.geometry.distinct import hashes_of
from mvee_gpu.runtime.array_types import Bools, Floats, Ints, Reals
from mvee_gpu.runtime.threads import share_out
from mvee_gpu.runtime.triangular import times_lower

_T = TypeVar("_T")
_Scalar = TypeVar("_Scalar", bound=np.generic)

_CACHED_VALUES = 1 << 15
"""Work that is done value by value takes so many at a time."""

_RUN_ROWS = 1024
"""Fewer would not repay BLAS's packing of the small matrix, and more would leave the cache."""

_MOST_PARTS = 16
"""A sum has at most so many parts, so that the threads do not change its rounding."""

_PARTS_VALUES = 1 << 24
"""The room for the parts of a sum of matrices."""


class Mapped(NamedTuple):
    """What is known of the rows z = A (x − c)."""

    norms: Floats
    """|z|²."""
    moment: Floats
    """Σ w z zᵀ, if there were weights."""
    rows: "Rows"
    """The z themselves, if they were kept."""


class Rows:
    """The rows `picks` of an (n, d) array of any real dtype, or all of them."""

    quick: type[np.floating[Any]] = np.float32
    """The type for products that need not be precise."""

    def __init__(self, values: Any, picks: Ints | None = None) -> None:
        self.values = values
        self.picks = np.arange(len(values)) if picks is None else picks
        self.width: int = values.shape[1]

    def __len__(self) -> int:
        return len(self.picks)

    def __getitem__(self, rows: Ints | Bools | slice) -> Self:
        return self.at(self.picks[rows])

    def joined(self, others: "Sequence[Rows]") -> Self:
        """Append more rows of the same array."""
        return self.at(np.concatenate([self.picks, *(each.picks for each in others)]))

    def at(self, picks: Ints) -> Self:
        """Return other rows of the same array."""
        other = copy.copy(self)
        other.picks = picks
        return other

    def on_host(self) -> Floats:
        return np.asarray(self._taken(slice(None)), np.float64)

    def mapped(
        self,
        center: Floats,
        matrix: Floats | None,
        weights: Floats | None = None,
        *,
        keep: bool = False,
        rough: bool = False,
    ) -> Mapped:
        """Apply a map (k, d) in float64, unless `rough`. One more column would meet a constant 1.

        With no map, z is x − c and the constant.
        """
        outputs, inputs = (self.width + 1,) * 2 if matrix is None else matrix.shape
        dtype = self.quick if rough else np.float64

        def work() -> Mapped:
            norms, origin = self._empty((len(self),), np.float64), self._placed(center)
            kept = self._empty((len(self) * keep, outputs), self.quick)
            times = None if matrix is None else self._multiplier(matrix, dtype)

            def visit(run: slice) -> Any:
                z = self._offsets(run, origin, inputs, dtype)
                z = times(z) if times else z
                self._dots(z, z, norms[run])
                if keep:
                    kept[run] = z
                return None if weights is None else self._gram(z, weights[run])

            moment = self._summed(visit, 0 if weights is None else outputs)
            return Mapped(self._fetched(norms), moment, self._around(kept))

        return self._run(work)

    def measured(self, center: Floats, matrix: Floats, weights: Floats | None = None) -> Mapped:
        """Return `mapped` in IEEE's own float64, on any device. Proofs rest on this alone."""
        return self.mapped(center, matrix, weights)

    def moment(self, weights: Floats) -> Floats:
        """Return Σ w x xᵀ, in the precision of the array. Weights may be negative."""
        used = np.flatnonzero(weights)
        used = used[np.argsort(weights[used] > 0, kind="stable")]  # so most runs have one sign
        rows, weights = self[used], weights[used]

        def visit(run: slice) -> Any:
            return rows._gram(rows._copied(run), weights[run])

        return self._run(lambda: rows._summed(visit, self.width))

    def forms(self, symmetric: Reals) -> Floats:
        """Return xᵀ S x, in the precision of the array."""

        def work() -> Floats:
            halves = self._empty((len(self),), np.float64)
            times = self._halved_forms(symmetric)

            def visit(run: slice) -> None:
                x = self._copied(run)
                self._dots(times(x), x, halves[run])

            self._summed(visit, 0)
            return np.asarray(2 * self._fetched(halves))

        return self._run(work)

    def finite(self) -> Bools:
        """Tell which rows hold neither NaN nor infinity."""
        return self._row_by_row(lambda run: np.isfinite(self._taken(run)).all(axis=1), np.bool_)

    def equal(self, other: "Rows") -> Bools:
        """Compare each row with the same one of as many others."""
        return self._row_by_row(
            lambda run: (self._taken(run) == other._taken(run)).all(axis=1), np.bool_
        )

    def hashes(self) -> Ints:
        return self._row_by_row(lambda run: hashes_of(self._taken(run)), np.int64)

    def _row_by_row(self, answer: Callable[[slice], Any], dtype: type[_Scalar]) -> NDArray[_Scalar]:
        answers = np.empty(len(self), dtype)
        for start in range(0, len(self), step := max(_CACHED_VALUES // self.width, 1)):
            answers[start : start + step] = answer(slice(start, start + step))
        return answers

    # The hooks. An array in them lies where the rows do.

    def _run(self, work: Callable[[], _T]) -> _T:
        return work()

    def _around(self, values: Any) -> "Rows":
        return Rows(values)

    def _empty(self, shape: tuple[int, ...], dtype: Any) -> Any:
        return np.empty(shape, dtype)

    def _placed(self, values: Reals) -> Any:
        return values

    def _fetched(self, values: Any) -> Any:
        return values

    def _taken(self, run: slice) -> Any:
        # `take` is several times faster than indexing, but copies an array that is not in C order.
        values, picks = self.values, self.picks[run]
        is_plain = values.flags.c_contiguous and values.flags.aligned
        return np.asarray(values.take(picks, axis=0) if is_plain else values[picks])

    def _copied(self, run: slice) -> Any:
        """Return a run of rows in a new row-major array, of their own type."""
        return np.ascontiguousarray(self._taken(run))

    def _offsets(self, run: slice, center: Any, width: int, dtype: Any) -> Any:
        """Return x − c, taken in float64, and then columns of ones up to `width`."""
        x = self._taken(run)
        offsets = np.empty((len(x), width), dtype)
        np.subtract(x, center, out=offsets[:, : self.width], dtype=np.float64)
        offsets[:, self.width :] = 1
        return offsets

    def _multiplier(self, matrix: Reals, dtype: Any) -> Callable[[Any], Any]:
        """Return the function x → x Aᵀ, which may overwrite x."""
        return multiplier(matrix, dtype)

    def _halved_forms(self, symmetric: Reals) -> Callable[[Any], Any]:
        """Return a function f with x·f(x) = xᵀ S x / 2. A triangle takes half the work."""
        lower = np.tril(symmetric)
        lower.flat[:: self.width + 1] /= 2
        return lambda x: times_lower(x.copy(), lower)

    def _dots(self, a: Any, b: Any, out: Any) -> None:
        out[...] = np.vecdot(a, b)

    def _gram(self, z: Any, weights: Floats) -> Any:
        """Return Σ w z zᵀ. It may overwrite z."""
        total = None
        for sign in (1, -1):
            if (count := np.count_nonzero(own := sign * weights > 0)) or (
                sign < 0 and total is None
            ):
                rooted = z if count == len(z) else z[own]
                rooted *= np.sqrt(sign * weights[own]).astype(z.dtype)[:, None]
                gram = rooted.T @ rooted
                gram = gram if sign > 0 else np.negative(gram, out=gram)
                total = gram if total is None else total + gram
        return total

    def _summed(self, visit: Callable[[slice], Any], side: int) -> Floats:
        """Visit each run of rows. Return the sum of the square matrices, if any, that they give."""
        runs = [slice(at, at + _RUN_ROWS) for at in range(0, len(self), _RUN_ROWS)]
        count = min(len(runs), _MOST_PARTS, max(_PARTS_VALUES // side**2, 2)) if side else len(runs)
        parts: list[Any] = [None] * count

        def work(tasks: Iterator[int]) -> None:
            for task in tasks:
                for run in runs[task::count]:
                    part = visit(run)
                    parts[task] = (
                        part if parts[task] is None else np.add(part, parts[task], out=part)
                    )

        share_out(count, work, dimension=self.width, grain=1)
        for part in parts[1:] if side else ():
            parts[0] += part
        return np.asarray(parts[0], np.float64) if side and parts else np.zeros((side, side))


def multiplier(matrix: Reals, dtype: Any) -> Callable[[Reals], Reals]:
    """Return the function x → x Aᵀ for row-major x, which it may overwrite."""
    matrix = np.ascontiguousarray(matrix, dtype)
    if len(matrix) == matrix.shape[1] and scipy.linalg.bandwidth(matrix)[1] == 0:
        return lambda x: times_lower(x, matrix)
    return lambda x: x @ matrix.T
