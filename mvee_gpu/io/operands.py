"""The two sides of a test of `--where`, and their comparison.

Numbers compare as numbers, times as times, and all else as text. What a cell is depends on that
cell and its column alone, so a test means the same in every block and beside any other test.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.inputs.labels import visible
from mvee_gpu.io.conditions import Literal
from mvee_gpu.io.text.cells import MISSING, Notation
from mvee_gpu.io.times import Time, nanoseconds, orders_of, time_of
from mvee_gpu.runtime.array_types import Bools

EXACT = 1 << 53
"""A float64 holds every whole number up to this."""

_TRUTHS = {"true": 1, "false": 0}
_LIKE_A_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+")
_LIKE_A_CLOCK = re.compile(r"\d\d?:\d\d")


class Reading(NamedTuple):
    """An operand as numbers, times or text."""

    values: Any = 0
    has: Any = np.False_
    """Which rows can be read so."""
    ahead: Any = 0
    has_zone: Any = np.False_


class Operand:
    """Numbers or times: a column of a binary file, or a number in the test."""

    is_literal = False
    is_spelt = False
    """It is text, which may stand for numbers or times."""
    is_declared = False
    """Its file has types, and so its author meant its text as text, and its zone for all times."""

    def __init__(self, name: str, values: Any) -> None:
        """Times with a zone come as records of the time that is shown, and the same in UTC."""
        self.name, self._values = name, np.ma.getdata(values)[()]
        self._shown = self._values["shown"] if self._values.dtype.names else self._values
        self.is_missing = np.ma.getmask(values) | (self._shown != self._shown)
        self.is_declared = True

    @staticmethod
    def of(literal: Literal) -> "Operand":
        if isinstance(literal, str):
            operand: Operand = Spelt(repr(literal), np.array(literal), Notation())
        else:
            operand = Operand(repr(literal), 0)
            operand.numbers = Reading(literal, np.True_)  # a Python number takes a column's dtype
        operand.is_literal, operand.is_declared = True, False
        return operand

    @cached_property
    def numbers(self) -> Reading:
        return Reading() if self._shown.dtype.kind == "M" else Reading(self._values, np.True_)

    def times(self, day_first: bool) -> Reading:
        if self._shown.dtype.kind != "M":
            return Reading()
        shown = nanoseconds(self._shown)
        if not self._values.dtype.names:
            return Reading(shown, np.True_)
        return Reading(shown, np.True_, shown - nanoseconds(self._values["utc"]), np.True_)

    def is_typed(self, day_first: bool) -> Any:
        return self.numbers.has | self.times(day_first).has | self.clocks.has

    clocks = texts = Reading()
    orders: set[bool] | None = None
    """As `orders_of` gives them."""

    def example(self, rows: Bools) -> str:
        return "times" if self._shown.dtype.kind == "M" else "numbers"


class Spelt(Operand):
    """Text. Each distinct cell is read once, and only as what it is compared with."""

    is_spelt = True

    def __init__(self, name: str, cells: Any, notation: Notation) -> None:
        self.name, self._notation = name, notation
        self._times: dict[bool, Reading] = {}
        places: dict[Any, int] = {}
        codes = [places.setdefault(cell, len(places)) for cell in cells.ravel().tolist()]
        self._codes = np.array(codes, np.intp).reshape(cells.shape)
        self.cells = [visible("" if cell is None else str(cell)) for cell in places]
        self.is_missing = self._by_row(
            [cell in (*MISSING, "nan", "NaN", "NaT") for cell in self.cells]
        )

    def _by_row(self, values: list[Any], dtype: type = bool) -> Any:
        return np.array(values, dtype)[self._codes]

    def _reading(self, values: list[Any]) -> Reading:
        has = [each is not None and each == each for each in values]
        filled = [each if is_there else 0 for each, is_there in zip(values, has, strict=True)]
        return Reading(self._by_row(filled, object), self._by_row(has))

    @cached_property
    def numbers(self) -> Reading:
        return self._reading(list(map(self._number, self.cells)))

    def _number(self, cell: str) -> float | None:
        if cell.lstrip("+-").isdecimal():
            with suppress(ValueError):
                return int(cell)
        return _TRUTHS.get(cell.lower(), self._notation.read(cell))

    def times(self, day_first: bool) -> Reading:
        if day_first not in self._times:
            is_year = self.is_literal and re.fullmatch(r"\d{4}", self.cells[0])
            cells = [self.cells[0] + "-01"] if is_year else self.cells
            self._times[day_first] = self._of_times([time_of(cell, day_first) for cell in cells])
        return self._times[day_first]

    @cached_property
    def clocks(self) -> Reading:  # type: ignore[override]
        return self._of_times(
            [
                _LIKE_A_CLOCK.match(cell) and time_of(f"1970-01-01 {cell}", True)
                for cell in self.cells
            ]
        )

    def _of_times(self, times: list[Time | None]) -> Reading:
        shown = self._reading([each and each.shown for each in times])
        return Reading(*shown[:2], *self._reading([each and each.ahead for each in times])[:2])

    @cached_property
    def texts(self) -> Reading:  # type: ignore[override]
        return Reading(self._by_row(self.cells, object), np.True_)

    @cached_property
    def orders(self) -> set[bool] | None:  # type: ignore[override]
        return orders_of(self.cells)

    def example(self, rows: Bools) -> str:
        return f"{self.cells[self._codes[rows.argmax()]][:40]!r}"


def compare(
    holds: Callable[[Any, Any], Any], column: Operand, other: Operand, day_first: bool
) -> Bools:
    """Return the rows that pass. Refuse a row whose two sides have no type in common."""
    is_order = holds(0, 1) != holds(1, 0)
    if other.is_literal and other.is_missing and not (is_order or column.is_spelt):
        return np.asarray(holds(column.is_missing, True))  # as in z != ''
    # Beside a number or a time a missing value fails. Beside text it is the text that it shows.
    is_gap = column.is_missing & (other.is_typed(day_first) | (not column.is_spelt))
    if not other.is_literal:
        is_gap = is_gap | other.is_missing & (column.is_typed(day_first) | column.is_missing)
    passing, undecided = np.zeros(len(is_gap), bool), ~is_gap
    for ours, theirs in _common_types(column, other, day_first, is_order=is_order):
        if (rows := undecided & ours.has & theirs.has).any():
            if np.any(ours.has_zone | theirs.has_zone):
                passing |= rows & _compare_zoned(holds, ours, theirs, rows, column, other)
            else:
                passing |= rows & _compare_exactly(holds, ours.values, theirs.values)
            undecided &= ~rows
        if not undecided.any():
            break
    if not undecided.any():
        return passing
    second = other.name if other.is_literal else f"{other.example(undecided)} in {other.name}"
    raise ValueError(
        f"column {column.name} holds {column.example(undecided)}, which --where cannot compare "
        f"with {second}. Compare numbers with numbers, text with 'text', and times with a time "
        "such as '2024-06-30 12:00'"
    )


def _common_types(
    column: Operand, other: Operand, day_first: bool, *, is_order: bool
) -> Iterator[tuple[Reading, Reading]]:
    """Yield both sides as each type in turn. A column is read only as what the other side is."""
    are_spelt = column.is_spelt and other.is_spelt
    are_text = are_spelt and column.is_declared and (other.is_literal or other.is_declared)
    if np.any(other.numbers.has) and not are_text:
        yield column.numbers, other.numbers
    if np.any(other.times(day_first).has):
        yield column.times(day_first), other.times(day_first)
    if np.any(other.clocks.has):
        yield column.clocks, other.clocks
    if not are_spelt:
        return
    is_time = other.times(day_first).has & ~other.numbers.has
    if is_order:  # as text, 10 would come before 9, and April before March
        is_unlike = is_time | other.clocks.has | column.times(day_first).has | column.clocks.has
        is_unlike |= (other.numbers.has | column.numbers.has) & (not are_text)
        is_unlike |= other.is_literal and bool(_LIKE_A_DATE.match(other.texts.values))
    else:  # a spreadsheet saves dates as numbers
        is_unlike = is_time & column.numbers.has if np.any(is_time) else np.False_
    yield column.texts, other.texts._replace(has=~is_unlike)


def _compare_exactly(holds: Any, *sides: Any) -> Any:
    """NumPy would round a wide integer beside a float, which Python does not."""
    whole = [side for side in sides if np.asarray(side).dtype.kind in "iu"]
    has_floats = any(np.asarray(side).dtype.kind == "f" for side in sides)
    if whole and has_floats and not -EXACT < np.min(whole[0]) <= np.max(whole[0]) < EXACT:
        sides = np.asarray(sides[0]).astype(object), np.asarray(sides[1]).astype(object)
    with np.errstate(over="ignore", invalid="ignore"):
        return holds(*sides)


def _compare_zoned(
    holds: Any, ours: Reading, theirs: Reading, rows: Bools, column: Operand, other: Operand
) -> Any:
    """A time with no zone is in the zone that a column declares, and else in doubt."""
    by_clock = holds(ours.values, theirs.values)
    in_utc = holds(ours.values - ours.ahead, theirs.values - theirs.ahead)
    is_unzoned = rows & (ours.has_zone != theirs.has_zone)
    if other.is_literal and not theirs.has_zone:
        if column.is_declared or not np.any(is_unzoned & (by_clock != in_utc)):
            return by_clock
        raise ValueError(
            f"the times in column {column.name} have zones, and {other.name} has none; in --where, "
            "end its time of day with Z for UTC, or with an offset such as +02:00"
        )
    if is_unzoned.any():
        raise ValueError(
            f"--where cannot compare {column.name} with {other.name}, since only one of them has a "
            "time zone; leave the zone out, or give it to both"
        )
    return in_utc
