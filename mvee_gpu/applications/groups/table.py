"""The measures of many fits, a column at a time. docs/labels.md defines them."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from mvee_gpu.geometry.axes import angles
from mvee_gpu.geometry.surface import surface_areas
from mvee_gpu.runtime.array_types import Reals
from mvee_gpu.strategies.fits import Fits

Column: TypeAlias = tuple[str, Reals]


def label_columns(labels: list[Any], titles: Sequence[str]) -> list[Column]:
    """With several titles, each label is a tuple. Any other label goes in the first column."""
    if len(titles) == 1:
        return [(titles[0], exact_array(labels))]
    rest = (None,) * (len(titles) - 1)
    rows = [
        each if isinstance(each, tuple) and len(each) == len(titles) else (each, *rest)
        for each in labels
    ]
    return [(title, exact_array([row[at] for row in rows])) for at, title in enumerate(titles)]


def shape_columns(fits: Fits, names: Sequence[str], log_voxel: float | None) -> list[Column]:
    """A measure that a group does not have is NaN. New columns go after the released ones."""
    n_points, n_skipped, rank = (
        each.astype(np.int64) for each in (fits.n_points, fits.n_skipped, fits.rank)
    )
    centers, radii, axes, d = (
        fits.center.copy(),
        fits.radii.copy(),
        fits.axes.copy(),
        fits.dimension,
    )
    with np.errstate(all="ignore"):
        log_volume = fits.log_volume
        known = np.where(rank == d, log_volume, np.nan)
        columns: list[Column] = [
            ("n_points", n_points),
            ("n_skipped", n_skipped),
            ("rank", rank),
            ("volume", np.exp(log_volume)),
            ("log_volume", known),
            ("gap", fits.gap.copy()),
            ("converged", fits.converged),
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
    return columns


def exact_array(labels: list[Any]) -> Reals:
    """Use a dtype of NumPy's own where it changes no label."""
    kinds = set(map(type, labels))
    if len(kinds) == 1 and kinds <= {int, float, bool, np.datetime64, np.timedelta64}:
        array = np.array(labels)
        if kinds != {int} or array.dtype.kind in "iu":
            return array
    return np.fromiter(labels, object, len(labels))
