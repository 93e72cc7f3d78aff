"""Matrix products over rows on a GPU: cuBLAS, between the kernels of kernels/cuda/wide.cu.

They only guide the solver. cuBLAS may be told to round float32 to 11 bits, or to emulate float64 in
fixed point, and cannot be asked whether it did. So no proof rests on one of its products.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.query import measure_by_map
from mvee_gpu.backends.cuda.sources import THREADS, WARP, described, value_dtype
from mvee_gpu.backends.cuda.store import Store, fits
from mvee_gpu.backends.rows import Mapped, Rows
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.array_types import Bools, Floats, Ints, Reals
from mvee_gpu.runtime.sizes import SIZES

_T = TypeVar("_T")

_PICK, _SHIFT, _WEIGH, _NARROW_OUTPUT = 1, 2, 4, 8
_ROWS_A_BLOCK = THREADS // WARP


def with_cublas(gpu: Gpu | None) -> Gpu | None:
    return gpu if gpu and gpu.has_cublas else None


def on_device(gpu: Gpu, rows: Rows) -> Rows:
    """Return rows that the GPU multiplies, unless it lacks the room for them and their images."""
    with gpu.active():
        has_room = fits(2 * 8 * len(rows) * rows.width, gpu.room())
    if isinstance(rows, CudaRows):
        return rows if has_room else Rows(rows.on_host())
    if not has_room or not len(rows):
        return rows
    store = Store(gpu, rows.on_host())
    return CudaRows(store, store.resident) if store.with_room(store.is_on_device) else rows


class CudaRows(Rows):
    """Rows of an array on the device. Its memory is that of `store`."""

    def __init__(self, store: Store, values: Any, picks: Ints | None = None) -> None:
        super().__init__(values, picks)
        self._store, self._gpu = store, store.gpu
        self._products = Products(store.gpu)
        self.quick = self._products.quick

    def on_host(self) -> Floats:
        """Only for rows of the store's own array."""
        return self._store.with_room(lambda: self._store.gather(self.picks))

    def measured(self, center: Floats, matrix: Floats, weights: Floats | None = None) -> Mapped:
        """Our own kernel gives the norms, and the host the moment of the rows that have weight."""
        d, gpu = self.width, self._gpu
        square = np.zeros((d, d))
        square[: len(matrix)] = matrix[:d, :d]

        def work() -> Floats:
            distances = self._empty((len(self),), np.float64)

            def visit(run: slice) -> None:
                rows = self._copied(run)
                distances[run] = measure_by_map(gpu, center, square, d, -1, rows, as_mask=False)

            self._summed(visit, 0)
            return np.asarray(self._fetched(distances) ** 2)

        norms = self._run(work)
        if weights is None:
            return Mapped(norms, np.zeros((0, 0)), self[:0])
        support = Rows(self[weights > 0].on_host())
        return support.mapped(center, matrix, weights[weights > 0])._replace(norms=norms)

    def finite(self) -> Bools:
        return np.asarray(self.hashes() & 1, bool)

    def equal(self, other: Rows) -> Bools:
        return Rows(self.on_host()).equal(Rows(other.on_host()))

    def hashes(self) -> Ints:
        def work() -> Any:
            hashes = self._empty((len(self),), np.int64)
            self._products.launch(
                "row_hashes", self.values, len(self), self._placed(self.picks), hashes
            )
            return self._fetched(hashes)

        return self._run(work) if len(self) else self.picks

    def _run(self, work: Callable[[], _T]) -> _T:
        return self._store.with_room(work)

    def _around(self, values: Any) -> Rows:
        return CudaRows(self._store, values)

    def _empty(self, shape: tuple[int, ...], dtype: Any) -> Any:
        return self._gpu.cupy.empty(shape, dtype)

    def _placed(self, values: Reals) -> Any:
        return self._gpu.upload(values)

    def _fetched(self, values: Any) -> Any:
        return self._gpu.fetch(values)  # waits

    def _copied(self, run: slice) -> Any:
        return self._products.take(
            self.values, value_dtype(self.values.dtype), picks=self.picks[run]
        )

    def _offsets(self, run: slice, center: Any, width: int, dtype: Any) -> Any:
        picks = self.picks[run]
        return self._products.take(self.values, dtype, picks=picks, center=center, width=width)

    def _multiplier(self, matrix: Reals, dtype: Any) -> Callable[[Any], Any]:
        placed = self._placed(np.asarray(matrix, dtype))
        return lambda x: x.dot(placed.T)

    def _halved_forms(self, symmetric: Reals) -> Callable[[Any], Any]:
        return self._multiplier(symmetric / 2, self.values.dtype)

    def _dots(self, a: Any, b: Any, out: Any) -> None:
        self._products.dots(a, b, out)

    def _gram(self, z: Any, weights: Floats) -> Any:
        return z.T.dot(self._products.take(z, z.dtype, weights=weights))

    def _summed(self, visit: Callable[[slice], Any], side: int) -> Floats:
        total, step = None, _run_rows(self._store, self.width)
        for start in range(0, len(self), step):
            part = visit(slice(start, start + step))
            total = part if total is None else total + part
        return np.zeros((side, side)) if total is None else self._fetched(total)


def _run_rows(store: Store, width: int) -> int:
    """A store shortens its chunks when memory runs out."""
    return min(store.launch_rows, max(SIZES.batch_bytes // (8 * width), 1))


def rough_scorer(store: Store, frame: Frame) -> Callable[[Any, Any], None]:
    """Return what writes rough scores of some rows to an array. The frame must have full rank."""
    products = Products(store.gpu)
    dtype = products.quick
    center, matrix = store.gpu.upload(frame.center), store.gpu.upload(frame.transform.astype(dtype))

    def score(points: Any, scores: Any) -> None:
        step = _run_rows(store, store.dimension)
        for run in (slice(start, start + step) for start in range(0, len(points), step)):
            mapped = products.take(points[run], dtype, center=center).dot(matrix.T)
            products.dots(mapped, mapped, scores[run])

    return score


class Products:
    """The launches of wide.cu."""

    def __init__(self, gpu: Gpu) -> None:
        self._gpu = gpu
        # With it, CuPy rounds the factors of a float32 product to 11 bits.
        uses_tf32 = os.environ.get("CUPY_TF32", "0") not in ("", "0")
        self.quick: type[np.floating[Any]] = np.float64 if uses_tf32 else np.float32

    def launch(self, kernel: str, values: Any, count: int, *arguments: Any) -> None:
        blocks = self._gpu.blocks_for(count, _ROWS_A_BLOCK)
        self._gpu.launch(kernel, blocks, np.int64(count), *arguments, points=values)

    def dots(self, a: Any, b: Any, out: Any) -> None:
        self.launch("row_dots", a, len(a), described(b), out)

    def take(
        self,
        values: Any,
        dtype: Any,
        *,
        picks: Ints | None = None,
        center: Any = None,
        weights: Floats | None = None,
        width: int | None = None,
    ) -> Any:
        """Return weights × (values[picks] − center), and then columns of ones up to `width`."""
        gpu, count = self._gpu, len(values if picks is None else picks)
        out = gpu.cupy.empty((count, width or values.shape[1]), dtype)
        is_narrow = out.itemsize == 4
        steps = _PICK * (picks is not None) + _SHIFT * (center is not None)
        steps += _WEIGH * (weights is not None) + _NARROW_OUTPUT * is_narrow
        doubles = gpu.cupy.empty(0, np.float64)
        arrays = (
            gpu.cupy.empty(0, np.int64) if picks is None else gpu.upload(picks),
            doubles if center is None else center,
            doubles if weights is None else gpu.upload(weights),
            *((out, doubles) if is_narrow else (gpu.cupy.empty(0, np.float32), out)),
        )
        self.launch("take_rows", values, count, np.int32(out.shape[1]), np.int32(steps), *arrays)
        return out
