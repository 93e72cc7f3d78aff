"""One ellipsoid for each set of a padded array."""

from typing import Any, Unpack

import numpy as np

from mvee_gpu.applications.batch.result import Batch
from mvee_gpu.applications.batch.stacks import Stacks, TracedStacks
from mvee_gpu.applications.groups.fit import warn_of_unconverged
from mvee_gpu.backends.sets import Sets
from mvee_gpu.inputs import foreign, tracing
from mvee_gpu.inputs.door import admit_batch
from mvee_gpu.inputs.real_arrays import check_batch
from mvee_gpu.solvers.caratheodory import MAX_SPARSE_RANK
from mvee_gpu.solvers.dual import support_limit
from mvee_gpu.strategies.engines import fit_sets
from mvee_gpu.strategies.fits import Fits
from mvee_gpu.strategies.options import FitOptions, Options
from mvee_gpu.strategies.progress import Reporter


@tracing.uncompiled
def mvee_batch(
    points: Any,
    *,
    sizes: Any = None,
    min_radius: float | None = None,
    **options: Unpack[FitOptions],
) -> Batch:
    """Fit an ellipsoid to each of many small sets, where they lie.

    Sets in up to four dimensions are solved side by side: one in each lane of the CPU's vectors, or
    in each thread or warp of a GPU. Every set gets the same proof as any fit.

    Parameters
    ----------
    points : (B, n, d) array_like
        An array of NumPy, CuPy, PyTorch, JAX or another library. One of h5py, Zarr or Dask is
        loaded. They may need gradients, or be traced by JAX.
    sizes : (B,) array_like of int, optional
        How many leading rows of each set are in use. The rest may hold anything.
    min_radius : float, optional
        Give each the least ellipsoid whose radii are all at least this, as in `mvee`.
    **options
        The options of `mvee` that apply: `eps`, `centered`, `backend`, `device`, `nan_policy`,
        `strategy`, `solver`, `count`, `filtering`, `history`, `max_iterations`, `max_seconds`,
        `progress`. Limits apply to each set. With `nan_policy="omit"`, sets may be padded with NaN.

    Returns
    -------
    Batch
        The fits as stacked arrays, in the library of `points` and on its device.

    Examples
    --------
    >>> square = [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    >>> line = [[0, 0], [6, 8], [99, 99], [99, 99]]
    >>> mvee_batch([square, line], sizes=[4, 2]).radii.round(3)
    array([[1.414, 1.414],
           [5.   , 0.   ]])
    """
    settings = Options.checked("mvee_batch", options, min_radius=min_radius)
    traced = points if tracing.is_traced(points) else None
    plain, sizes = tracing.stop(points), tracing.stop(sizes)
    if not (foreign.is_tracer(plain) or foreign.is_tracer(sizes)):
        return _fitted(plain, sizes, settings, traced)

    xp = tracing.namespace(plain if foreign.is_tracer(plain) else sizes)
    check_batch((plain := xp.asarray(plain)).shape)
    count, rows, d = plain.shape
    sizes = xp.full(count, rows) if sizes is None else xp.asarray(sizes)

    def fit(values: Any, lengths: Any) -> Fits:
        return _fitted(values, lengths, settings, None)._host

    stacks = TracedStacks(fit, plain, sizes, settings.eps, _most_support(rows, d, settings))
    return Batch._of(stacks, settings, traced)


def _fitted(points: Any, sizes: Any, options: Options, traced: Any) -> Batch:
    sets = Sets(admit_batch(points), sizes, options.backend, options.device)
    report = Reporter(options.progress, sets.rows if options.progress else None)
    fits, is_narrow = fit_sets(sets, options, report), not foreign.has_float64(points)
    batch = Batch._of(Stacks(fits, options.eps, points, is_narrow=is_narrow), options, traced)
    if len(short := batch._unconverged) and np.isnan(gaps := batch._host.gap[short]).any():
        first = short[np.isnan(gaps)][0]
        raise ValueError(f"set {first} has no points: every row holds NaN or infinity; remove it")
    report.finish()
    warn_of_unconverged(batch, short.tolist(), options)
    return batch


def _most_support(rows: int, d: int, options: Options) -> int:
    """A traced array needs its shape beforehand. Only the default solver bounds its support."""
    is_sparse = options.strategy == options.solver == "auto" and d <= MAX_SPARSE_RANK
    return min(rows, support_limit(d + 1)) if is_sparse else rows
