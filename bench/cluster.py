"""A fit on one and two Dask worker processes, beside `array.max().compute()`."""

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, wait

from bench.timing import header, row, side_by_side
from mvee_gpu import mvee
from mvee_gpu.runtime.array_types import Floats

_CHUNK_ROWS, _CHUNKS = 1_000_000, 100


def chunk(number: int) -> Floats:
    """Four Gaussian clusters, one after another."""
    shape = np.random.default_rng(4 * number // _CHUNKS).standard_normal((4, 3))
    normal = np.random.default_rng([1, number]).standard_normal((_CHUNK_ROWS, 3))
    return normal @ shape[:3] + 3 * shape[3]


def compare(workers: int) -> None:
    settings = {"n_workers": workers, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster):
        chunks = [dask.delayed(chunk)(number) for number in range(_CHUNKS)]
        array = da.concatenate([da.from_delayed(c, (_CHUNK_ROWS, 3), float) for c in chunks])
        array = array.persist()
        wait(array)
        result = mvee(array)
        assert result.converged
        base, ours = side_by_side(lambda: array.max().compute(), lambda: mvee(array))
        row(
            workers,
            f"{base:.2f}",
            f"{ours:.2f}",
            f"{ours / base:.1f}",
            f"{result.stats.passes:.2f}",
        )


if __name__ == "__main__":
    header("workers, 100,000,000 × 3 in memory", "`max`, s", "fit, s", "ratio", "passes")
    compare(1)
    compare(2)
