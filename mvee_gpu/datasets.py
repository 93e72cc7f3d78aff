"""Seeded point clouds for trying and comparing methods."""

from __future__ import annotations

import numpy as np

from mvee_gpu.inputs import checks
from mvee_gpu.runtime.array_types import Floats

__all__ = ["clusters"]

_CHUNK_VALUES = 1 << 20


def clusters(n: int, d: int, *, seed: int = 0, n_clusters: int | None = None) -> Floats:
    """Generate Gaussian clusters like those of Källberg and Andrén's experiments.

    Each cluster is `standard_normal((size, d)) @ A + 3 b`, where A and b are standard normal too.
    The clusters have equal sizes and follow one another in the rows.

    Parameters
    ----------
    n, d : int
        The shape of the result.
    seed : int
        The same seed gives the same points, up to the rounding of the matrix product.
    n_clusters : int, optional
        By default the seed decides, from one to four.

    Returns
    -------
    (n, d) ndarray

    Examples
    --------
    >>> clusters(1000, 3).shape
    (1000, 3)
    """
    n, d = checks.check_count(n, "n", 1), checks.check_count(d, "d", 1)
    random = np.random.default_rng(seed)
    drawn = int(random.integers(1, 5))
    count = drawn if n_clusters is None else checks.check_count(n_clusters, "n_clusters", 1)
    shapes = [(random.standard_normal((d, d)), 3 * random.standard_normal(d)) for _ in range(count)]
    points = np.empty((n, d))
    step = max(1, _CHUNK_VALUES // d)
    for cluster, (stretch, shift) in zip(np.array_split(points, count), shapes, strict=True):
        for start in range(0, len(cluster), step):
            chunk = cluster[start : start + step]
            np.matmul(random.standard_normal(chunk.shape), stretch, out=chunk)
            chunk += shift
    return points
