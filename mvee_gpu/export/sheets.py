"""Results as CSV that is safe to open in a spreadsheet."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # a plain fit should not wait for these to load
    from mvee_gpu.applications.groups.result import Groups
    from mvee_gpu.result import Result
    from mvee_gpu.runtime.array_types import Floats


_RUN = 1024
"""So many rows of a table are turned into text at a time."""


def as_csv(rows: Iterable[Sequence[Any]]) -> Iterator[str]:
    # The writer quotes a cell for CR or LF only if its terminator holds both.
    writer = csv.writer(SimpleNamespace(write=lambda line: line[:-2] + "\n"))
    return (writer.writerow(map(_inert, row)) for row in rows)


def support_table(
    fits: Mapping[Any, Result], coordinates: Floats, columns: Sequence[str], titles: Sequence[str]
) -> Iterator[str]:
    """One row for each support point. `coordinates` holds those of each fit in turn."""
    heads = [
        [*(key if len(titles) > 1 else [key] * len(titles)), row, weight]
        for key, fit in fits.items()
        for row, weight in zip(fit.support.tolist(), fit.weights.tolist(), strict=True)
    ]
    header = [*titles, "row", "weight", *columns]
    return as_csv([header, *(h + c for h, c in zip(heads, coordinates.tolist(), strict=True))])


def group_table(groups: Groups) -> Iterator[str]:
    """One row for each group. A measure that a group does not have is blank."""
    columns, count = groups._table(), len(groups._group_by)
    labels = [list(groups)] if count == 1 else [values.tolist() for _, values in columns[:count]]
    yield from as_csv([[name for name, _ in columns]])
    for run in (slice(start, start + _RUN) for start in range(0, len(groups), _RUN)):
        cells = [[None if v != v else v for v in each[run].tolist()] for _, each in columns[count:]]
        yield from as_csv(zip(*(each[run] for each in labels), *cells, strict=True))


def _inert(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r")):
        return "'" + cell
    return cell
