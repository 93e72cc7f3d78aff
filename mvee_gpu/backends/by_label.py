"""The pass that keeps the best rows of each label, each scored in its own label's frame."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mvee_gpu.backends.chunk import LabelWindow
from mvee_gpu.backends.passes import Visit
from mvee_gpu.backends.selection import NOTHING, Scan, best
from mvee_gpu.geometry.frames import Frames
from mvee_gpu.runtime.array_types import Floats, Ints

_HELD_VALUES = 1 << 17
"""Few labels share out this many values, which saves passes."""

_MOST_HELD = 2000
"""The most rows that a label gets from that."""


def least_kept(dimension: int) -> int:
    """Return twice the rows that a round of the direct fit adds."""
    return 2 * dimension * (dimension + 40)


@dataclass(frozen=True)
class Labelled:
    """What was found. The keys of the scan are 0, 1 and so on."""

    keys: dict[Hashable, int]
    """By label, in the order in which they were met."""
    sizes: Ints
    scan: Scan
    from_files: bool

    def __len__(self) -> int:
        return len(self.scan)


@dataclass(frozen=True)
class Aims:
    """What to look for in a later pass. The last row is for a label that was not met before."""

    keys: dict[Hashable, int]
    frames: Frames
    lows: Floats


@dataclass(frozen=True)
class ByLabel:
    """A `Visitor`. With no aims it draws a sample of each label."""

    aims: Aims | None = None
    growth: int = 1
    """It keeps this many times the usual number of rows."""

    def visit(self, visit: Visit, so_far: Labelled | None) -> Labelled:
        chunk, names = visit.chunk, visit.chunk.names
        frames, lows = None, np.full(len(names), NOTHING)
        if self.aims:
            places = _places(self.aims.keys, names)
            frames, lows = self.aims.frames[places], self.aims.lows[places]
        if so_far is not None:
            places = _places(so_far.keys, names)
            lows = np.maximum(lows, np.where(places < 0, NOTHING, so_far.scan.bounds[places]))
        keep = self._keep(max(len(names), len(so_far.keys) if so_far else 0), chunk.dimension)
        scan, sizes = visit.select_by_label(LabelWindow(frames, lows, keep, visit.first_id))

        used = np.flatnonzero(sizes)
        scan = replace(scan, keys=used, bounds=scan.bounds[used], missing=scan.missing[used])
        keys = {names[at]: key for key, at in enumerate(used.tolist())}
        from_files = chunk.labels is not None and chunk.labels.from_files
        return Labelled(keys, sizes[used], _keyed(scan, (sizes > 0).cumsum() - 1), from_files)

    def join(self, findings: Sequence[Labelled]) -> Labelled:
        keys = dict(findings[0].keys)
        places = [np.arange(len(keys))]
        for each in findings[1:]:
            places.append(np.array([keys.setdefault(name, len(keys)) for name in each.keys]))
        sizes = np.zeros(len(keys), dtype=np.int64)
        np.add.at(sizes, np.concatenate(places), np.concatenate([each.sizes for each in findings]))
        scans = [_keyed(each.scan, at) for each, at in zip(findings, places, strict=True)]
        keep = self._keep(len(keys), scans[0].candidates.coordinates.shape[1])
        return Labelled(keys, sizes, best(scans, keep, each=True), findings[0].from_files)

    def _keep(self, labels: int, dimension: int) -> int:
        labels = len(self.aims.keys) if self.aims else labels
        share = min(_HELD_VALUES // (labels * dimension), _MOST_HELD)
        return self.growth * max(least_kept(dimension), share)


def _places(keys: dict[Hashable, int], names: list[Hashable]) -> Ints:
    return np.array([keys.get(name, -1) for name in names])


def _keyed(scan: Scan, new_keys: Ints) -> Scan:
    return replace(scan, keys=new_keys[scan.keys], owners=new_keys[scan.owners])
