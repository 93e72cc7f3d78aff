"""A condition of `--where`, applied to the blocks of one file.

A row that fails it becomes a row of NaN. So every job skips it, and row numbers stay the file's.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from mvee_gpu.inputs.real_arrays import exact_below
from mvee_gpu.io.conditions import (
    Column,
    Comparison,
    Condition,
    Junction,
    Literal,
    Membership,
    parse,
    tests_of,
)
from mvee_gpu.io.formats.contract import Pick, Reader, Span
from mvee_gpu.io.text.cells import Notation
from mvee_gpu.runtime.array_types import Bools, Reals

_EXACT = 1 << 53
_TRUTHS = {"true": 1, "false": 0}


class RowFilter:
    def __init__(self, text: str, reader: Reader, find: Callable[[str], int]) -> None:
        """`find` gives the position of a column among the reader's fields."""
        self._condition = parse(text)
        self._notation, self._is_text = Notation(getattr(reader, "decimal", ".")), reader.is_text
        self.fields: dict[str, int] = {}
        self._spelt: set[int] = set()
        """Fields that a float64 will not do for."""
        self.passed: dict[Span, int] = {}
        """How many rows passed, in each span that this process has read to its end."""
        for test in tests_of(self._condition):
            values = test[1:] if isinstance(test, Comparison) else (test.column, *test.choices)
            own = {each.name: find(each.name) for each in values if isinstance(each, Column)}
            self.fields |= own
            numeric = all(at >= 0 and reader.numeric[at] for at in own.values())
            if not numeric or any(map(_needs_spelling, values)):
                self._spelt |= set(own.values())
        for name, at in self.fields.items():
            if at in reader.vectors or at in reader.packed:
                raise ValueError(f"column {name!r} has several numbers; --where needs one of them")

    def widened(self, pick: Pick) -> Pick:
        """Add the fields that it needs, after the others. Text is best parsed as coordinates."""
        columns, extras = list(pick.columns), list(pick.extras)
        for at in dict.fromkeys(self.fields.values()):
            if at not in extras and (at not in columns or (self._is_text and at in self._spelt)):
                (columns if self._is_text and at not in self._spelt else extras).append(at)
        return Pick(tuple(columns), tuple(extras))

    def passing(self, fields: Mapping[int, Reals]) -> Bools:
        return self._holds(self._condition, {name: fields[at] for name, at in self.fields.items()})

    def _holds(self, condition: Condition, columns: Mapping[str, Reals]) -> Bools:
        if isinstance(condition, Junction):
            parts = (self._holds(part, columns) for part in condition.parts)
            return reduce(np.logical_and if condition.needs_all else np.logical_or, parts)
        if isinstance(condition, Membership):
            name, choices = condition.column.name, condition.choices
            if len({isinstance(each, str) for each in choices}) > 1:
                raise ValueError(f"the list for {name!r} in --where mixes numbers and text")
            values, known = self._as(name, columns[name], text=isinstance(choices[0], str))
            found = np.isin(values, _in_dtype(choices, values.dtype), kind="sort")
            return np.asarray((found != condition.negated) & known)
        sides: list[Any] = [
            columns[each.name] if isinstance(each, Column) else each for each in condition[1:]
        ]
        literals = [each for each in sides if not isinstance(each, np.ndarray)]
        text = isinstance(literals[0], str) if literals else all(map(_is_text, sides))
        known = np.True_
        for at, each in enumerate(condition[1:]):
            if isinstance(each, Column):
                sides[at], is_there = self._as(each.name, columns[each.name], text=text)
                known, dtype = known & is_there, np.asarray(sides[at]).dtype
        if dtype.kind == "M":
            sides = [_time(each) if isinstance(each, str) else each for each in sides]
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(condition.holds(*sides) & known, bool)

    def _as(self, name: str, column: Reals, *, text: bool) -> tuple[Any, Any]:
        """Return a column as text or times, or else as numbers, and where it is not missing."""
        values: Any = np.ma.getdata(column)
        if values.ndim != 1:
            raise ValueError(f"column {name!r} has several numbers; --where needs one of them")
        if values.dtype.kind == "O":
            values = values.astype(str)
        if text and not _is_text(values):
            raise ValueError(f"column {name!r} holds numbers; in --where, write those unquoted")
        if not text and _is_text(values):
            distinct, codes = np.unique(values.astype(str), return_inverse=True)
            numbers = [self._number(name, each) for each in distinct.tolist()]
            values = np.array(numbers, object if any(map(_needs_spelling, numbers)) else float)
            values = values[codes]
        known = values == values if values.dtype.kind in "fOM" else np.True_
        return values, known & ~np.ma.getmask(column)

    def _number(self, name: str, cell: str) -> float:
        with suppress(ValueError):
            return int(cell)
        if (number := _TRUTHS.get(cell.lower(), self._notation.read(cell))) is None:
            raise ValueError(
                f"column {name!r} holds text such as {cell[:40]!r}, which --where cannot compare "
                "with a number; put what it is compared with in quotes"
            )
        return number


def blanked(points: Reals, passing: Bools) -> Reals:
    """Return floats that hold each point exactly, with NaN in the rows that do not pass."""
    dtype = np.promote_types(points.dtype, np.float32)
    if dtype != points.dtype and np.abs(points.astype(dtype)).max() >= exact_below(points.dtype):
        if np.finfo(np.longdouble).nmant < 63:
            raise ValueError("--where would round its integers on this machine; filter them first")
        dtype = np.dtype(np.longdouble)
    # Adding costs the same whichever rows pass, and leaves the reader's own array alone.
    return np.asarray(points + np.array([np.nan, -0.0], dtype).take(passing)[:, None])


def _needs_spelling(value: Column | Literal) -> bool:
    return isinstance(value, str) or (isinstance(value, int) and abs(value) >= _EXACT)


def _is_text(values: Any) -> bool:
    return values.dtype.kind in "UOM"


def _time(text: str) -> np.datetime64:
    try:
        return np.datetime64(text)
    except ValueError:
        raise ValueError(f"{text!r} in --where is not a time such as '2024-06-30T12:00'") from None


def _in_dtype(choices: tuple[Any, ...], dtype: np.dtype[Any]) -> Any:
    """Leave out those that no value of the dtype can equal."""
    if dtype.kind in "iu":
        limits = np.iinfo(dtype)
        whole = [
            int(each) for each in choices if limits.min <= each <= limits.max and each % 1 == 0
        ]
        return np.array(whole, dtype)
    with np.errstate(over="ignore"):
        exact = list(map(_time, choices)) if dtype.kind == "M" else choices
        return np.array(exact, dtype if dtype.kind in "fO" else None)
