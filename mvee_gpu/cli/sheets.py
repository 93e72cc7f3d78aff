"""Results as CSV that is safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # a plain fit should not wait for these to load
    from mvee_gpu.applications.groups.result import Groups
    from mvee_gpu.result import Result
    from mvee_gpu.runtime.aliases import Floats


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    lines = []
    for row in rows:
        # The writer quotes a cell for CR or LF only if its terminator holds both.
        csv.writer(line := io.StringIO()).writerow(map(_inert, row))
        lines.append(line.getvalue()[:-2] + "\n")
    return "".join(lines)


def support_table(
    fits: Mapping[Any, Result], coordinates: Floats, columns: Sequence[str], titles: Sequence[str]
) -> str:
    """One row for each support point. `coordinates` holds those of each fit in turn."""
    heads = [
        [*(key if len(titles) > 1 else [key] * len(titles)), row, weight]
        for key, fit in fits.items()
        for row, weight in zip(fit.support.tolist(), fit.weights.tolist(), strict=True)
    ]
    header = [*titles, "row", "weight", *columns]
    return as_csv([header, *(h + c for h, c in zip(heads, coordinates.tolist(), strict=True))])


def group_table(groups: Groups) -> str:
    """One row for each group. A measure that a group does not have is blank."""
    columns, count = groups._table(), len(groups._group_by)
    labels = [list(groups)] if count == 1 else [values.tolist() for _, values in columns[:count]]
    cells = [[None if v != v else v for v in values.tolist()] for _, values in columns[count:]]
    return as_csv(chain([[name for name, _ in columns]], zip(*labels, *cells, strict=True)))


def _inert(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r")):
        return "'" + cell
    return cell
