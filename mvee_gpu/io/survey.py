"""Two faults that only all the rows can show. The first pass over the files watches for them.

Longitudes may wrap round between points that are close. And labels may start again in each file,
so that objects which are far apart have the same one.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import Missing
from mvee_gpu.io.file import File
from mvee_gpu.io.formats.contract import Span
from mvee_gpu.io.spellings import is_a_class, is_an_object
from mvee_gpu.runtime.printable import printable

_SECTOR = 12
"""Degrees. From −360 to 360 there are then few enough sectors for the bits of an integer."""

_BOXED_ROWS = 20_000
"""The rows of a block that give the boxes of its labels."""

_APART = 2
"""Parts are apart if the box around them all is this many times as long as theirs together."""


class _Finding:
    """What one span holds of each label: its sectors of longitude as bits, and its boxes."""

    def __init__(self) -> None:
        self.sectors: dict[Hashable, int] = defaultdict(int)
        self.boxes: dict[Hashable, list[Any]] = defaultdict(list)


class Survey:
    def __init__(self, spans: Sequence[tuple[File, Span]]) -> None:
        self._spans, first = spans, spans[0][0]
        self._found: dict[int, _Finding] = {}
        self._verdict: str | None = None
        self._titles = [first.reader.fields[at] for at in first.labels if at >= 0]
        options, is_fit = first.options, not first.options.expected
        self._longitude = first.degrees.get("longitude") if is_fit else None
        self._wants_boxes = (
            is_fit
            and options.per_file is None
            and not options.keys
            and len({file.name for file, _ in spans}) > 1
            and not all(map(is_a_class, self._titles))
        )

    @property
    def is_needed(self) -> bool:
        return self._verdict != "" and (self._longitude is not None or self._wants_boxes)

    def watched(self, number: int) -> Iterator[Array]:
        """Yield the blocks of a span. The last span to end raises, if there is a fault."""
        (file, span), finding = self._spans[number], _Finding()
        for chunk in file.chunks(span):
            if len(chunk.values) and number not in self._found and self.is_needed:
                self._note(chunk, finding)
            yield chunk
        self._found.setdefault(number, finding)
        self._judge()

    def take_on(self, cluster: Any) -> None:
        """Workers share no memory, so there it takes a pass of its own."""
        if len(self._found) < len(self._spans):
            numbers, shared = range(len(self._spans)), cluster.scatter([self], hash=False)[0]
            found = cluster.map(_finding_of, numbers, survey=shared, pure=False)
            self._found = dict(enumerate(cluster.gather(found)))
        self._judge()

    def _note(self, chunk: Array, finding: _Finding) -> None:
        if self._longitude is not None:
            names, codes = _coded(chunk, 1)
            longitudes, masks = chunk.values[:, self._longitude], np.zeros(len(names), np.int64)
            known = np.abs(longitudes) <= 360
            sectors = ((longitudes[known] + 360.0) // _SECTOR).astype(np.int64)
            np.bitwise_or.at(masks, codes[known], 1 << sectors)
            for name, mask in zip(names, masks.tolist(), strict=True):
                finding.sectors[name] |= mask
        if self._wants_boxes:
            names, codes = _coded(chunk, step := -(-len(chunk.values) // _BOXED_ROWS))
            points = chunk.values[::step, :3].astype(np.float64)
            known = np.isfinite(points).all(axis=1)
            boxes = np.full((len(names), 2 * points.shape[1]), np.inf)
            np.minimum.at(boxes, codes[known], np.hstack([points, -points])[known])
            for at in np.flatnonzero(np.isfinite(boxes[:, 0])).tolist():
                finding.boxes[names[at]].append(boxes[at])

    def _judge(self) -> None:
        if self._verdict is None and len(self._found) == len(self._spans):
            self._verdict = printable(self._seam() or self._restarts())
        if self._verdict:
            raise ValueError(self._verdict)

    def _seam(self) -> str:
        sectors: dict[Hashable, int] = defaultdict(int)
        for finding in self._found.values():
            for name, mask in finding.sectors.items():
                sectors[name] |= mask
        for mask in set(sectors.values()):
            if "0" * (180 // _SECTOR) in f"{mask:b}".strip("0"):
                seam, remedy = "the date line", "add 360 to the negative ones"
                if not mask & ((1 << 360 // _SECTOR) - 1):
                    seam, remedy = "0°", "take 360 from those above 180"
                return (
                    f"{self._spans[0][0].name}: the longitudes cross {seam}, so an ellipsoid would "
                    f"go the long way round the Earth; {remedy}, or project the points. "
                    "--ignore-crs takes them as plain numbers"
                )
        return ""

    def _restarts(self) -> str:
        """A class spreads over its files, and an object that straddles two is in one piece."""
        parts: dict[Hashable, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
        wholes: dict[str, list[Any]] = defaultdict(list)
        for number, finding in sorted(self._found.items()):
            file = self._spans[number][0].name
            for name, boxes in finding.boxes.items():
                wholes[file] += boxes
                if name != Missing():
                    parts[name][file] += boxes
        shared = {name: each for name, each in parts.items() if len(each) > 1}
        if not shared:
            return ""
        usual = np.median([_length(b) for each in parts.values() for b in each.values()])
        is_spread = usual > np.median([_length(each) for each in wholes.values()]) / _APART
        if is_spread and not any(map(is_an_object, self._titles)):
            return ""
        apart = [name for name, each in shared.items() if _are_apart(list(each.values()), usual)]
        if 2 * len(apart) < len(shared):
            return ""
        first, second, *_ = shared[apart[0]]
        return (
            f"{', '.join(self._titles)} seems to start again in each file: {apart[0]!r} is in "
            f"{first}, and far away in {second}. Give --per-file to keep the files apart, or "
            "--no-per-file to merge their labels"
        )


def _finding_of(number: int, survey: Survey) -> _Finding:
    finding, (file, span) = _Finding(), survey._spans[number]
    for chunk in (each for each in file.chunks(span) if len(each.values)):
        survey._note(chunk, finding)
    return finding


def _coded(chunk: Array, step: int) -> tuple[list[Hashable], Any]:
    count = len(chunk.values[::step])
    return chunk.labels[::step].coded(count) if chunk.labels else ([0], np.zeros(count, np.intp))


def _length(boxes: list[Any]) -> float:
    """Return the diagonal around boxes, each of which is its low corner and minus its high one."""
    return float(np.hypot.reduce(np.min(boxes, axis=0).reshape(2, -1).sum(axis=0), initial=0))


def _are_apart(parts: list[list[Any]], usual: Any) -> bool:
    together = _length([box for each in parts for box in each])
    return bool(together > _APART * sum(max(_length(each), usual) for each in parts))
