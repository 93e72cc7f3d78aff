"""The input of jobs that pick rows at will, and so need them in host memory."""

from typing import Any

import numpy as np

from mvee_gpu import checks
from mvee_gpu.arrays import Bools, Reals
from mvee_gpu.backends import foreign
from mvee_gpu.backends.stream.dask import is_dask
from mvee_gpu.backends.stream.source import as_source
from mvee_gpu.options import Options


def host_points(points: Any, job: str, name: str = "points") -> Reals:
    if is_dask(points) or as_source(points):
        raise TypeError(f"{job} needs its {name} in one array in memory; load them first")
    array = checks.real_array(foreign.to_host(points), name)
    checks.check_shape(array.shape, name)
    return array


def finite_rows(points: Reals, options: Options) -> Bools | None:
    """Apply `nan_policy`. Return which rows to keep, or None for all."""
    if (finite := np.isfinite(points)).all():
        return None
    rows = np.asarray(finite.all(axis=1))
    if options.nan_policy == "raise":
        raise checks.missing_value(int(rows.argmin()))
    if not rows.any():
        raise ValueError("there are no points: every row holds NaN or infinity")
    return rows
