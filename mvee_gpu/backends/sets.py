"""Many small clouds in one array, and their fits: one in each vector lane, GPU thread or warp.

kernels/sets has the method. `on_host` and `cloud` give the sets that it declines to other engines.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu import compiled
from mvee_gpu.backends.cloud import ArrayCloud, Cloud
from mvee_gpu.backends.columns import HEAD, Request, Table, empty_for_lanes, lane_support
from mvee_gpu.backends.cuda import labels as cuda_labels
from mvee_gpu.backends.cuda import sets as cuda_sets
from mvee_gpu.backends.cuda.gpu import find_gpu
from mvee_gpu.backends.cuda.sets import Runs
from mvee_gpu.backends.placement import Placement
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
from mvee_gpu.runtime.array_types import Ints, Reals, read_only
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
        self._placement = Placement(backend, device)
        self._values, self._home = self._placement.locate(array)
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

    @property
    def has_table_on_gpu(self) -> bool:
        """The fits of a padded array stay where it lies. All others come to the host."""
        return self._home is not None and self.listing is None

    def as_table(self, values: Reals) -> Any:
        """Return a host array where the table of fits lies."""
        with self._here():
            return self._placed(values) if self.has_table_on_gpu else values

    def solve(self, request: Request, tell: Callable[[Table], None]) -> tuple[Table, Ints]:
        """Fit in lanes. Return the table, and the sets that were declined. `tell` gets each run.

        The support of a listed set has the array's row numbers.
        """
        count, d = len(self), self.dimension
        if self._home:
            listed = self.listing.order if self.listing else None
            found = cuda_sets.fit(self._home, Runs(self._values, self._sizes, listed), request)
            tell(found[0])
            return found
        most = cuda_sets.warp_rows(count) if self._gpu else SIZES.lane_rows
        sizes = np.where(self._sizes <= most, self._sizes, 0)
        table, room = empty_for_lanes(np, count, d), lane_support(d)
        for run in runs(np.arange(count), sizes * d, self._run_values()):
            first, stop = run[0], run[-1] + 1
            part = Table(
                table.rows[first:stop], *(each[first * room : stop * room] for each in table[1:])
            )
            self._solve_run(run, sizes[run], request, part)
            part.rows[:, HEAD.index("support_at")] += first * room
            tell(part)
        return table, np.flatnonzero(table.rows[:, HEAD.index("declined")])

    def _run_values(self) -> int:
        """A launch is as large as the device's memory allows, and its copy on the host."""
        if not self._gpu:
            return SIZES.run_values
        with self._gpu.active():
            room = int(SIZES.upload_share * self._gpu.room()) // _DEVICE_BYTES
        return max(min(room, SIZES.uploaded_set_values), 1)

    def _solve_run(self, numbers: Ints, sizes: Ints, request: Request, out: Table) -> None:
        if self._gpu:
            found = cuda_sets.fit(
                self._gpu, Runs(self._gathered(numbers, sizes)[0], sizes), request
            )
            for ours, theirs in zip(out, found[0], strict=True):
                ours[...] = theirs
            if self.listing:
                starts = self.listing.starts[numbers].repeat(lane_support(self.dimension))
                self.listing.order.take(out.support + starts, out=out.support, mode="clip")
            return
        pitch, rows = self._values.shape[1], self._values.reshape(-1, self.dimension)
        order, starts = self._rows_of(numbers, sizes) if self.listing else (_ALL, numbers * pitch)
        compiled.kernels.fit_sets(rows, order, starts, sizes, request, free_threads(), *out)

    def sizes_of(self, numbers: Ints) -> Ints:
        with self._here():
            return np.asarray(foreign.to_host(self._sizes[numbers]), np.int64)

    def on_host(self, numbers: Ints, sizes: Ints) -> tuple[Reals, Ints, Ints]:
        """Return an array, the rows of some sets in turn, and what a support calls each of them."""
        if self.listing and not self._home:
            rows = self._rows_of(numbers, sizes).order
            return self._values, rows, rows
        points, rows = self._gathered(numbers, sizes)
        return foreign.to_host(points), _ALL, foreign.to_host(rows)

    def cloud(
        self, number: int, size: int, *, to_host: bool
    ) -> tuple[Cloud, Callable[[Ints], Ints]]:
        """Return one set, which skips missing rows, and what renames the rows of its support."""
        if self.listing:
            values, rows = self._gathered(np.array([number]), np.array([size]))
        else:
            values, rows = self._values[int(number), :size], None
        device = None if to_host or not self._home else self._home.number
        values = foreign.to_host(values) if device is None else values
        array = Array(values, device, exact_below=self.exact_below)

        def renamed(support: Ints) -> Ints:
            with self._here():
                return support if rows is None else np.asarray(foreign.to_host(rows[support]))

        return ArrayCloud(self._placement.open(array, 1), "omit"), renamed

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

    def _placed(self, values: Reals) -> Any:
        return self._home.upload(values) if self._home else values

    def _gathered(self, numbers: Ints, sizes: Ints) -> tuple[Any, Any]:
        """Return the points of some sets in turn, and their `_rows_of`, where they lie."""
        rows, values = self._rows_of(numbers, sizes).order, self._values
        # `take` is the quicker, but would first copy any other array whole.
        is_plain = values.flags.c_contiguous and (self._home or values.flags.aligned)
        with self._here():
            if self.listing:
                return values.take(rows, axis=0) if is_plain else values[rows], rows
            owners = self._placed(np.repeat(numbers, sizes))
            if not is_plain:
                return values[owners, rows], rows
            flat = values.reshape(-1, self.dimension)
            return flat.take(owners * values.shape[1] + rows, axis=0), rows


def runs(numbers: Ints, values: Ints, most: int) -> Iterator[Ints]:
    """Cut some sets into runs of about `most` values."""
    marks = np.cumsum(np.maximum(values, _LEAST_VALUES)) // most
    return iter(np.split(numbers, np.flatnonzero(np.diff(marks)) + 1) if len(numbers) else ())


def fit_in_a_lane(points: Reals, request: Request) -> Table:
    """Return the one row of a host array's fit, and its support and weights."""
    rows, support, weights = table = empty_for_lanes(np, 1, points.shape[1])
    start, size = np.array([[0], [len(points)]])
    compiled.kernels.fit_sets(points, _ALL, start, size, request, 1, *table)
    count = int(rows[0, HEAD.index("support_size")])
    return Table(*map(read_only, (rows[0], support[:count], weights[:count])))
