"""Many small clouds in one array, and their fits: one in each vector lane, GPU thread or warp.

kernels/sets has the method. It declines the sets that are flat, tied or large, and `take` then
gives those to the solvers of single clouds.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu import compiled
from mvee_gpu.backends.cuda import labels as cuda_labels
from mvee_gpu.backends.cuda import sets as cuda_sets
from mvee_gpu.backends.cuda.gpu import Gpu, find_gpu
from mvee_gpu.backends.cuda.sets import Runs
from mvee_gpu.backends.placement import Placement
from mvee_gpu.backends.records import LANE_COLUMNS, Records, Request, width_of
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import grouped
from mvee_gpu.inputs.real_arrays import (
    check_batch,
    check_shape,
    checked_sizes,
    exact_below,
    real_array,
)
from mvee_gpu.runtime.aliases import Ints
from mvee_gpu.runtime.sizes import SIZES
from mvee_gpu.runtime.threads import free_threads

_ALL = np.empty(0, np.int64)
"""To the compiled kernel, an empty list of rows means them all."""

_LEAST_VALUES = 64
"""A set takes as long, and its record as much room, as if it had so many values."""

_DEVICE_BYTES = 16
"""The most that a value takes on the device, with its share of a record."""


class Listing(NamedTuple):
    """The rows of each set in turn, where the points lie, and where each set starts among them."""

    order: Any
    starts: Ints


class Sets:
    """With `listed` rows and their sizes, the array is (n, d). Otherwise it is (B, n, d)."""

    def __init__(
        self, array: Array, sizes: Any, backend: str, device: int | None, listed: Any = None
    ) -> None:
        self._values, self._home = Placement(backend, device).locate(array)
        asks_for_gpu = backend == "cuda" and not self._home
        self._gpu = find_gpu(device, required=True) if asks_for_gpu else self._home
        self.columns = array.columns
        self.exact_below = min(exact_below(self._values.dtype), array.exact_below)
        self.listing = None if listed is None else Listing(listed, np.cumsum(sizes) - sizes)
        self._sizes = sizes
        if listed is None:
            check_batch(self._values.shape)
            check_shape(self._values.shape[1:])
            with self._here():
                self._sizes = checked_sizes(self._beside(sizes), self._values)
        self.dimension: int = self._values.shape[-1]

    @staticmethod
    def by_label(array: Array, backend: str, device: int | None) -> "tuple[Sets, list[Any], Any]":
        """Return a set for each label of some points, the labels, and each row's code."""
        assert array.labels is not None
        values, gpu = Placement(backend, device).locate(array)
        if gpu:
            with gpu.active():
                names, codes = cuda_labels.coded(gpu, array.labels, len(values))
                order, sizes = cuda_labels.grouped(gpu, codes, len(names))
        else:
            names, codes = array.labels.coded(len(values))
            order, sizes = grouped(codes, len(names))
        located = array._replace(values=values, device=gpu.number if gpu else None)
        return Sets(located, sizes, backend, device, order), names, codes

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

        The fits of a padded array stay where it lies. All others come to the host. The support of
        a listed set has the array's row numbers.
        """
        count, d = len(self), self.dimension
        if not count or d > LANE_COLUMNS or not (self._gpu or compiled.active() != "numpy"):
            return None
        if self._home:
            listed = self.listing.order if self.listing else None
            found = cuda_sets.fit(self._home, Runs(self._values, self._sizes, listed), request)
            tell(found[0])
            return found
        most = cuda_sets.warp_rows(count) if self._gpu else SIZES.lane_rows
        sizes = np.where(self._sizes <= most, self._sizes, 0)
        records = Records(np.empty((count, width_of(d))), d)
        rows = self._values.reshape(-1, d)
        for run in runs(np.arange(count), sizes * d, self._run_values()):
            part = slice(run[0], run[-1] + 1)
            fits = Records(records.table[part], d)
            if self._gpu:
                self._solve_uploaded(self._gpu, run, sizes[part], request, fits)
            else:
                order, starts = (
                    self._rows_of(run, sizes[part])
                    if self.listing
                    else (_ALL, run * self._values.shape[1])
                )
                compiled.kernels.fit_sets(
                    rows, order, starts, sizes[part], *request, free_threads(), fits.table
                )
            tell(fits)
        return records, np.flatnonzero(np.isnan(records.field("gap")))

    def _run_values(self) -> int:
        """A launch is as large as the device's memory allows, and its copy on the host."""
        if not self._gpu:
            return SIZES.run_values
        with self._gpu.active():
            room = int(SIZES.upload_share * self._gpu.room()) // _DEVICE_BYTES
        return max(min(room, SIZES.uploaded_set_values), 1)

    def _solve_uploaded(
        self, gpu: Gpu, numbers: Ints, sizes: Ints, request: Request, out: Records
    ) -> None:
        uploaded = Runs(self._gathered(numbers, sizes), sizes)
        out.table[...] = cuda_sets.fit(gpu, uploaded, request)[0].table
        if self.listing:
            places = out.field("support").astype(np.int64) + self.listing.starts[numbers, None]
            out.field("support")[...] = self.listing.order.take(places, mode="clip")

    def listing_of(self, numbers: Ints) -> Listing | None:
        """Return a listing on the host that has at least the rows of some sets."""
        if not (self.listing and self._home):
            return self.listing
        order, starts = self._rows_of(numbers, self._sizes[numbers])
        every = np.zeros(len(self), np.int64)
        every[numbers] = starts
        return Listing(foreign.to_host(order), every)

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
        if self._values.dtype.kind in "biu":
            return None
        with self._here():
            if (finite := np.isfinite(foreign.widened(self._values))).all():
                return None
            sound = finite.all(axis=-1)
            if self.listing is None:
                sound |= np.arange(sound.shape[1], like=sound) >= self._sizes[:, None]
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
        """Return the first `sizes` rows of some sets. In a padded array, those of each from 0."""
        starts = np.cumsum(sizes) - sizes
        shifts = (self.listing.starts[numbers] if self.listing else 0) - starts
        total = int(starts[-1] + sizes[-1])
        if self.listing and (shifts == shifts[0]).all():
            return Listing(self.listing.order[shifts[0] :][:total], starts)
        with self._here():
            rows = self._placed(np.arange(total) + np.repeat(shifts, sizes))
            return Listing(self.listing.order[rows] if self.listing else rows, starts)

    def _placed(self, values: Ints) -> Any:
        return self._home.upload(values) if self._home else values

    def _gathered(self, numbers: Ints, sizes: Ints) -> Any:
        if len(numbers) == 1 and self.listing is None:
            return self._values[int(numbers[0]), : sizes[0]]
        rows, values = self._rows_of(numbers, sizes).order, self._values
        with self._here():
            if self.listing is None:
                if not values.flags.c_contiguous:
                    return values[self._placed(np.repeat(numbers, sizes)), rows]
                rows += self._placed(np.repeat(numbers * values.shape[1], sizes))
                values = values.reshape(-1, self.dimension)
            # `take` is the quicker, but would first copy any other array whole.
            is_plain = values.flags.c_contiguous and (self._home or values.flags.aligned)
            return values.take(rows, axis=0) if is_plain else values[rows]


def runs(numbers: Ints, values: Ints, most: int) -> Iterator[Ints]:
    """Cut some sets into runs of about `most` values."""
    marks = np.cumsum(np.maximum(values, _LEAST_VALUES)) // most
    return iter(np.split(numbers, np.flatnonzero(np.diff(marks)) + 1) if len(numbers) else ())
