"""Labels of any kind as small whole numbers."""

from collections.abc import Hashable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.data_frames import Column, column_of
from mvee_gpu.runtime.aliases import Ints, Reals

_NOT_A_TIME = {"M": np.datetime64("NaT", "s"), "m": np.timedelta64("NaT", "s")}
"""A missing label equals nothing, so a dict finds it only if it is always the same object."""

_DENSE = 256
"""Whole labels below this are their own codes, even if most of those numbers are unused."""


@dataclass(frozen=True)
class Labels:
    """The labels of some rows, as one or more columns of any array-like kind."""

    columns: tuple[Any, ...]
    from_files: bool = False
    """Files spell one label in several ways, which `coded` makes the same."""

    def __getitem__(self, rows: slice) -> "Labels":
        parts = tuple(getattr(column, "iloc", column)[rows] for column in self.columns)
        return Labels(parts, self.from_files)

    def coded(self, count: int) -> tuple[list[Hashable], Any]:
        """Return distinct labels, and each row's position among them. Some may have no rows.

        The positions are of any integer dtype, and on a GPU if small whole labels are.
        """
        first, *others = self.columns
        if not others and (most := _most_if_dense(first, count)) is not None:
            return list(range(most + 1)), first
        names, codes = self._of_column(first, count)
        names = [(name,) for name in names] if others else names
        for column in others:
            more, minor = self._of_column(column, count)
            pairs, codes = _distinct(codes * len(more) + minor)
            places = (divmod(cast("int", pair), len(more)) for pair in pairs)
            names = [(*cast("tuple[Any, ...]", names[major]), more[at]) for major, at in places]
        return names, codes

    def _of_column(self, column: Any, count: int) -> tuple[list[Hashable], Ints]:
        names, codes = factorise(column, count)
        if not self.from_files:
            return names, codes
        names, merged = _distinct(np.fromiter(map(as_read, names), object, len(names)))
        return names, merged[codes]


def _most_if_dense(column: Any, count: int) -> int | None:
    is_array = type(column) is np.ndarray or type(column).__module__ == "cupy"
    if not is_array or column.dtype.kind not in "iu" or column.shape != (count,):
        return None
    with nullcontext() if isinstance(column, np.ndarray) else column.device:
        most = int(column.view(column.dtype.str.replace("i", "u")).max())  # negatives are huge
    return most if most < min(max(_DENSE, count // 16), np.iinfo(column.dtype).max + 1) else None


def as_read(label: Any) -> Hashable:
    """Return a file's label as a number if that changes no spelling, and "" if it is missing."""
    if label is None or label != label:
        return ""
    if isinstance(label, (int, float)):
        return label
    text = _decoded(label) if isinstance(label, bytes) else str(label)
    whole = text.removeprefix("-").isdecimal() and len(text) < 16 and str(int(text)) == text
    return int(text) if whole else text


def as_shown(names: list[Any]) -> list[Hashable]:
    """Make all of a file's labels text if any is, a column at a time."""
    if names and isinstance(names[0], tuple):
        return list(zip(*(as_shown(list(each)) for each in zip(*names, strict=True)), strict=True))
    if all(isinstance(name, (int, float)) and abs(name) < np.inf for name in names):
        return [float(name) for name in names] if float in set(map(type, names)) else names
    return list(map(str, names))


def _decoded(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def in_order(names: list[Any]) -> list[int]:
    """Return the order that sorts labels, missing ones last; or their own, if they have none."""

    def key(name: Any) -> Any:
        return tuple(map(key, name)) if isinstance(name, tuple) else (name != name, name)

    try:
        return sorted(range(len(names)), key=lambda at: key(names[at]))
    except TypeError:
        return list(range(len(names)))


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


def sort_by_code(codes: Reals) -> Ints:
    """Return the rows of each code in turn."""
    if (codes[1:] >= codes[:-1]).all():
        return np.arange(len(codes))
    # NumPy sorts plain integers many times faster than it finds their order.
    bits = max(len(codes), int(codes.max())).bit_length()
    if 2 * bits < 64:
        return np.sort(codes.astype(np.int64) << bits | np.arange(len(codes))) & ((1 << bits) - 1)
    return np.argsort(codes, kind="stable")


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
        if array.dtype.kind in "mM":
            return [
                _NOT_A_TIME[each.dtype.kind] if np.isnat(each) else each for each in distinct
            ], codes
        return [np.nan if each != each else each for each in distinct.tolist()], codes
    values = [np.nan if isinstance(label, float) and label != label else label for label in array]
    names = list(dict.fromkeys(values))
    with suppress(TypeError):  # or else they stay in order of appearance
        names = sorted(names)
    positions = {name: position for position, name in enumerate(names)}
    return names, np.array([positions[label] for label in values], dtype=np.int64)
