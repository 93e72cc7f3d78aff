"""`Tracker` in NumPy. A point that is not live has g = −inf, which every update preserves."""

import copy
from collections.abc import Callable, Iterator

import numpy as np

from mvee_gpu.backends.host.tiles import Projector, span_rows
from mvee_gpu.backends.tracker import Affine, Peaks, RowMap, descending
from mvee_gpu.geometry.precise import UNIT
from mvee_gpu.runtime.array_types import Floats, Ints, Reals
from mvee_gpu.runtime.threads import share_out

_GATHER_SHARE = 0.4
"""If the filter lets more of a span through than this, evaluating all of it beats gathering."""


class HostTracker:
    def __init__(self, points: Reals) -> None:
        self._points = points
        self._map = RowMap()
        self._support: Ints = np.empty(0, dtype=np.int64)  # ascending positions in `_points`
        self._span = span_rows(points.shape[1])
        self.g: Floats = np.zeros(len(points))
        if points.dtype.kind == "f":
            self._each_span(None, self._mark_missing)
        missing = np.flatnonzero(self.g)
        self.first_missing = int(missing[0]) if len(missing) else None
        self.live = len(points) - len(missing)

    @property
    def stored(self) -> int:
        return len(self._points)

    def extremes(self, line: Affine) -> tuple[int, int]:
        lows: list[tuple[float, int]] = []
        highs: list[tuple[float, int]] = []

        def work(rows: slice, project: Projector) -> None:
            values = project(self._points[rows])[0]
            if self.live < self.stored:
                values[self.g[rows] == -np.inf] = np.nan
                if np.isnan(values).all():
                    return
                low, high = np.nanargmin(values), np.nanargmax(values)
            else:
                low, high = values.argmin(), values.argmax()
            lows.append((values[low], rows.start + int(low)))
            highs.append((-values[high], rows.start + int(high)))

        self._each_span(line, work)
        return self._map.row(min(lows)[1]), self._map.row(min(highs)[1])

    def rebuild(self, form: Affine, support: Ints, growth: float | None) -> tuple[Peaks, int]:
        self._support = self._map.positions(support)
        if growth is not None:
            self.g[self._support] = np.inf
        counts: list[int] = []
        ones = np.ones(len(form.matrix))

        def squares(points: Reals, project: Projector, out: Floats) -> Floats:
            for start in range(0, len(points), project.rows):
                mapped = project(points[start : start + project.rows])
                np.dot(ones, np.square(mapped, out=mapped), out=out[start : start + project.rows])
            counts.append(len(points))
            return out

        def work(rows: slice, project: Projector) -> None:
            points, g = self._points[rows], self.g[rows]
            if growth is not None:
                g *= growth
                due = (g >= 1).nonzero()[0]
                if len(due) < _GATHER_SHARE * len(g):
                    g[due] = squares(points[due], project, np.empty(len(due)))
                    return
            dead = g == -np.inf if self.live < self.stored else slice(0)
            squares(points, project, g)[dead] = -np.inf

        self._each_span(form, work)
        return self._peaks(int(self.g.argmax())), sum(counts)

    def update(self, line: Affine, gain: float, row: int, supported: bool) -> Peaks:
        position = self._map.position(row)
        slot = int(self._support.searchsorted(position))
        present = slot < len(self._support) and self._support[slot] == position
        if supported and not present:
            self._support = np.insert(self._support, slot, position)
        elif present and not supported:
            self._support = np.delete(self._support, slot)

        highs: list[tuple[float, int]] = []
        root, combine = abs(gain) ** 0.5, np.add if gain > 0 else np.subtract

        def work(rows: slice, project: Projector) -> None:
            values, g = project(self._points[rows])[0], self.g[rows]
            combine(g, np.square(values, out=values), out=g)
            if self.first_missing is not None:
                np.fmax(g, -np.inf, out=g)
            top = int(g.argmax())
            highs.append((-g[top], rows.start + top))

        self._each_span(Affine(line.center, root * line.matrix, root * line.offset), work)
        return self._peaks(min(highs)[1])

    def farthest(self, count: int | None, above: float) -> Ints:
        positions = np.flatnonzero(self.g > above)
        g = self.g[positions]
        if count is not None and count < len(g):
            enough = g >= np.partition(g, -count)[-count]
            positions, g = positions[enough], g[enough]
        return self._map.rows(positions[descending(g)[:count]])

    def orthants(self, axes: Affine, above: float) -> Ints:
        positions = np.flatnonzero(self.g > above)
        positions = positions[descending(self.g[positions])]
        width = -(-len(axes.matrix) // 64) * 8
        keys = np.zeros((len(positions), width), dtype=np.uint8)
        for start in range(0, len(positions), self._span):
            chunk = slice(start, start + self._span)
            offsets = self._points[positions[chunk]].astype(np.float64) - axes.center
            signs = np.packbits(offsets @ axes.matrix.T + axes.offset < 0, axis=1)
            keys[chunk, : signs.shape[1]] = signs
        words = keys.view(np.uint64 if width == 8 else np.dtype((np.void, width)))
        first = np.unique(words[:, 0], return_index=True)[1]
        return self._map.rows(np.sort(positions[first]))

    def eliminate(self, below: float) -> None:
        stays = self.g >= below if below > -np.inf else self.g > below
        stays[self._support] = True
        live = int(np.count_nonzero(stays))
        if 2 * live <= self.stored:
            positions = np.flatnonzero(stays)
            self._map = self._map.keeping(positions)
            self._support = positions.searchsorted(self._support)
            self._points, self.g = self._points[positions], self.g[positions]
        elif live < self.live:
            np.putmask(self.g, ~stays, -np.inf)
        self.live = live

    def fork(self) -> "HostTracker":
        twin = copy.copy(self)
        twin.g = self.g.copy()
        return twin

    def _mark_missing(self, rows: slice, _: object) -> None:
        finite = np.isfinite(self._points[rows])
        if not finite.all():
            self.g[rows][~np.asarray(finite.all(axis=1))] = -np.inf

    def _each_span(self, affine: Affine | None, work: Callable[[slice, Projector], None]) -> None:
        dimension = self._points.shape[1]
        affine = affine or Affine(np.zeros(dimension), np.zeros((1, dimension)), np.zeros(1))
        error = (dimension + 2) * UNIT * (np.abs(affine.matrix) @ np.abs(affine.center)).max()

        def run(tasks: Iterator[int]) -> None:
            project = Projector(affine, self._points, subtract_last=error < 1e-11, span=self._span)
            for task in tasks:
                work(slice(task * self._span, (task + 1) * self._span), project)

        share_out(-(-self.stored // self._span), run)

    def _peaks(self, high: int) -> Peaks:
        low_row, low = -1, np.inf
        if len(self._support):
            position = int(self._support[self.g[self._support].argmin()])
            low_row, low = self._map.row(position), float(self.g[position])
        point = self._points[high].astype(np.float64)
        return Peaks(self._map.row(high), float(self.g[high]), low_row, low, point)
