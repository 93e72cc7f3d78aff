"""The launches that fit many small sets: see kernels/cuda/sets.cu."""

from typing import Any

import numpy as np

from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.cuda.sources import THREADS
from mvee_gpu.backends.cuda.store import Store
from mvee_gpu.backends.records import Records, Request, width_of
from mvee_gpu.runtime.aliases import Ints
from mvee_gpu.runtime.sizes import SIZES

_SET_PRODUCTS, _ROW_PRODUCTS = 30_000, 100
"""About those of a set in 3-D, and of each of its rows."""

_MOST_LAUNCHES = 4
"""A card that holds more sets than these would take is fast, and drives no display."""


def most_rows(count: int) -> int:
    """Return the most rows for a thread. Few sets are sooner fitted in turn, by the whole card."""
    return min(max(SIZES.lane_rows, count * SIZES.lane_rows // 2), SIZES.thread_rows)


def fit(gpu: Gpu, points: Any, pitch: int, sizes: Any, request: Request) -> tuple[Records, Ints]:
    """Return the fits of runs of points (n, d), and the numbers of those that were declined.

    The runs start `pitch` rows apart, and their fits stay on the device. With a pitch of 0 they lie
    end to end, their sizes are on the host, and their fits come there.
    """
    store, cupy = Store(gpu, points), gpu.cupy
    count, d = len(sizes), store.dimension
    products = count * _SET_PRODUCTS + store.size * _ROW_PRODUCTS
    step = -(-count // min(-(-products // SIZES.launch_products), _MOST_LAUNCHES))
    eps, exact_below, most_steps, centered, omits_missing = request

    def work() -> tuple[Records, Ints]:
        if isinstance(points, np.ndarray):
            rows = gpu.upload(points.astype(store.dtype, copy=False))
        else:
            rows = cupy.ascontiguousarray(points, store.dtype)
        if pitch:
            runs = cupy.arange(0, count * pitch, pitch, dtype=np.int64), sizes
        else:
            runs = gpu.upload(np.cumsum(sizes) - sizes), gpu.upload(sizes)
        table = cupy.empty((count, width_of(d)), np.float64)
        declined = cupy.zeros(1 + count, np.int64)
        for first in range(0, count, step):
            last = min(first + step, count)
            gpu.launch(
                "fit_sets",
                -(-(last - first) // THREADS),
                *(
                    rows,
                    *runs,
                    *np.array([first, last, most_rows(count) if pitch else store.size], np.int64),
                ),
                *np.array([eps, exact_below, most_steps], np.float64),
                *(np.int32(centered), np.int32(omits_missing), table, declined),
                dtype=store.dtype,
                width=d,
            )
        left = int(gpu.fetch(declined, 1)[0])  # waits
        numbers = np.sort(gpu.fetch(declined[1:], left)) if left else np.empty(0, np.int64)  # waits
        return (Records(table, d, gpu) if pitch else Records(gpu.fetch(table), d)), numbers  # waits

    return store.with_room(work)
