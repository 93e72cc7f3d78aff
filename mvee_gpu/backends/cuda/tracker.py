"""`Tracker` on a GPU: see kernels/cuda/gradient.cu, finite.cu, compact.cu and orthants.cu."""

import copy
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from mvee_gpu.backends.cuda.compact import Between, largest
from mvee_gpu.backends.cuda.gpu import lacks_memory
from mvee_gpu.backends.cuda.sources import SLAB, SUMMARY, Summary, pack, width_for
from mvee_gpu.backends.cuda.store import Store
from mvee_gpu.backends.tracker import Affine, Peaks, RowMap, descending
from mvee_gpu.runtime.array_types import Floats, Ints

TRACKED_BYTES = 2 * (8 + 1)
"""For each row: its g and its mark, and those of a fork."""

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
        self._width = width_for(store.dimension)
        zeros = np.zeros(store.dimension)
        self._line_on_host = pack(Affine(zeros, zeros[None], np.zeros(1))).numbers
        self._start()

    @_on_device
    def _start(self) -> None:
        self.g = self._cupy.zeros(self.stored, np.float64)
        self._marks = self._cupy.zeros(self.stored, np.uint8)
        length = SUMMARY + self._store.dimension  # see `Summary::conclude`
        self._desk = self._cupy.zeros(1 + length + self._gpu.max_blocks * SUMMARY, np.float64)
        self._report = self._desk[1 : 1 + length]
        self._line = self._gpu.upload(self._line_on_host)
        summary = self._pass("mark_missing", 0, self.g)[0]
        self.first_missing = int(summary.low_row) if summary.low == 0 else None
        self.live = self.stored if self.first_missing is None else self._kill(-np.inf)

    @property
    def stored(self) -> int:
        return self._store.size

    @_on_device
    def extremes(self, line: Affine) -> tuple[int, int]:
        summary = self._pass("extremes", self._width, self._send(line), self.g)[0]
        return self._map.row(int(summary.low_row)), self._map.row(int(summary.high_row))

    @_on_device
    def rebuild(self, form: Affine, support: Ints, growth: float | None) -> tuple[Peaks, int]:
        packed, width = self._upload(form)
        self._marks = self._cupy.zeros(self.stored, np.uint8)
        if len(support):
            positions = self._gpu.upload(self._map.positions(support))
            blocks = self._gpu.blocks_for(len(support))
            self._gpu.launch("set_marks", blocks, self._marks, positions, np.int64(len(support)))
        outputs, factor = np.int32(len(form.matrix)), np.float64(growth or 0.0)
        arguments = packed, outputs, self.g, self._marks, factor
        summary, point = self._pass("rebuild", width, *arguments)
        return self._peaks(summary, point), int(summary.tally)

    @_on_device
    def update(self, line: Affine, gain: float, row: int, supported: bool) -> Peaks:
        change = np.float64(gain), np.int64(self._map.position(row)), np.int32(supported)
        arguments = self._send(line), self.g, self._marks, *change
        return self._peaks(*self._pass("update", self._width, *arguments))

    @_on_device
    def farthest(self, count: int | None, above: float) -> Ints:
        positions, values = largest(self._gpu, self.g, count, above)
        return self._map.rows(positions[descending(values)])

    @_on_device
    def orthants(self, axes: Affine, above: float) -> Ints:
        packed, width = self._upload(axes)
        outputs, level = len(axes.matrix), np.float64(above)
        words = 1 if width else -(-outputs // SLAB)
        slots = 2 * min(Between(self._gpu, self.g, above).count, 2**outputs) + 1
        keys = self._cupy.empty(self.stored * words, np.uint64)
        table = self._cupy.zeros(slots, np.uint64)
        arguments = packed, np.int32(outputs), self.g, level, keys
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

    def _upload(self, affine: Affine) -> tuple[Any, int]:
        packed = pack(affine)
        return self._gpu.upload(packed.numbers), packed.width

    def _send(self, line: Affine) -> Any:
        """Upload a map with one output. Every step does, so it keeps its order and its memory."""
        packed, d = self._line_on_host, self._store.dimension
        packed[:d] = line.center
        packed[2 * d] = line.offset[0]
        packed[2 * d + 1 : -1] = line.matrix[0]
        self._gpu.send(packed, self._line)
        return self._line

    def _pass(self, kernel: str, width: int, *arguments: Any) -> tuple[Summary, Floats]:
        """Run a kernel over all points. Return its summary, and the point of its high peak."""
        self._store.sweep(kernel, width, *arguments, self._desk)
        return self._read_report()

    def _kill(self, below: float) -> int:
        """Eliminate, and return the number of live points."""
        arguments = self.g, self._marks, np.int64(self.stored), np.float64(below)
        self._gpu.launch("eliminate", self._gpu.blocks_for(self.stored), *arguments, self._desk)
        return int(self._read_report()[0].tally)

    def _read_report(self) -> tuple[Summary, Floats]:
        report = self._gpu.fetch(self._report)  # waits
        return Summary(*report[:SUMMARY].tolist()), report[SUMMARY:]

    def _peaks(self, summary: Summary, point: Floats) -> Peaks:
        high_row = self._map.row(int(summary.high_row))
        low_row = self._map.row(int(summary.low_row)) if summary.low > -np.inf else -1
        return Peaks(high_row, summary.high, low_row, -summary.low, point)
