"""pandas, Polars and Arrow tables as matrices, a column at a time, without importing any of them.

narwhals would serve for plain columns. But it refuses repeated names.
"""

import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.inputs.column_names import Names
from mvee_gpu.inputs.real_arrays import real_array
from mvee_gpu.runtime.array_types import Bools, Reals
from mvee_gpu.runtime.threads import share_out

_EXACT_INTEGERS = 2**53

_RUN_ROWS = 1 << 19
"""A thread copies so many rows at a time."""


class Column(NamedTuple):
    values: Reals
    missing: Bools | None = None
    """The rows with no value, where `values` cannot show them as NaN or None. It holds 0 there."""


def names_of(table: Any) -> Names | None:
    """Return the names of a table's columns, or None if it is no table."""
    if _is(table, "polars", "LazyFrame"):
        raise TypeError("points is a Polars LazyFrame; pass points.collect()")
    if _is(table, "pandas", "DataFrame") or _is(table, "polars", "DataFrame"):
        return tuple(map(str, table.columns))
    if _is(table, "pyarrow", "Table") or _is(table, "pyarrow", "RecordBatch"):
        return tuple(table.schema.names)
    return None


def names_of_row(row: Any, fitted: Names) -> Names | None:
    """Return the index of a pandas Series that is one row of a frame."""
    if not _is(row, "pandas", "Series"):
        return None
    names = tuple(map(str, row.index))
    return names if row.index.inferred_type == "string" or set(names) == set(fitted) else None


def matrix_of(table: Any, positions: Sequence[int] | None, name: str) -> Reals:
    """Return some columns, or all, with every value exact and NaN for those that are missing."""
    if _is(table, "pandas", "DataFrame"):
        table = table if positions is None else table.iloc[:, positions]
        dtypes = set(table.dtypes.to_numpy())
        if len(dtypes) == 1 and isinstance(dtype := dtypes.pop(), np.dtype) and dtype.kind in "fiu":
            return np.asarray(table.to_numpy())
        named = list(table.items())
    else:
        series = table.get_columns() if _is(table, "polars", "DataFrame") else table.columns
        named = list(zip(names_of(table) or (), series, strict=True))
        named = named if positions is None else [named[position] for position in positions]
    columns = []
    for title, each in named:
        values, missing = column_of(_without_decimals(each))
        values = real_array(values, f"column {title!r} of {name}")
        columns += [Column(part, missing) for part in (values.T if values.ndim == 2 else [values])]
    return _side_by_side(columns, len(table))


def column_at(table: Any, position: int) -> Any:
    if _is(table, "pandas", "DataFrame"):
        return table.iloc[:, position]
    return table.to_series(position) if _is(table, "polars", "DataFrame") else table[position]


def column_of(series: Any) -> Column:
    """Return the exact values of a pandas, Polars or Arrow column, or of anything array-like."""
    dtype: Any = getattr(series, "dtype", None)
    if isinstance(series, np.ma.MaskedArray):
        return Column(series.filled(0), _any(np.ma.getmaskarray(series)))
    if _is(dtype, "pandas", "CategoricalDtype"):
        array = getattr(series, "array", series)
        if array.categories.dtype.kind in "biu" and len(array.categories):
            return Column(np.asarray(array.categories)[array.codes], _any(array.codes < 0))
    elif _is(dtype, "pandas", "ArrowDtype"):
        if dtype.kind in "biuf" or hasattr(dtype.pyarrow_dtype, "index_type"):
            return column_of(getattr(series, "array", series).__arrow_array__())
    elif getattr(dtype, "numpy_dtype", None) is not None and dtype.kind in "biuf":
        missing = _any(np.asarray(series.isna()))
        filling = {} if missing is None else {"na_value": dtype.numpy_dtype.type(0)}
        return Column(series.to_numpy(dtype=dtype.numpy_dtype, **filling), missing)
    elif _is(series, "polars", "Series"):
        whole = dtype.is_integer() or dtype == sys.modules["polars"].Boolean
        if whole and series.null_count():
            return Column(series.fill_null(strategy="zero").to_numpy(), series.is_null().to_numpy())
    elif _is(series, "pyarrow", "ChunkedArray") or _is(series, "pyarrow", "Array"):
        types = sys.modules["pyarrow"].types
        if types.is_dictionary(series.type):
            return column_of(series.cast(series.type.value_type))
        if series.null_count and (types.is_integer(series.type) or types.is_boolean(series.type)):
            zero = False if types.is_boolean(series.type) else 0
            return Column(np.asarray(series.fill_null(zero)), np.asarray(series.is_null()))
    return Column(np.asarray(series))


def _without_decimals(series: Any) -> Any:
    """Going through text gives the nearest float64, as `float` does. A direct cast may not."""
    if _is(getattr(series, "dtype", None), "pandas", "ArrowDtype"):
        series = series.array.__arrow_array__()
    if _is(series, "polars", "Series"):
        return series.cast(str).cast(float) if series.dtype.is_decimal() else series
    if hasattr(getattr(series, "type", None), "precision"):
        return series.cast("string").cast("float64")
    return series


def _side_by_side(columns: Sequence[Column], rows: int) -> Reals:
    dtypes = {column.values.dtype for column in columns}
    if not dtypes or any(column.missing is not None for column in columns):
        dtypes.add(np.dtype(np.float32))
    dtype = np.result_type(*dtypes)
    if dtype == np.float64 and any(_too_wide(column.values) for column in columns):
        dtype = np.dtype(np.longdouble)
    matrix = np.empty((rows, len(columns)), dtype, order="F")

    def fill(tasks: Iterator[int]) -> None:
        for run in (slice(task * _RUN_ROWS, (task + 1) * _RUN_ROWS) for task in tasks):
            for target, (values, missing) in zip(matrix[run].T, columns, strict=True):
                target[:] = values[run]
                if missing is not None:
                    target[missing[run]] = np.nan

    share_out(-(-rows // _RUN_ROWS), fill)
    return matrix


def _too_wide(values: Reals) -> bool:
    if values.dtype.kind not in "iu" or values.itemsize < 8:
        return False
    return max(-int(values.min(initial=0)), int(values.max(initial=0))) > _EXACT_INTEGERS


def _any(mask: Bools) -> Bools | None:
    return mask if mask.any() else None


def _is(value: Any, library: str, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))
