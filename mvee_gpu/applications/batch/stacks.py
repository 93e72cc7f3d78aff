"""The values of a `Batch`, in the caller's library, from fits that are known or are traced."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mvee_gpu.applications.batch.float32 import in_float32, matrix_in_float32
from mvee_gpu.backends.columns import Table, width_of
from mvee_gpu.backends.queries import along_surfaces, measure_sets
from mvee_gpu.inputs import foreign, tracing
from mvee_gpu.inputs.door import admit_batch
from mvee_gpu.inputs.real_arrays import check_queried
from mvee_gpu.runtime.array_types import read_only
from mvee_gpu.runtime.memo import cached_property
from mvee_gpu.strategies.fits import Fits, Origin

_COLUMNS: dict[str, tuple[int, type, Callable[["Stacks"], Any]]] = {
    "center": (1, float, lambda of: of.shown.center.copy()),
    "transform": (2, float, lambda of: of.shown.transform),
    "matrix": (
        2,
        float,
        lambda of: matrix_in_float32(of.shown) if of.is_narrow else of.fits.matrix,
    ),
    "radii": (1, float, lambda of: of.shown.with_axes().radii.copy()),
    "axes": (2, float, lambda of: of.shown.with_axes().axes.copy()),
    "rank": (0, int, lambda of: of.fits.rank.astype(np.int64)),
    "volume": (0, float, lambda of: np.exp(of.shown.log_volume)),
    "log_volume": (0, float, lambda of: of.shown.log_volume),
    "gap": (0, float, lambda of: of.shown.gap.copy()),
    "converged": (0, bool, lambda of: of.fits.gap <= of.eps),
}
"""For each array: its axes of length d, its dtype, and how it is made."""


class Stacks:
    """`like` is an array of the caller's library. If that `is_narrow`, it has no float64."""

    fits: Fits
    eps: float
    is_narrow: bool

    def __init__(self, fits: Fits, eps: float, like: Any, *, is_narrow: bool) -> None:
        self.fits, self.eps, self.is_narrow = fits, eps, is_narrow
        self.shape = len(fits), fits.dimension
        self._made: dict[str, Any] = {}
        with fits.beside():
            self._like = foreign.like(like, fits.gap[:0].copy())

    @cached_property
    def shown(self) -> Fits:
        """The fits that the arrays and the queries describe."""
        with self.fits.beside(), np.errstate(all="ignore"):
            return in_float32(self.fits) if self.is_narrow else self.fits

    def column(self, name: str) -> Any:
        if name not in self._made:
            with self.fits.beside(), np.errstate(over="ignore"):
                if name in _COLUMNS:
                    made = {name: _COLUMNS[name][2](self)}
                else:
                    made = dict(
                        zip(("support", "weights"), self.fits.padded_support(), strict=True)
                    )
                for each, values in made.items():
                    theirs = foreign.like(self._like, values)
                    self._made[each] = (
                        read_only(theirs) if isinstance(theirs, np.ndarray) else theirs
                    )
        return self._made[name]

    def query(self, name: str, points: Any) -> Any:
        """Answer for points (B, m, d) or (m, d), which may be traced."""
        if not foreign.is_tracer(points := tracing.stop(points)):
            return self._answer(name, points)

        def answer(mapped: Any) -> tuple[Any]:
            return (np.stack([self._answer(name, each) for each in mapped]),)

        shape, kind = _layout(name, self.shape, points)
        return tracing.outside(answer, [((1, *shape), kind)], points[None])[0][0]

    def _answer(self, name: str, points: Any) -> Any:
        array, shown = admit_batch(points), self.shown
        if name in ("contains", "distance"):
            return measure_sets(
                self._frames, self.shape[1], self._frame_of, array, as_mask=name == "contains"
            )
        with shown.beside():
            shapes = shown.with_axes().center, shown.radii, shown.axes
        return along_surfaces(
            self._frames, self._frame_of, shapes, array, normals=name == "normals"
        )

    def _frame_of(self, number: int) -> Any:
        return self.shown.result(number).ellipsoid._frame

    @cached_property
    def _frames(self) -> Any:
        with self.fits.beside():
            return self.shown.measures()


class TracedStacks:
    """The same under `jax.jit` or `vmap`. The `shown` fits travel through JAX as their bits."""

    def __init__(
        self, fit: Callable[[Any, Any], Fits], points: Any, sizes: Any, eps: float, room: int
    ) -> None:
        """Each support is padded to this `room`."""
        count, _, d = points.shape
        self.shape, self._eps, self._is_narrow = (count, d), eps, not foreign.has_float64(points)

        def fitted(*plain: Any) -> tuple[Any, ...]:
            known = Stacks(fit(*plain).with_axes(), eps, None, is_narrow=self._is_narrow)
            padded = known.fits.padded_support(room)
            return known.shown.rows.view(np.uint32), known.column("converged"), *padded

        layouts: list[tracing.Layout] = [((count, 2 * width_of(d)), np.uint32), ((count,), bool)]
        layouts += [((count, room), int), ((count, room), float)]
        self._bits, *others = tracing.outside(fitted, layouts, points, sizes)
        self._others = dict(zip(("converged", "support", "weights"), others, strict=True))

    @property
    def fits(self) -> Fits:
        raise TypeError(
            "JAX is tracing this batch, so it has no single results; use its stacked arrays and "
            "its queries, and return those from the function"
        )

    def column(self, name: str) -> Any:
        if name in self._others:
            return self._others[name]
        (count, d), (axes, kind, _) = self.shape, _COLUMNS[name]
        layout = (count, *[d] * axes), kind
        return tracing.outside(
            lambda bits: (self._known(bits).column(name),), [layout], self._bits
        )[0]

    def query(self, name: str, points: Any) -> Any:
        xp = tracing.namespace(self._bits)
        layout = _layout(name, self.shape, points := xp.asarray(points))
        points = xp.broadcast_to(points, (self.shape[0], *points.shape[-2:]))

        def answer(bits: Any, plain: Any) -> tuple[Any]:
            return (self._known(bits).query(name, plain),)

        return tracing.outside(answer, [layout], self._bits, points)[0]

    def _known(self, bits: Any) -> Stacks:
        table = Table(bits.view(np.float64), np.empty(0, np.int64), np.empty(0))
        origin = Origin("", "", "", 0.0, self._eps, centered=False, min_radius=None)
        fits = Fits.written(table, self.shape[1], origin, None)
        known = Stacks(fits, self._eps, None, is_narrow=self._is_narrow)
        known.shown = fits
        return known


def _layout(query: str, shape: tuple[int, int], points: Any) -> tracing.Layout:
    check_queried(points.shape, *shape)
    each = shape[1:] if query == "normals" else ()
    return (shape[0], points.shape[-2], *each), bool if query == "contains" else float
