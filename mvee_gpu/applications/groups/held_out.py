"""The distances of labelled rows from the fits of their own labels, sorted by label."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mvee_gpu.inputs.door import Input
from mvee_gpu.inputs.labelled import labelled_chunks
from mvee_gpu.inputs.labels import as_shown, grouped, key_among
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats


def own_distances(
    fits: Mapping[Any, Result], points: Input, labels: Any
) -> dict[Any, list[Floats]]:
    """Return those of each label, in pieces. It reads the points once."""
    found: dict[Any, list[Floats]] = {label: [np.empty(0)] for label in fits}
    for values, names, codes in labelled_chunks(points, labels):
        order, sizes = grouped(codes, len(names))
        runs = np.split(order, sizes.cumsum()[:-1])
        for name, rows in zip(as_shown(names, from_files=False), runs, strict=True):
            if len(rows) and name in fits:
                found[key_among(found, name)].append(fits[name].ellipsoid.distance(values[rows]))
    return found
