"""The distance of each labelled row from the fit of its own group."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from mvee_gpu.applications.groups.result import Groups
from mvee_gpu.backends.queries import measure_sets
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import as_read, sort_by_code
from mvee_gpu.io import stored
from mvee_gpu.runtime.array_types import Floats

_SMALL_GROUP_VALUES = 2000
"""Copying a frame of d² values for each of its rows costs less than a call, up to so many."""


def from_own_group(groups: Groups) -> Callable[[Array], Floats]:
    """A row whose label has no fit is infinitely far."""

    labels, frames = list(groups), cache(groups._frames)
    places = {_as_in_files(label): at for at, label in enumerate(labels)}

    def distances(chunk: Array) -> Floats:
        assert chunk.labels is not None
        (count, d), found = chunk.values.shape, np.full(len(chunk.values), np.inf)
        names, codes = chunk.labels.coded(count)
        own = np.array([places.get(name, -1) for name in names])[codes]
        rows = np.flatnonzero(own >= 0)
        if count * d * d <= _SMALL_GROUP_VALUES * len(names):
            with stored.reading({"format_version": stored.FORMAT_VERSION}, "set of groups"):
                table, frame_of = frames()
            for run in np.array_split(rows, 1 + len(rows) * d * d // (1 << 20)):
                sets = Array(chunk.values[run, None])
                whole = partial(lambda owners, at: frame_of(int(owners[at])), own[run])
                found[run] = measure_sets(table[own[run]], d, whole, sets, as_mask=False)[:, 0]
            return found
        rows = rows[sort_by_code(own[rows])]
        for run in np.split(rows, np.flatnonzero(np.diff(own[rows])) + 1) if len(rows) else ():
            found[run] = groups[labels[own[run[0]]]].ellipsoid.distance(chunk.values[run])
        return found

    return distances


def _as_in_files(label: Any) -> Any:
    return tuple(map(as_read, label)) if isinstance(label, tuple) else as_read(label)
