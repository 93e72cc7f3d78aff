"""The fits of many small sets, as one table that may lie on a GPU."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.inputs import foreign
from mvee_gpu.runtime.aliases import Floats, Ints, Reals, read_only

LANE_COLUMNS = 4
"""The most that lanes take. At 5 the direct fit is as fast on the host, and a GPU thread would
spill most of its registers."""

_NUMBERS = ("noise", "gap", "rounding", "volume", "log_volume", "n_skipped")
COUNTS = ("n_points", "rounds", "iterations")


class Request(NamedTuple):
    """That of kernels/sets/fit.h."""

    eps: float
    exact_below: float
    most_steps: float
    centered: bool
    omits_missing: bool


@cache
def record_type(d: int) -> np.dtype[Any]:
    """Return the `Record` of kernels/sets/fit.h. Where lanes do not serve, it has no support."""
    most = (d + 1) * (d + 2) // 2 * (d <= LANE_COLUMNS)
    shapes = {"rank": (), "center": (d,), "transform": (d, d)}
    shapes |= dict.fromkeys(_NUMBERS + COUNTS, ())
    shapes |= {"radii": (d,), "axes": (d, d), "support": (most,), "weights": (most,)}
    return np.dtype([(name, np.float64, shape) for name, shape in shapes.items()])


def width_of(dimension: int) -> int:
    return record_type(dimension).itemsize // 8


class Records:
    """A row of float64 for each set. The gap of a set that has no fit is NaN."""

    def __init__(self, table: Any, dimension: int, gpu: Gpu | None = None) -> None:
        self.table, self.dimension, self._gpu = table, dimension, gpu
        self.type = record_type(dimension)
        self._on_host: Reals | None = None

    @staticmethod
    def blank(count: int, dimension: int, gpu: Gpu | None = None) -> "Records":
        with gpu.active() if gpu else nullcontext():
            table = (gpu.cupy if gpu else np).full((count, width_of(dimension)), np.nan)
        return Records(table, dimension, gpu)

    def __len__(self) -> int:
        return len(self.table)

    def active(self) -> AbstractContextManager[None]:
        return self._gpu.active() if self._gpu else nullcontext()

    def start(self, name: str) -> int:
        """Return the first column of a field."""
        assert self.type.fields
        return self.type.fields[name][1] // 8

    def field(self, name: str) -> Any:
        """View a field of every record, where the table lies."""
        kind = self.type[name]
        columns = self.table[:, self.start(name) :][:, : kind.itemsize // 8]
        return columns.reshape(len(self), *kind.shape)

    def on_host(self) -> Reals:
        """Return all the records, with named fields."""
        if self._on_host is None:
            self._on_host = foreign.to_host(self.table).view(self.type)[:, 0]
        return self._on_host

    def one(self, number: int) -> Any:
        """Return a copy of one record. It alone leaves the GPU."""
        if self._on_host is not None:
            return read_only(self._on_host[[number]])[0]
        return read_only(foreign.to_host(self.table[number]).copy().view(self.type))[0]

    def empty_like(self, points: Any) -> Any:
        """Return an empty array of the kind of `points`, which does not keep them alive."""
        with self.active():
            return foreign.like(points, self.table[:0, 0].copy())

    def handed_out(self, name: str, make: Callable[[Any], Any], like: Any) -> Any:
        """Return a new array that is made of a field, in the library of `like`."""
        with self.active():
            values = foreign.like(like, make(self.field(name)))
        return read_only(values) if isinstance(values, np.ndarray) else values

    def totals(self) -> list[int]:
        """Return the sums of `COUNTS` over the sets that have a fit."""
        with self.active():
            counts = self.table[:, self.start(COUNTS[0]) :][:, : len(COUNTS)]
            sums = (counts * (self.field("gap") >= 0)[:, None]).sum(axis=0)
            return list(map(int, foreign.to_host(sums)))

    def put(self, numbers: Ints, rows: Floats, table: Any = None) -> None:
        """Replace some rows of the table, or of a copy of some of its columns."""
        table, self._on_host = self.table if table is None else table, None
        if not len(numbers):
            return
        if self._gpu is None:
            table[numbers] = rows
            return
        with self.active():
            table[self._gpu.upload(numbers)] = self._gpu.upload(rows)
            self._gpu.cupy.cuda.get_current_stream().synchronize()  # waits, for other streams' sake
