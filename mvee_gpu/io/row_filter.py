"""A condition of `--where`, applied to the blocks of one file.

A row that fails it becomes a row of NaN. So every job skips it, and row numbers stay the file's.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np

from mvee_gpu.inputs.real_arrays import exact_below
from mvee_gpu.io.conditions import Column, Comparison, Condition, Junction, parse, tests_of
from mvee_gpu.io.formats.contract import Pick, Reader, Span
from mvee_gpu.io.operands import EXACT, Operand, Spelt, compare
from mvee_gpu.io.text.cells import Notation
from mvee_gpu.io.times import orders_of
from mvee_gpu.runtime.array_types import Bools, Reals

_MOST_DECIMALS = 9
"""A scale or an offset with more is no round decimal."""


class RowFilter:
    def __init__(self, text: str, reader: Reader, find: Callable[[str], int]) -> None:
        """`find` gives the position of a column among the reader's fields."""
        self._condition, self._reader = parse(text), reader
        self.fields: dict[str, int] = {}
        self.passed: dict[Span, int] = {}
        """How many rows passed, in each span that this process has read to its end."""
        self._orders: dict[int, set[bool]] = {}
        self._literals: dict[Any, Operand] = {}
        quoted = set()
        for test in tests_of(self._condition):
            own = {each.name: find(each.name) for each in test[1:] if isinstance(each, Column)}
            self.fields |= own
            numeric = all(map(self._is_numeric, own.values()))
            if not numeric or isinstance(test.right, str):
                quoted |= set(own.values())
        self._floats = set(self.fields.values()) - quoted if reader.is_text else set()
        """Fields of a text file that are parsed with the coordinates, which is quicker."""
        for name, at in self.fields.items():
            if at in reader.vectors or at in reader.packed:
                raise ValueError(f"column {name!r} has several numbers; --where needs one of them")

    def _is_numeric(self, field: int) -> bool:
        return field >= 0 and bool(self._reader.numeric[field])

    def widened(self, pick: Pick, *, spelt: bool = False) -> Pick:
        """Add the fields that it needs, after the others."""
        columns, extras = list(pick.columns), list(pick.extras)
        for at in dict.fromkeys(self.fields.values()):
            wanted = columns if at in self._floats and not spelt else extras
            wanted += [at] * (at not in wanted and at not in extras)
        return Pick(tuple(columns), tuple(extras), tuple(extras[len(pick.extras) :]))

    def may_be_rounded(self, fields: Mapping[int, Reals]) -> bool:
        """Tell whether the block must be read again, with its numbers as they are spelt."""
        floats = (fields[at] for at in self._floats if fields[at].dtype.kind == "f")
        return any(np.fmax.reduce(np.abs(each)) >= EXACT for each in floats)

    def passing(self, fields: Mapping[int, Reals]) -> Bools:
        columns = {name: self._operand(name, fields[at]) for name, at in self.fields.items()}
        return self._holds(self._condition, columns)

    def _operand(self, name: str, values: Any) -> Operand:
        if values.ndim != 1:
            raise ValueError(f"column {name!r} has several numbers; --where needs one of them")
        if values.dtype.kind in "OU":
            operand = Spelt(repr(name), values, Notation(getattr(self._reader, "decimal", ".")))
            operand.is_declared = not self._reader.is_text
            return operand
        if scaling := self._reader.scalings.get(self.fields[name]):  # 35 × 0.01 is above 0.35
            is_round = (
                np.allclose(np.round(scaling, k), scaling, 2e-7, 0)
                for k in range(_MOST_DECIMALS + 1)
            )
            places = next((k for k, is_so in enumerate(is_round) if is_so), None)
            values = values if places is None else values.round(places)
        return Operand(repr(name), values)

    def _holds(self, condition: Condition, columns: Mapping[str, Operand]) -> Bools:
        if isinstance(condition, Junction):
            parts = (self._holds(part, columns) for part in condition.parts)
            return reduce(np.logical_and if condition.needs_all else np.logical_or, parts)
        holds, left, right = condition
        column = columns[left.name]
        other = columns[right.name] if isinstance(right, Column) else self._literal(right)
        is_gap_test = isinstance(right, str) and other.is_missing
        if is_gap_test and column.is_spelt and self._is_numeric(self.fields[left.name]):
            column = Operand(column.name, np.where(column.is_missing, np.nan, 0))
        ways = sorted(self._ways(condition, column, other), reverse=True)
        first, *others = (compare(holds, column, other, day_first) for day_first in ways)
        if any((each != first).any() for each in others):
            raise ValueError(
                f"in the test of column {column.name}, nothing shows whether a date such as "
                "04/03/2024 has the day or the month first; write the dates as 2024-03-04"
            )
        return first

    def _literal(self, literal: Any) -> Operand:
        if (key := repr(literal)) not in self._literals:
            self._literals[key] = Operand.of(literal)
        return self._literals[key]

    def _ways(self, test: Comparison, *sides: Operand) -> set[bool]:
        """Return whether the day may come first, and whether the month may."""
        if not (sides[1].orders or np.any(sides[1].times(True).has)):
            return {True}
        known = [
            self._order_of(self.fields[value.name]) if isinstance(value, Column) else side.orders
            for value, side in zip(test[1:], sides, strict=True)
            if side.orders is not None
        ]
        return (set.intersection(*filter(None, known)) if any(known) else set()) or {True}

    def _order_of(self, field: int) -> set[bool]:
        """Look through the file, as far as the first date that tells."""
        if field not in self._orders:
            found = (orders_of(set(map(str, cells.tolist()))) for cells in self._cells_of(field))
            told = (each for each in found if each is not None and len(each) < 2)
            self._orders[field] = next(told, {True, False})
        return self._orders[field]

    def _cells_of(self, field: int) -> Iterator[Reals]:
        reader = self._reader
        pick = Pick((next(at for at, is_so in enumerate(reader.numeric) if is_so),), (field,))
        return (
            each.extras[0] for span in reader.spans() for each in reader.read(span, pick, False)
        )


def blanked(points: Reals, passing: Bools) -> Reals:
    """Return floats that hold each point exactly, with NaN in the rows that do not pass."""
    dtype = np.promote_types(points.dtype, np.float32)
    if dtype != points.dtype and np.abs(points.astype(dtype)).max() >= exact_below(points.dtype):
        if np.finfo(np.longdouble).nmant < 63:
            raise ValueError("--where would round its integers on this machine; filter them first")
        dtype = np.dtype(np.longdouble)
    # Adding costs the same whichever rows pass, and leaves the reader's own array alone.
    return np.asarray(points + np.array([np.nan, -0.0], dtype).take(passing)[:, None])
