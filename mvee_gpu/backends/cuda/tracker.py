"""`Tracker` on a GPU: see kernels/cuda/gradient.cu, finite.cu, compact.cu and orthants.cu."""

import copy
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from mvee_gpu.backends.cuda.compact import Between, largest
from mvee_gpu.backends.cuda.gpu import lacks_memory
from mvee_gpu.backends.cuda.sources import SUMMARY, pack
from mvee_gpu.backends.cuda.store import Store
from mvee_gpu.backends.tracker import Affine, Peaks, RowMap, descending
from mvee_gpu.runtime.aliases import Floats, Ints

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _on_device(
    method: "Callable[Concatenate[CudaTracker, _P], _T]",
) -> "Callable[Concatenate[CudaTracker, _P], _T]":
    @wraps(method)
    def wrapped(self: "CudaTracker", /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        return self._store.with_room(lambda: method(self, *args, **kwargs))

    return wrapped


class CudaTracker:
    def __init__(self, store: Store) -> None:
        self._store, self._gpu, self._cupy = store, store.gpu, store.gpu.cupy
        self._map = RowMap()
        self._d = np.int32(store.dimension)
        self._start()

    @_on_device
    def _start(self) -> None:
        self.g = self._cupy.zeros(self.stored, np.float64)
        self._marks = self._cupy.zeros(self.stored, np.uint8)
        self._partials = self._cupy.empty(self._gpu.max_blocks * SUMMARY, np.float64)
        self._report = self._cupy.empty(SUMMARY + self._store.dimension, np.float64)
        report = self._pass("mark_missing", 0, self._d, self.g)
        self.first_missing = int(report[3]) if report[2] == 0 else None
        self.live = self.stored if self.first_missing is None else self._kill(-np.inf)

    @property
    def stored(self) -> int:
        return self._store.size

    @_on_device
    def extremes(self, line: Affine) -> tuple[int, int]:
        packed, width = self._upload(line, line=True)
        report = self._pass("extremes", width, packed, self._d, self.g)
        return self._map.row(int(report[3])), self._map.row(int(report[1]))

    @_on_device
    def rebuild(self, form: Affine, support: Ints, growth: float | None) -> tuple[Peaks, int]:
        packed, width = self._upload(form)
        self._marks = self._cupy.zeros(self.stored, np.uint8)
        if len(support):
            positions = self._gpu.upload(self._map.positions(support))
            blocks = self._gpu.blocks_for(len(support))
            self._gpu.launch("set_marks", blocks, self._marks, positions, np.int64(len(support)))
        outputs, factor = np.int32(len(form.matrix)), np.float64(growth or 0.0)
        report = self._pass("rebuild", width, packed, self._d, outputs, self.g, self._marks, factor)
        return self._peaks(report), int(report[4])

    @_on_device
    def update(self, line: Affine, gain: float, row: int, supported: bool) -> Peaks:
        packed, width = self._upload(line, line=True)
        change = (
            np.float64(gain),
            np.int64(self._map.positions(np.asarray(row))),
            np.int32(supported),
        )
        return self._peaks(
            self._pass("update", width, packed, self._d, self.g, self._marks, *change)
        )

    @_on_device
    def farthest(self, count: int | None, above: float) -> Ints:
        positions, values = largest(self._gpu, self.g, count, above)
        return self._map.rows(positions[descending(values)])

    @_on_device
    def orthants(self, axes: Affine, above: float) -> Ints:
        packed, width = self._upload(axes)
        outputs, level = len(axes.matrix), np.float64(above)
        words, slots = (
            -(-outputs // 64),
            2 * min(Between(self._gpu, self.g, above).count, 2**outputs) + 1,
        )
        keys = self._cupy.empty(self.stored * words, np.uint64)
        table = self._cupy.zeros(slots, np.uint64)
        arguments = packed, self._d, np.int32(outputs), self.g, level, keys
        self._store.sweep("orthant_keys", width, *arguments)
        self._gpu.launch(
            "claim_orthants",
            self._gpu.blocks_for(self.stored),
            *(keys, np.int32(words), self.g, np.int64(self.stored), level, table, np.int64(slots)),
        )
        winners = table.get().astype(np.int64)  # waits
        return self._map.rows(np.sort(winners[winners > 0]) - 1)

    @_on_device
    def eliminate(self, below: float) -> None:
        self.live = self._kill(below)
        if 2 * self.live > self.stored:
            return
        try:
            positions, g = Between(self._gpu, self.g, -np.inf).copy()
            kept = positions.get()  # waits
            store, marks = self._store.subset(kept), self._marks[positions]
        except Exception as error:
            if lacks_memory(error):
                return  # compaction only saves time
            raise
        self._store, self._map, self.g, self._marks = store, self._map.keeping(kept), g, marks

    @_on_device
    def fork(self) -> "CudaTracker":
        twin = copy.copy(self)
        twin.g, twin._marks = self.g.copy(), self._marks.copy()
        return twin

    def _upload(self, affine: Affine, *, line: bool = False) -> tuple[Any, int]:
        packed, width = pack(affine, line=line)
        return self._gpu.upload(packed), width

    def _pass(self, kernel: str, width: int, *arguments: Any) -> Floats:
        """Run a kernel over all points, and return the report of `summarise`."""
        self._store.sweep(kernel, width, *arguments, self._partials, then=self._summarise)
        return np.asarray(self._report.get())  # waits

    def _kill(self, below: float) -> int:
        """Eliminate, and return the number of live points."""
        blocks, count = self._gpu.blocks_for(self.stored), np.int64(self.stored)
        arguments = self.g, self._marks, count, np.float64(below), self._partials
        self._gpu.launch("eliminate", blocks, *arguments)
        self._summarise(self.g, 0, 0, blocks)
        return int(self._report.get()[4])  # waits

    def _summarise(self, points: Any, first: int, count: int, blocks: int) -> None:
        self._gpu.launch(
            "summarise",
            1,
            *(points, np.int64(first), np.int64(count), self._d),
            *(self._partials, np.int32(blocks), np.int32(first > 0), self._report),
            dtype=points.dtype,
        )

    def _peaks(self, report: Floats) -> Peaks:
        high, high_at, negated_low, low_at = report[:4].tolist()
        low_row = self._map.row(int(low_at)) if negated_low > -np.inf else -1
        return Peaks(self._map.row(int(high_at)), high, low_row, -negated_low, report[SUMMARY:])
