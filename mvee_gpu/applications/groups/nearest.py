"""The nearest of many groups, as a label for each row."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mvee_gpu.applications.groups.table import exact_array
from mvee_gpu.backends.queries import nearest_of
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.runtime.notices import warn


def nearest_labels(labels: list[Any], frames: Sequence[Frame], points: Array) -> Any:
    """Numbers come in the library of the points, unless a row has no label. Others are objects."""
    found, table = nearest_of(frames, points, warn_of_flats), exact_array(labels)
    if table.dtype.kind in "biuf" and found.is_complete:
        return foreign.like(points.original, foreign.take(table, found.numbers))
    return np.fromiter([*labels, None], object)[foreign.to_host(found.numbers)]


def warn_of_flats(count: int) -> None:
    warn(
        f"{count:,} row{' is' if count == 1 else 's are'} infinitely far from every group, since "
        "the fits are flat, as those of fewer rows than columns are. Fit them with min_radius "
        "(--min-radius), which gives every ellipsoid a volume"
    )
