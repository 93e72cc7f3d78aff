"""Many small clouds in one array, and their fits: one in each vector lane, or in each GPU thread.

kernels/sets has the method. It declines the sets that are flat, tied or large, and `take` then
gives those to the solvers of single clouds.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu import compiled
from mvee_gpu.backends.cuda import sets as cuda_sets
from mvee_gpu.backends.cuda.gpu import find_gpu
from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.records import LANE_COLUMNS, Records, Request, width_of
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.real_arrays import as_rows, check_batch, checked_sizes, exact_below, real_array
from mvee_gpu.runtime.aliases import Ints
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.runtime.threads import free_threads

_ALL = np.empty(0, np.int64)
"""To the compiled kernel, an empty list of rows means them all."""

_LEAST_VALUES = 64
"""A set takes as long, and its record as much room, as if it had so many values."""


class Listing(NamedTuple):
    """The rows of each set in turn, and where each set starts among them."""

    order: Ints
    starts: Ints


class Sets:
    """With `listed` rows and their sizes, the array is (n, d). Otherwise it is (B, n, d)."""

    def __init__(
        self,
        array: Array,
        sizes: Any,
        backend: str,
        device: int | None,
        listed: Ints | None = None,
    ) -> None:
        values, self._home = Placement(backend, device).locate(array)
        asks_for_gpu = backend == "cuda" and not self._home
        self._gpu = find_gpu(device, required=True) if asks_for_gpu else self._home
        self.columns = array.columns
        self.exact_below = min(exact_below(values.dtype), array.exact_below)
        self.listing = None if listed is None else Listing(listed, np.cumsum(sizes) - sizes)
        self._sizes = sizes
        self._pitch = 0
        with self._here():
            if listed is None:
                check_batch(values.shape)
                count, self._pitch, d = values.shape
                self._sizes = checked_sizes(self._beside(sizes), values)
                values = as_rows(values.reshape(count * self._pitch, d), "points")
        self._values = values
        self.dimension: int = self._values.shape[1]

    def __len__(self) -> int:
        return len(self._sizes)

    @property
    def uses_gpu(self) -> bool:
        return self._gpu is not None

    @property
    def rows(self) -> int:
        with self._here():
            return int(self._sizes.sum())

    def solve(
        self, request: Request, tell: Callable[[Records], None]
    ) -> tuple[Records, Ints] | None:
        """Return the fits and the declined sets, unless no kernel serves. `tell` gets each run.

        The fits of a padded array stay where it lies. All others come to the host.
        """
        count, d = len(self), self.dimension
        if not count or d > LANE_COLUMNS or not (self._gpu or compiled.active() != "numpy"):
            return None
        if self._home and self.listing is None:
            found = cuda_sets.fit(self._home, self._values, self._pitch, self._sizes, request)
            tell(found[0])
            return found
        sizes = self.sizes_of(every := np.arange(count))
        most = cuda_sets.most_rows(count) if self._gpu else SIZES.lane_rows
        sizes = np.where(sizes <= most, sizes, 0)
        records = Records(np.empty((count, width_of(d))), d)
        for run in runs(every, sizes * d):
            part = slice(run[0], run[-1] + 1)
            table = records.table[part]
            if self._gpu:
                points = self._gathered(run, sizes[part])
                table[...] = cuda_sets.fit(self._gpu, points, 0, sizes[part], request)[0].table
            else:
                order, starts = (
                    self._rows_of(run, sizes[part]) if self.listing else (_ALL, run * self._pitch)
                )
                compiled.kernels.fit_sets(
                    self._values, order, starts, sizes[part], *request, free_threads(), table
                )
            tell(Records(table, d))
        return records, np.flatnonzero(np.isnan(records.field("gap")))

    def sizes_of(self, numbers: Ints) -> Ints:
        with self._here():
            return np.asarray(foreign.to_host(self._sizes[numbers]), np.int64)

    def take(self, numbers: Ints, sizes: Ints, *, to_host: bool) -> Array:
        """Return the rows of some sets in turn."""
        values = self._gathered(numbers, sizes)
        device = None if to_host or not self._home else self._home.number
        values = values if device is not None else foreign.to_host(values)
        return Array(values, device, self.columns, exact_below=self.exact_below)

    def first_missing(self) -> tuple[int, ...] | None:
        """Return the index of the first row in use that holds NaN or infinity."""
        if self._values.dtype.kind != "f":
            return None
        with self._here():
            if (finite := np.isfinite(self._values)).all():
                return None
            sound = finite.all(axis=1)
            if self.listing is None:
                spare = np.arange(self._pitch, like=sound) >= self._sizes[:, None]
                sound = sound.reshape(spare.shape) | spare
            first = np.unravel_index(int(sound.argmin()), sound.shape)
            return None if sound.all() else tuple(map(int, first))

    def blank_records(self) -> Records:
        """Return records with no fits, where the array lies."""
        return Records.blank(len(self), self.dimension, self._home)

    def _here(self) -> AbstractContextManager[None]:
        return self._home.active() if self._home else nullcontext()

    def _beside(self, sizes: Any) -> Any:
        """Return the caller's sizes where the points lie."""
        if sizes is None:
            return None
        sizes = foreign.viewed(sizes)
        if self._home and foreign.cuda_device(sizes) == self._home.number:
            return self._home.view(foreign.shareable(sizes))
        sizes = real_array(sizes, "sizes")
        return self._home.cupy.asarray(sizes) if self._home else sizes

    def _rows_of(self, numbers: Ints, sizes: Ints) -> Listing:
        """Return the first `sizes` rows of some sets."""
        starts = np.cumsum(sizes) - sizes
        firsts = self.listing.starts[numbers] if self.listing else numbers * self._pitch
        total, shifts = int(starts[-1] + sizes[-1]), firsts - starts
        if (shifts == shifts[0]).all() and self.listing:
            return Listing(self.listing.order[firsts[0] :][:total], starts)
        rows = np.arange(total) + np.repeat(shifts, sizes)
        return Listing(self.listing.order[rows] if self.listing else rows, starts)

    def _gathered(self, numbers: Ints, sizes: Ints) -> Any:
        if len(numbers) == 1 and self.listing is None:
            return self._values[numbers[0] * self._pitch :][: sizes[0]]
        rows = self._rows_of(numbers, sizes).order
        if not self._home:
            # `take` is the quicker, but would first copy any other array whole.
            is_plain = self._values.flags.c_contiguous and self._values.flags.aligned
            return self._values.take(rows, axis=0) if is_plain else self._values[rows]
        with self._home.active():
            return self._values[self._home.upload(rows)]


def runs(numbers: Ints, values: Ints) -> Iterator[Ints]:
    """Cut some sets into runs of about `SIZES.run_values` values."""
    marks = np.cumsum(np.maximum(values, _LEAST_VALUES)) // SIZES.run_values
    return iter(np.split(numbers, np.flatnonzero(np.diff(marks)) + 1) if len(numbers) else ())
