"""Results as CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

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
    fits: Mapping[Any, Result], coordinates: Floats, columns: Sequence[str], label: str | None
) -> str:
    """One row for each support point. `coordinates` holds those of each fit in turn."""
    heads = [
        [*([] if label is None else [key]), row, weight]
        for key, fit in fits.items()
        for row, weight in zip(fit.support.tolist(), fit.weights.tolist(), strict=True)
    ]
    header = [*([] if label is None else [label]), "row", "weight", *columns]
    return as_csv([header, *(h + c for h, c in zip(heads, coordinates.tolist(), strict=True))])


def group_table(fits: Mapping[Any, Result], columns: Sequence[str], label: str) -> str:
    """One row for each group. Axes are numbered from the longest."""
    numbers = range(1, len(columns) + 1)
    rows: list[list[Any]] = [
        [
            *(label, "n_points", "n_skipped", "rank", "volume", "log_volume", "gap", "converged"),
            *(f"center_{name}" for name in columns),
            *(f"radius_{number}" for number in numbers),
            *(f"axis_{number}_{name}" for number in numbers for name in columns),
        ]
    ]
    for key, fit in fits.items():
        shape = fit.ellipsoid
        rows.append(
            [
                *(key, fit.n_points, fit.n_skipped, shape.rank, shape.volume),
                *(shape.log_volume if shape.rank == shape.dimension else None, fit.gap),
                *(fit.converged, *shape.center.tolist(), *shape.radii.tolist()),
                *shape.axes.T.ravel().tolist(),
            ]
        )
    return as_csv(rows)


def _inert(cell: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in tuple("\t\r")):
        return "'" + cell
    return cell
