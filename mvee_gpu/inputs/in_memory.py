"""Points that are in memory in one piece, on the host or on a GPU."""

import math
from typing import Any, NamedTuple

from mvee_gpu.inputs import data_frames, foreign
from mvee_gpu.inputs.column_names import ColumnOrder, Names
from mvee_gpu.inputs.labels import Labels
from mvee_gpu.inputs.real_arrays import real_array
from mvee_gpu.runtime.array_types import Reals


class Array(NamedTuple):
    values: Any
    """A NumPy array of real numbers, or the caller's own array if that is on a GPU."""
    device: int | None = None
    """The GPU that holds `values`. Their dtype and shape are checked once CuPy views them."""
    columns: Names | None = None
    original: Any = None
    """What the caller passed, if answers are to be in its library."""
    exact_below: float = math.inf
    """If `values` were converted from a wider dtype, the magnitude up to which that was exact."""
    labels: "Labels | None" = None

    def on_host(self) -> Reals:
        """Return the values in NumPy, copying them only if they are on a GPU."""
        return real_array(self.values, "points")


def as_array(points: Any, name: str, order: ColumnOrder) -> Array:
    """Describe an array of any library, a data frame, or nested lists. An array is not copied."""
    if isinstance(points, Array):
        return points
    if (names := data_frames.names_of(points)) is not None:
        values = data_frames.matrix_of(points, order.positions(names), name)
        return Array(values, columns=order.names)
    view = foreign.viewed(points)
    if (device := foreign.cuda_device(view)) is not None:
        return Array(foreign.shareable(view), device, original=points)
    if order.names and (names := data_frames.names_of_row(points, order.names)):
        positions = order.positions(names)
        points = points if positions is None else points.iloc[positions]
    return Array(real_array(points, name), original=points)
