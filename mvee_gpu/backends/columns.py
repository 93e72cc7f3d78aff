"""What the kernels are asked for, and the columns that they write: see kernels/sets/columns.h."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

LANE_COLUMNS = 4
"""The most that lanes take. At 5 the direct fit is as fast on the host, and a GPU thread would
spill most of its registers."""

REASONS = (
    "",
    "flat or thin",
    "tied",
    "crowded",
    "too long",
    "missing rows",
    "out of range",
    "unproved",
    "least radius",
)
"""Why an engine may decline a fit, by number."""

HEAD = (
    *("declined", "rank", "noise", "gap", "rounding", "n_points", "n_skipped"),
    *("rounds", "iterations", "passes", "evaluations", "support_at", "support_size"),
)
"""The columns with one number for each fit, which come first."""


class Request(NamedTuple):
    eps: float
    exact_below: float
    most_steps: float
    least_radius: float
    """It is 0 if there is none. The direct fit declines what would need it."""
    seconds: float
    centered: bool
    omits_missing: bool


class Table(NamedTuple):
    """The arrays of `strategies.fits.Fits`, in NumPy or in CuPy."""

    rows: Any
    support: Any
    weights: Any


def read_table(written: tuple[bytes, bytes, bytes]) -> Table:
    """View what the direct fit returns. Bytes are the quickest way from C++ to NumPy."""
    rows, support, weights = written
    return Table(np.frombuffer(rows), np.frombuffer(support, np.int64), np.frombuffer(weights))


@cache
def places(dimension: int) -> dict[str, tuple[slice, tuple[int, ...]]]:
    """Return where each column lies in a row, and its shape."""
    vector, matrix = (dimension,), (dimension, dimension)
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(HEAD, ())
    shapes |= {"center": vector, "maps": matrix, "tolerance": vector, "order": vector}
    shapes |= {"radii": vector, "axes": matrix}
    found, start = {}, 0
    for name, shape in shapes.items():
        stop = start + dimension ** len(shape)
        found[name], start = (slice(start, stop), shape), stop
    return found


def width_of(dimension: int) -> int:
    return len(HEAD) + 2 * dimension * (dimension + 2)


def lane_support(dimension: int) -> int:
    """Return the places that lanes keep for each set's support."""
    return (dimension + 1) * (dimension + 2) // 2


def empty_for_lanes(library: Any, count: int, dimension: int) -> Table:
    room = count * lane_support(dimension)
    rows = library.empty((count, width_of(dimension)), "f8")
    return Table(rows, library.empty(room, "i8"), library.empty(room, "f8"))
