"""The launches that fit many small sets: see kernels/cuda/sets.cu."""

from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.backends.columns import Request, Table, empty_for_lanes
from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.sources import THREADS, WARP, stored_dtype
from mvee_gpu.backends.cuda.store import Store
from mvee_gpu.runtime.array_types import Ints
from mvee_gpu.runtime.sizes import SIZES

_SET_PRODUCTS, _ROW_PRODUCTS = 30_000, 100
"""About those of a set in 3-D, and of each of its rows."""

_ROWS_A_SOLVE = 1000
"""Solving a set takes about as many instructions as scanning this many of its rows."""

_LEAST_WARP_ROWS = 4 * WARP
"""With fewer rows, a warp spends longer on pooling its threads' findings than it saves."""

_WARPS_A_PROCESSOR = 8
"""The kernel's registers leave room for this many."""

_NUMBERS = ("eps", "exact_below", "most_steps", "least_radius")
_REQUEST = np.dtype([*((name, "f8") for name in _NUMBERS), ("centered", "?"), ("omits", "?")], True)
SHIFT = np.dtype(
    [
        *((name, "i8") for name in ("first", "last", "thread_rows", "warp_rows")),
        ("request", _REQUEST),
        ("team", "i4"),
        ("is_listed", "i4"),
    ],
    align=True,
)


class Runs(NamedTuple):
    """The sets of an array (B, n, d), or runs that lie end to end in one that is (n, d)."""

    points: Any
    sizes: Any
    """On the device in the first case, and on the host in the second."""
    listed: Any = None
    """If it is given, the runs are of these row numbers, which are on the device."""


def thread_rows(gpu: Gpu, count: int) -> int:
    """Return the most rows for a thread. A warp scans faster, but solves only one set at a time."""
    waves = count / (_WARPS_A_PROCESSOR * gpu.processors)
    return int(min(max(_ROWS_A_SOLVE * (waves - 1), _LEAST_WARP_ROWS), SIZES.thread_rows))


def warp_rows(count: int) -> int:
    """Return the most rows for a warp. Few sets are sooner fitted in turn, by the whole card."""
    return min(WARP * count * SIZES.lane_rows // 8, SIZES.warp_rows)


def fit(gpu: Gpu, runs: Runs, request: Request) -> tuple[Table, Ints]:
    """Return the fits, and the numbers of the sets that were declined.

    The fits of an array (B, n, d) stay on the device, and the others come to the host.
    """
    points, sizes, listed = runs
    cupy, count, d = gpu.cupy, len(sizes), points.shape[-1]
    is_padded, limits = points.ndim == 3, (thread_rows(gpu, count), warp_rows(count))
    shortest, longest = (0, points.shape[1]) if is_padded else (sizes.min(), sizes.max())
    teams = [1] * int(shortest <= limits[0]) + [WARP] * int(longest > limits[0])
    products = count * _SET_PRODUCTS + points.size // d * _ROW_PRODUCTS
    step = -(-count // -(-products // SIZES.launch_products)) if gpu.has_watchdog else count
    steps = request.most_steps if request.seconds else 0  # any other time is enough
    asked = *request[:2], steps, request.least_radius, request.centered, request.omits_missing
    kernel = "fit_sets:floored" if request.least_radius else "fit_sets"

    def work() -> tuple[Table, Ints]:
        rows = points
        if isinstance(points, np.ndarray):
            rows = gpu.upload(points.astype(stored_dtype(points.dtype), copy=False))
        if is_padded:
            starts, lengths = cupy.zeros(count, np.int64), sizes
        else:
            starts, lengths = gpu.upload(np.cumsum(sizes) - sizes), gpu.upload(sizes)
        table = empty_for_lanes(cupy, count, d)
        declined = cupy.zeros(1 + count, np.int64)
        arrays = starts if listed is None else listed, starts, lengths, *table, declined
        for team in teams:
            for first in range(0, count, step):
                last = min(first + step, count)
                shift = np.array((first, last, *limits, asked, team, listed is not None), SHIFT)
                blocks = -(-(last - first) * team // THREADS)
                gpu.launch(kernel, blocks, shift, *arrays, points=rows, width=d)
        left = int(gpu.fetch(declined, 1)[0])  # waits
        numbers = np.sort(gpu.fetch(declined[1:], left)) if left else np.empty(0, np.int64)  # waits
        return table if is_padded else Table(*map(gpu.fetch, table)), numbers  # waits

    with gpu.active(), gpu.returning_stack():
        return Store(gpu, points[0] if is_padded else points).with_room(work)
