"""The measures of many fits, a column at a time. docs/labels.md defines them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from mvee_gpu.applications.trimmed.fit import TrimmedResult
from mvee_gpu.geometry.axes import angles
from mvee_gpu.geometry.surface import surface_areas
from mvee_gpu.result import Result
from mvee_gpu.runtime.aliases import Reals

Column: TypeAlias = tuple[str, Reals]


def shape_columns(
    fits: Mapping[Any, Result], label: str, names: Sequence[str], log_voxel: float | None
) -> list[Column]:
    """A measure that a group does not have is NaN. New columns go after the released ones."""
    results, d = list(fits.values()), max(len(names), 1)
    shapes = [fit.ellipsoid for fit in results]
    counts = np.array([(f.n_points, f.n_skipped, f.ellipsoid.rank) for f in results], np.int64)
    n_points, n_skipped, rank = counts.reshape(-1, 3).T
    centers = np.array([shape._frame.center for shape in shapes]).reshape(-1, d)
    radii = np.array([shape._principal[0] for shape in shapes]).reshape(-1, d)
    axes = np.array([shape._principal[1] for shape in shapes]).reshape(-1, d, d)
    with np.errstate(all="ignore"):
        unit_ball = d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)
        log_volume = unit_ball + np.log(radii).sum(axis=1)
        known = np.where(rank == d, log_volume, np.nan)
        columns = [
            (label, _labels(list(fits))),
            ("n_points", n_points),
            ("n_skipped", n_skipped),
            ("rank", rank),
            ("volume", np.exp(log_volume)),
            ("log_volume", known),
            ("gap", np.array([fit.gap for fit in results])),
            ("converged", np.array([fit.converged for fit in results], dtype=bool)),
            *((f"center_{name}", centers[:, j]) for j, name in enumerate(names)),
            *((f"radius_{i + 1}", radii[:, i]) for i in range(d)),
            *((f"axis_{i + 1}_{n}", axes[:, j, i]) for i in range(d) for j, n in enumerate(names)),
            ("elongation", radii[:, min(1, d - 1)] / radii[:, 0]),
            ("flatness", radii[:, -1] / radii[:, 0]),
            ("surface_area", surface_areas(radii)),
        ]
        if d == 2:
            columns.append(("angle", angles(axes[:, 0, 0], axes[:, 1, 0])))
        if log_voxel is not None:
            columns.append(("fill", n_points * np.exp(log_voxel - known)))
    if any(isinstance(fit, TrimmedResult) for fit in results):
        columns.append(("n_outliers", np.array([len(getattr(f, "outliers", ())) for f in results])))
    return columns


def _labels(labels: list[Any]) -> Reals:
    """Use a dtype of NumPy's own where it changes no label."""
    kinds = set(map(type, labels))
    if len(kinds) == 1 and kinds <= {int, float, bool, np.datetime64, np.timedelta64}:
        array = np.array(labels)
        if kinds != {int} or array.dtype.kind in "iu":
            return array
    return np.fromiter(labels, object, len(labels))
