"""The front end: check the input, run a strategy, and assemble the result."""

import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

from mvee_gpu.backends.blocks import ArrayCloud
from mvee_gpu.backends.cuda.cuda_cloud import CudaCloud
from mvee_gpu.backends.cuda.workspace import returns_device_memory
from mvee_gpu.backends.dispatch import open_cloud
from mvee_gpu.backends.host.host_cloud import HostCloud
from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.protocol import Cloud, Points, Remote
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.certificate import Certificate
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.inputs.door import Input, admit
from mvee_gpu.result import ConvergenceWarning, Progress, Result, Stats, Status
from mvee_gpu.runtime.aliases import Floats, Reals
from mvee_gpu.runtime.notices import warn
from mvee_gpu.runtime.threads import steady_arithmetic
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.strategies import direct
from mvee_gpu.strategies.early_stop import against_equal_weights
from mvee_gpu.strategies.options import Options
from mvee_gpu.strategies.plan import solve
from mvee_gpu.strategies.run import Run
from mvee_gpu.strategies.staged import Conclusion


def mvee(
    points: Any,
    *,
    eps: float = 1e-6,
    centered: bool = False,
    backend: str = "auto",
    device: int | None = None,
    nan_policy: str = "raise",
    strategy: str = "auto",
    solver: str = "auto",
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
        One point a row, of any real dtype, with d at most 2,000. It is never changed, and an array
        is never copied. CuPy, PyTorch, JAX and Dask arrays are used where they lie. The column
        names of a pandas, Polars or Arrow table are remembered for later queries. An h5py
        dataset, a Zarr array, a sequence of (m, d) blocks or a function that yields such blocks is
        read a block at a time. Flat input gives a flat ellipsoid.
    eps : float
        The volume will be at most 1 + eps times the least possible.
    centered : bool
        Fix the centre at the origin.
    backend : {"auto", "numpy", "cuda"}
        Where the work over all points runs. "auto" takes a GPU for arrays that are on one, and for
        host arrays whose arithmetic repays the copy. "cuda" never falls back: it raises a
        RuntimeError.
    device : int, optional
        The GPU for host data; by default CuPy's current one.
    nan_policy : {"raise", "omit"}
        Refuse rows with NaN or infinity, or skip them.
    strategy : str
        Which points to look at. "auto" reads the cloud about once. The paper's are "baseline",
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

    Examples
    --------
    >>> mvee([[-1, 1], [-1, -1], [1, -1], [2, 2]]).ellipsoid.center.round(6)
    array([0.5, 0.5])
    """
    options = Options(
        eps=eps,
        centered=centered,
        backend=backend,
        device=device,
        nan_policy=nan_policy,
        strategy=strategy,
        solver=solver,
        count=count,
        filtering=filtering,
        start=start,
        history=history,
        max_iterations=max_iterations,
        max_seconds=max_seconds,
        progress=progress,
    )
    result = fit_points(admit(points), options)
    warn_unless_converged(result)
    return result


@returns_device_memory
def fit_points(points: Input, options: Options) -> Result:
    """Fit with options that have been checked. It issues no warning."""
    return fit_cloud(_open(points, options), options, points.columns)[0]


@returns_device_memory
def fit_with_support(points: Input, options: Options) -> tuple[Result, Floats]:
    """Also return the coordinates of the support, which a stream could not cheaply give again."""
    cloud = _open(points, options)
    result, support = fit_cloud(cloud, options, points.columns)
    if support is None:
        assert isinstance(cloud, ArrayCloud)
        support = cloud.gather(result.support)
    return result, support.coordinates


def _open(points: Input, options: Options) -> Cloud:
    return open_cloud(points, Placement(options.backend, options.device), passes=options.passes)


def fit_cloud(
    cloud: Cloud, options: Options, columns: Names | None
) -> tuple[Result, Points | None]:
    """Return the result, and the support's points unless a direct fit left them in the array."""
    began = time.perf_counter()
    small = _fit_small(cloud, options, columns, began)
    if small and small.converged:
        return small, None
    run = Run(cloud, options, began)
    with closing(run), steady_arithmetic(cloud.dimension, heavy=options.strategy != "auto"):
        found = _take_over(run, small) if small else solve(run)
        stopped = found.proof.gap > options.eps and run.budget.exhausted
        if stopped and options.strategy == "auto" and isinstance(cloud, ArrayCloud):
            found = against_equal_weights(run, found)
    run.report()
    return _result(run, found, columns, small.n_skipped if small else run.skipped), found.support


def _fit_small(
    cloud: Cloud, options: Options, columns: Names | None, began: float
) -> Result | None:
    points: Reals | Remote
    if isinstance(cloud, HostCloud) and cloud.points.size <= direct.MAX_VALUES:
        points = cloud.points
    elif (
        isinstance(cloud, CudaCloud)
        and cloud.size * cloud.dimension <= direct.MAX_DEVICE_VALUES
        and cloud.is_on_device()
    ):
        points = cloud
    else:
        return None

    def report(iterations: int, rounds: int = 0, passes: float = 0) -> None:
        if options.progress:
            rows, seconds = cloud.size, time.perf_counter() - began
            options.progress(
                Progress(
                    rows_read=round(passes * rows),
                    n_rows=rows,
                    rounds=rounds,
                    iterations=iterations,
                    seconds=seconds,
                )
            )

    report(0)
    (result,) = direct.fit_directly(points, columns, None, options, report)
    if result is None or (result.n_skipped and options.nan_policy == "raise"):
        return None
    if result.converged:
        report(result.stats.iterations, result.stats.rounds, result.stats.passes)
    return result


def _take_over(run: Run, small: Result) -> Conclusion:
    """Carry on from a direct fit that ran out of budget."""
    assert isinstance(run.cloud, ArrayCloud)
    run.rows_read = run.evaluations = small.stats.evaluations
    run.budget.iterations = small.stats.iterations
    run.gaps = list(small.history or [small.gap] * small.stats.rounds)
    proof = Certificate(small.ellipsoid._frame, small.gap, small.rounding)
    return Conclusion(proof, run.cloud.gather(small.support), small.weights)


def _result(run: Run, found: Conclusion, columns: Names | None, skipped: int) -> Result:
    cloud, options, proof = run.cloud, run.options, found.proof
    rows = cloud.size
    assert rows is not None, "every block has been read"
    return Result(
        ellipsoid=Ellipsoid._of(proof.frame, columns),
        support=cloud.rows_of(found.support.ids),
        weights=found.weights,
        gap=proof.gap,
        status=_status(proof.gap, options.eps, run.budget),
        stats=Stats(
            backend=cloud.backend,
            kernels=cloud.kernels,
            passes=run.rows_read / rows,
            rounds=len(run.gaps),
            evaluations=run.evaluations,
            iterations=run.budget.iterations,
            seconds=run.budget.seconds,
        ),
        n_points=rows - skipped,
        n_skipped=skipped,
        rounding=proof.rounding,
        history=(*run.gaps[:-1], proof.gap)[: len(run.gaps)] if options.history else None,
        eps=options.eps,
        centered=bool(options.centered),
    )


def warn_unless_converged(result: Result) -> None:
    if not result.converged:
        warn(
            f"the gap is {result.gap:.3g}, above eps={result.eps:g}: {result.status.message}. "
            "The ellipsoid still holds every point.",
            ConvergenceWarning,
        )


def _status(gap: float, eps: float, budget: Budget) -> Status:
    if gap <= eps:
        return Status.CONVERGED
    if budget.out_of_iterations:
        return Status.MAX_ITERATIONS
    return Status.MAX_SECONDS if budget.exhausted else Status.PRECISION_LIMIT
