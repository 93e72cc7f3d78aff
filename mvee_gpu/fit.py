"""The front end: check the options, admit the points, and hand both to `strategies.engines`."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mvee_gpu.backends.cloud import Cloud
from mvee_gpu.backends.opening import open_cloud, returns_device_memory
from mvee_gpu.backends.placement import Placement
from mvee_gpu.inputs.door import Input, admit
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import exact_below
from mvee_gpu.inputs.streams import Source
from mvee_gpu.inputs.tracing import uncompiled
from mvee_gpu.result import ConvergenceWarning, Progress, Result
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.runtime.notices import warn
from mvee_gpu.solvers import SolverName
from mvee_gpu.strategies import StrategyName, plan
from mvee_gpu.strategies.engines import Fitted, fit_cloud, fit_quickly, is_final
from mvee_gpu.strategies.options import Backend, NanPolicy, Options
from mvee_gpu.strategies.progress import Reporter


@uncompiled
def mvee(
    points: Any,
    *,
    eps: float = 1e-6,
    centered: bool = False,
    min_radius: float | None = None,
    backend: Backend = "auto",
    device: int | None = None,
    nan_policy: NanPolicy = "raise",
    strategy: StrategyName = "auto",
    solver: SolverName = "auto",
    count: int | None = None,
    filtering: bool | None = None,
    start: Result | None = None,
    history: bool = False,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Compute the minimum-volume ellipsoid that encloses `points`, with a proof.

    Parameters
    ----------
    points : (n, d) array_like
        One point a row, of any real dtype, with d at most 2,000. It is never changed. An array is
        copied whole only if it is float8, bfloat16 on the host, or on a GPU under backend="numpy".
        CuPy, PyTorch, JAX and Dask arrays are used where they lie. The column
        names of a pandas, Polars or Arrow table are remembered for later queries. An h5py
        dataset, a Zarr array, a sequence of (m, d) blocks, a function that yields such blocks, and
        the files of `open_points` are read a block at a time. So is an iterator of blocks, in one
        pass, which may leave a larger `gap`. Flat input gives a flat ellipsoid.
    eps : float
        The volume will be at most 1 + eps times the least possible.
    centered : bool
        Fix the centre at the origin.
    min_radius : float, optional
        Find the least ellipsoid whose radii are all at least this. It is never flat, so it suits
        thin objects, and tables with fewer rows than columns.
    backend : {"auto", "numpy", "cuda"}
        Where the work over all points runs. "auto" takes a GPU for arrays that are on one, and for
        host arrays whose arithmetic repays the copy. "cuda" never falls back: it raises a
        RuntimeError.
    device : int, optional
        The GPU for host data; by default CuPy's current one.
    nan_policy : {"raise", "omit"}
        Refuse rows with NaN or infinity, or skip them.
    strategy : str
        Which points to look at. "auto" takes the fewest passes. The paper's are "baseline",
        "elimination", "aggressive", "farthest", "sun-freund", "orthant", "orthant-local" and "dot".
    solver : str
        How weights are improved: "auto", "newton", "todd-yildirim", "wynn", "khachiyan",
        "kumar-yildirim" or "vertex-exchange".
    count : int, optional
        The points that "farthest" adds in a round; d² by default.
    filtering : bool, optional
        Skip points that bounds prove to be inside. By default it is on wherever it applies.
    start : Result, optional
        Resume from a fit of the same leading rows. Every point is still read, so a stale start is
        harmless. Streams and Dask arrays ignore it.
    history : bool
        Keep the gap after each round, in `Result.history`.
    max_iterations : int, optional
        Stop after this many steps of the inner solver. The default is 2,000,000, or 200,000 for
        "wynn", "khachiyan" and "kumar-yildirim".
    max_seconds : float, optional
        Stop improving after this long. Every point is still read, so the call can take longer.
    progress : callable, optional
        Called with a `Progress` up to 20 times a second, and at the end. An exception that it
        raises ends the fit.

    Returns
    -------
    Result
        Its ellipsoid holds every point and its `gap` is true, whether or not it converged.

    Warns
    -----
    ConvergenceWarning
        If a limit, or the precision of float64, leaves the gap above `eps`.

    References
    ----------
    L. Källberg and D. Andrén, "Active Set Strategies for the Computation of Minimum-Volume
    Enclosing Ellipsoids".

    Examples
    --------
    >>> mvee([[-1, 1], [-1, -1], [1, -1], [2, 2]]).ellipsoid.center.round(6)
    array([0.5, 0.5])
    """
    given = {name: each for name, each in locals().items() if each is not _DEFAULTS.get(name, each)}
    result = fit_points(admit(points), Options(**given) if given else _PLAIN)
    warn_unless_converged(result)
    return result


_DEFAULTS, _PLAIN = inspect.unwrap(mvee).__kwdefaults__, Options()


def fit_points(points: Input, options: Options) -> Result:
    """Fit with options that have been checked. It issues no warning."""
    declined = 0.0
    if isinstance(points, Array) and (engines := plan.for_small_array(points, options)):
        values, reporter = points.values, Reporter(options.progress, len(points.values))
        exact = min(points.exact_below, exact_below(values.dtype))
        result, declined = fit_quickly(engines, values, exact, options, points.columns, reporter)
        if result and is_final(result):
            return result
    return _fit_opened(points, options, declined)


@returns_device_memory
def _fit_opened(points: Input, options: Options, declined: float) -> Result:
    return fit_input(points, options, declined).result


@returns_device_memory
def fit_with_support(points: Input, options: Options) -> tuple[Result, Floats]:
    """Also return the coordinates of the support."""
    fitted = fit_input(points, options)
    return fitted.result, fitted.support()


def prepared(points: Input, options: Options) -> tuple[Input, Options]:
    """Files skip incomplete rows. Small ones are loaded, and any for a strategy of the paper."""
    if isinstance(points, Source) and points.is_read_once and options.strategy != "auto":
        return points.loaded(), options
    if not isinstance(points, Source) or not points.skips:
        return points, options
    files = points.files if points.scheduler is None else None
    if files and (files.is_small or options.strategy != "auto"):
        points = files.as_array()
    return points, replace(options, nan_policy="omit")


def opened(points: Input, options: Options) -> Cloud:
    """Call it from a function that `returns_device_memory`."""
    placement = Placement(options.backend, options.device)
    return open_cloud(points, placement, options.nan_policy, options.passes)


def fit_input(points: Input, options: Options, declined: float = 0) -> Fitted:
    """Call it from a function that `returns_device_memory`."""
    points, options = prepared(points, options)
    cloud = opened(points, options)
    cloud.begin()  # a stream of data frames then knows its columns
    return fit_cloud(cloud, options, points.columns, declined)


def warn_unless_converged(result: Result) -> None:
    if not result.converged:
        warn(
            f"the gap is {result.gap:.3g}, above eps={result.eps:g}: {result.status.message}. "
            "The ellipsoid still holds every point.",
            ConvergenceWarning,
        )
