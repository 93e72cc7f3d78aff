"""The nearest of many groups, as a label for each row."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mvee_gpu.applications.groups.table import exact_array
from mvee_gpu.backends.queries import Nearest, nearest_of
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.runtime.notices import warn


def nearest_labels(labels: list[Any], frames: Sequence[Frame], points: Array) -> Any:
    """Numbers come in the library of the points, unless a row has no label. Others are objects."""
    found, table = nearest_of(frames, points, warn_of_flats), exact_array(labels)
    refuse_if_unfair(labels, frames, found)
    if table.dtype.kind in "biuf" and found.is_complete:
        return foreign.like(points.original, foreign.take(table, found.numbers))
    return np.fromiter([*labels, None], object)[foreign.to_host(found.numbers)]


def refuse_if_unfair(labels: list[Any], frames: Sequence[Frame], found: Nearest) -> None:
    """A flat fit is infinitely far from new rows, so a fuller one would win those beside it."""
    ranks = np.array([len(frame.hull.free) for frame in frames])
    if ranks.min() == ranks.max():
        return
    numbers, distances = map(foreign.to_host, found[:2])
    winners = np.where(numbers < 0, 0, ranks[numbers])
    if ((winners > ranks.min()) & ((winners == len(frames[0].center)) | (distances > 1))).any():
        raise ValueError(
            f"the fit of {labels[ranks.argmin()]!r} is flat, so it is never the nearest beside "
            "fuller ones. Fit the groups with min_radius (--min-radius), which gives each a volume"
        )


def warn_of_flats(count: int) -> None:
    warn(
        f"{count:,} row{' is' if count == 1 else 's are'} infinitely far from every group, since "
        "the fits are flat, as those of fewer rows than columns are. Fit them with min_radius "
        "(--min-radius), which gives every ellipsoid a volume"
    )
