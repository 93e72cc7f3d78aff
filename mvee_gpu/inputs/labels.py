"""Labels of any kind as small whole numbers."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np

from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.data_frames import Column, column_of
from mvee_gpu.runtime.aliases import Ints, Reals


def factorise(labels: Any, count: int) -> tuple[list[Hashable], Ints]:
    """Return the distinct labels, exactly and in order, and each row's position among them.

    Missing labels are one more label: NaN, among numbers.
    """
    # NumPy would turn a list of numbers and text into text, and one of tuples into a matrix.
    listed = isinstance(labels, (list, tuple))
    column = Column(np.fromiter(labels, object)) if listed else column_of(foreign.to_host(labels))
    values, missing = column
    if values.shape != (count,):
        raise ValueError(
            f"labels must have one entry for each of the {count} points, not shape {values.shape}"
        )
    if missing is None:
        return _distinct(values)
    names, known = _distinct(values[~missing])
    codes = np.full(count, len(names))
    codes[~missing] = known
    return [*names, np.nan], codes


def sort_by_label(labels: Any, count: int) -> tuple[list[Hashable], Ints, Ints]:
    """Return the distinct labels, the rows of each in turn, and how many each has."""
    names, codes = factorise(labels, count)
    sizes = np.bincount(codes, minlength=len(names))
    # NumPy sorts plain integers many times faster than it finds their order.
    bits = count.bit_length()
    if 2 * bits < 64:
        return names, np.sort(codes << bits | np.arange(count)) & ((1 << bits) - 1), sizes
    return names, np.argsort(codes, kind="stable"), sizes


def _distinct(array: Reals) -> tuple[list[Hashable], Ints]:
    if (
        array.dtype.kind in "iu"
        and len(array)
        and 0 <= array.min() <= array.max() <= max(4 * len(array), 4096)
    ):
        array = array.astype(np.int64, copy=False)
        present = np.bincount(array) > 0
        return [*np.flatnonzero(present).tolist()], (np.cumsum(present) - 1)[array]
    if array.dtype != object:
        distinct, codes = np.unique(array, return_inverse=True)
        return list(distinct) if array.dtype.kind in "mM" else distinct.tolist(), codes
    values = [np.nan if isinstance(label, float) and label != label else label for label in array]
    names = list(dict.fromkeys(values))
    with suppress(TypeError):  # or else they stay in order of appearance
        names = sorted(names)
    positions = {name: position for position, name in enumerate(names)}
    return names, np.array([positions[label] for label in values], dtype=np.int64)
