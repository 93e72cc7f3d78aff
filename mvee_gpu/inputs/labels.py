"""Labels of any kind as small whole numbers. `recognised` alone decides which are the same."""

import datetime
import operator
import unicodedata
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from mvee_gpu.compiled import kernels, twin
from mvee_gpu.inputs import foreign
from mvee_gpu.inputs.data_frames import Column, column_of
from mvee_gpu.runtime.array_types import Ints, Reals
from mvee_gpu.runtime.threads import free_threads

_SPELLINGS = {
    "none": None,
    "nan": np.nan,
    "M": np.datetime64("NaT", "s"),
    "m": np.timedelta64("NaT", "s"),
}

_PLAIN = frozenset({int, str, bool, bytes})

_INVISIBLE = dict.fromkeys(map(ord, "\xad\u200b\u200e\u200f\u2060\ufeff"))

_GLANCED = 1024
"""So many labels tell whether there are many."""

_DENSE = 256
"""Whole labels below this are their own codes, even if most of those numbers are unused."""


@dataclass(frozen=True)
class Missing:
    """The missing label, inside a job. Unlike NaN it equals itself, in every process."""

    spelling: str = field(default="nan", compare=False)
    """How the caller wrote it first, and will be shown it."""


def recognised(label: Any) -> Any:
    """Return a label as plain Python, whichever library and container it came from."""
    if type(label) in _PLAIN or isinstance(label, Missing):
        return label
    if isinstance(label, tuple):
        parts = tuple(map(recognised, label))
        return label if all(map(operator.is_, parts, label)) else parts
    if label is None:
        return Missing("none")
    if isinstance(label, (np.datetime64, np.timedelta64)):
        return Missing(label.dtype.kind) if np.isnat(label) else label
    if label is np.ma.masked:
        return Missing()
    if getattr(label, "shape", None) == () and not isinstance(label, np.generic):
        return recognised(np.asarray(foreign.to_host(label))[()])
    label = label.item() if isinstance(label, np.generic) else label
    try:
        return Missing() if label != label else label
    except TypeError:  # pandas' NA is not even unequal to itself
        return Missing()


def shown(label: Any) -> Any:
    """Return a recognised label as the key that the caller sees."""
    if isinstance(label, tuple) and _holds(label, Missing):
        return tuple(map(shown, label))
    return _SPELLINGS[label.spelling] if isinstance(label, Missing) else label


def key_among(keys: dict[Any, Any], label: Any) -> Any:
    """Return the key that means the same as `label`; or else something that is no key."""
    with suppress(TypeError):
        if dict.__contains__(keys, label):
            return label
    label = recognised(label)
    if not _holds(
        label, (Missing, datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
    ):
        return label
    # These do not hash alike in all their forms.
    return next((key for key in keys if _is_same(recognised(key), label)), label)


def _holds(label: Any, kinds: Any) -> bool:
    if isinstance(label, tuple):
        return any(_holds(part, kinds) for part in label)
    return isinstance(label, kinds)


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_is_same, first, second))
    if isinstance(first, tuple) or isinstance(second, tuple):
        return False
    times = np.datetime64, np.timedelta64
    if isinstance(first, times) != isinstance(second, times):
        first, second = _in_numpy(first), _in_numpy(second)
    return isinstance(first, times) == isinstance(second, times) and bool(first == second)


def _in_numpy(label: Any) -> Any:
    if isinstance(label, datetime.timedelta):
        return getattr(label, "asm8", None) or np.timedelta64(label)
    if isinstance(label, datetime.date) and getattr(label, "tzinfo", None) is None:
        return np.datetime64(label.isoformat())
    return label


@dataclass(frozen=True)
class Labels:
    """The labels of some rows, as one or more columns of any array-like kind."""

    columns: tuple[Any, ...]
    from_files: bool = False
    """Files spell one label in several ways, which `coded` makes the same."""

    def __getitem__(self, rows: slice) -> "Labels":
        parts = tuple(getattr(column, "iloc", column)[rows] for column in self.columns)
        return Labels(parts, self.from_files)

    def copied(self, count: int) -> "Labels":
        """Return the same labels in plain arrays of their own, which `joined` can take."""

        def copy(column: Any) -> Reals:
            if type(column) is np.ndarray and column.shape == (count,):
                return column.copy()
            names, codes = factorise(column, count)
            return np.asarray(np.fromiter(names, object, len(names))[codes])

        return Labels(tuple(map(copy, self.columns)), self.from_files)

    @staticmethod
    def joined(parts: "Sequence[Labels]") -> "Labels":
        columns = zip(*(part.columns for part in parts), strict=True)
        return Labels(tuple(map(np.concatenate, columns)), parts[0].from_files)

    def coded(self, count: int) -> tuple[list[Hashable], Any]:
        """Return distinct `recognised` labels, and each row's position among them.

        Some may have no rows. The positions are on the host, and of any integer dtype.
        """
        first, *others = self.columns
        is_plain = not others and type(first) is np.ndarray and first.shape == (count,)
        if is_plain and (own := dense_names(first)) is not None:
            return own, first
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


def are_varied(labels: Labels, count: int) -> bool:
    """Tell from some of `count` labels whether there are a thousand or more."""
    some = labels[:: max(count // _GLANCED, 1)]
    size = len(range(0, count, max(count // _GLANCED, 1)))
    return size >= _GLANCED and 2 * len(np.unique(some.coded(size)[1])) > size


def dense_names(column: Any) -> list[Hashable] | None:
    """Return 0, 1 and so on, if the labels in a NumPy or CuPy array can be their own codes."""
    if column.dtype.kind not in "iu":
        return None
    most = int(column.view(column.dtype.str.replace("i", "u")).max())  # negatives are huge
    limit = min(max(_DENSE, len(column) // 16), np.iinfo(column.dtype).max + 1)
    return list(range(most + 1)) if most < limit else None


def visible(text: str) -> str:
    """Return one spelling for all texts that look the same."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def as_read(label: Any) -> Hashable:
    """Return a file's label as a number if that changes no spelling. Empty text is missing."""
    if isinstance(label := recognised(label), (int, float)):
        return label
    if isinstance(label, Missing) or not (text := visible(str(label))):
        return Missing("none")
    if text.removeprefix("-").isdecimal():
        return int(text) if len(text) < 16 and str(int(text)) == text else text
    is_decimal = text.removeprefix("-").replace(".", "", 1).isdecimal()
    return float(text) if is_decimal and str(float(text)) == text else text


def as_shown(names: list[Any], *, from_files: bool) -> list[Hashable]:
    """Return the caller's keys. All of a file's labels are text if any is, a column at a time."""
    if not from_files:
        return names if set(map(type, names)) <= _PLAIN else list(map(shown, names))
    if names and isinstance(names[0], tuple):
        columns = (as_shown(list(each), from_files=True) for each in zip(*names, strict=True))
        return list(zip(*columns, strict=True))
    known = [name for name in names if type(name) is not Missing]
    is_numeric = all(isinstance(name, (int, float)) and abs(name) < np.inf for name in known)
    kind: Any = str if not is_numeric else float if float in set(map(type, known)) else recognised
    return [None if type(name) is Missing else kind(name) for name in names]


def in_order(names: list[Any]) -> list[int]:
    """Return the order that sorts labels, missing ones last; or their own, if they have none."""

    def key(name: Any) -> Any:
        if isinstance(name, tuple):
            return False, tuple(map(key, name))
        return (True,) if isinstance(recognised(name), Missing) else (False, name)

    try:
        return sorted(range(len(names)), key=lambda at: key(names[at]))
    except TypeError:
        return list(range(len(names)))


def factorise(labels: Any, count: int) -> tuple[list[Hashable], Ints]:
    """Return the distinct labels, exactly and in order, and each row's position among them.

    Missing labels are one more label.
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
    names += [Missing()] * (Missing() not in set(names))
    codes = np.full(count, list(map(type, names)).index(Missing))
    codes[~missing] = known
    return names, codes


def sort_by_code(codes: Reals) -> Ints:
    """Return the rows of each code in turn."""
    if (codes[1:] >= codes[:-1]).all():
        return np.arange(len(codes))
    most = int(codes.max())
    return grouped(codes, most + 1)[0] if most < len(codes) else _sorted_rows(codes)


def _sorted_rows(codes: Reals) -> Ints:
    # NumPy sorts plain integers many times faster than it finds their order.
    bits = max(len(codes), int(codes.max(initial=0))).bit_length()
    if 2 * bits < 64:
        return np.sort(codes.astype(np.int64) << bits | np.arange(len(codes))) & ((1 << bits) - 1)
    return np.argsort(codes, kind="stable")


def _compiled_grouped(codes: Reals, count: int) -> tuple[Ints, Ints]:
    order, plain = np.empty(len(codes), np.int64), np.require(codes, np.int64, ["C", "A"])
    return order, kernels.grouped(plain, count, free_threads(), order)


@twin(_compiled_grouped)
def grouped(codes: Reals, count: int) -> tuple[Ints, Ints]:
    """Return the rows of each code below `count` in turn, and how many each has."""
    return _sorted_rows(codes), np.bincount(codes.astype(np.intp), minlength=count)


def _distinct(array: Reals) -> tuple[list[Hashable], Ints]:
    if len(array) > 1 and not array.strides[0]:  # as the name of a file is repeated
        return _distinct(array[:1])[0], np.zeros(len(array), np.int64)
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
        names = list(distinct) if array.dtype.kind in "mM" else distinct.tolist()
        if array.dtype.kind == "V":
            return _merged(names, codes)
        return names[:-1] + list(map(recognised, names[-1:])), codes  # NaN sorts last
    try:
        places: dict[Any, int] = {}
        codes = np.array([places.setdefault(label, len(places)) for label in array], np.int64)
    except TypeError:  # an array of no axes has no hash
        return _merged(list(array), np.arange(len(array)))
    return _merged(list(places), codes)


def _merged(labels: list[Any], codes: Ints) -> tuple[list[Hashable], Ints]:
    """Recognise some labels, which may repeat, and sort them."""
    labels = list(map(recognised, labels))
    names = list(dict.fromkeys(labels))
    names = [names[at] for at in in_order(names)]
    places = {name: place for place, name in enumerate(names)}
    return names, np.array([places[label] for label in labels], np.int64)[codes]
