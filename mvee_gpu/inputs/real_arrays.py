"""NumPy arrays of real numbers, and the shapes that a cloud may have."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np

from mvee_gpu.inputs import foreign
from mvee_gpu.runtime.array_types import Bools, Reals

MAX_DIMENSION = 2000

_NUMBERS = (numbers.Real, Decimal, np.bool_)


class NoFiniteRowsError(ValueError):
    def __str__(self) -> str:
        return "there are no points: every row holds NaN or infinity"


def real_array(values: Any, name: str) -> Reals:
    """View array-like `values` as a NumPy array of real numbers. A host array is not copied."""
    if isinstance(values, (str, bytes)) or hasattr(values, "__fspath__"):
        raise TypeError(f"{name} must be numbers, not text; to load a file, call read_points(path)")
    if hasattr(values, "toarray"):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray()")
    if np.ma.is_masked(values):
        raise TypeError(
            f"{name} has masked values; pass {name}.astype(float).filled(nan), which marks them"
        )
    try:
        array = _as_numpy(values)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of equal length: {error}") from None
    if array.dtype == object:
        array = _from_objects(array, name)
    check_dtype(array.dtype, name)
    return array


def _as_numpy(values: Any) -> Reals:
    try:
        return np.asarray(foreign.to_host(values))
    except TypeError:
        if not isinstance(values, (list, tuple)):
            raise
    return np.array([_as_numpy(each) for each in values])  # rows or numbers that are on a GPU


def check_queried(shape: tuple[int, ...], count: int, d: int) -> None:
    """Refuse points that are neither for each set of a batch, nor for all of them."""
    if len(shape) not in (2, 3) or shape[-1] != d or tuple(shape[:-2]) not in ((), (count,)):
        raise ValueError(
            f"the batch has {count:,} sets in {d}-D, so points must have shape ({count}, m, {d}) "
            f"or (m, {d}), not {tuple(shape)}; for one point in each set, pass points[:, None]"
        )


def check_dtype(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind in "biuf":
        return
    advice = {
        "c": "complex values; pass the real and imaginary parts as two columns",
        "M": "dates; convert them to numbers, such as seconds",
        "m": "durations; convert them to numbers, such as seconds",
        "V": "records; stack the fields that you want with numpy.column_stack",
    }.get(dtype.kind, "text; convert it to numbers or leave it out")
    raise TypeError(f"{name} must hold real numbers, but dtype {dtype} holds {advice}")


def exact_below(dtype: np.dtype[np.generic]) -> float:
    """Return the magnitude up to which values of a real dtype convert to float64 exactly."""
    if dtype.kind == "f":
        return np.inf if dtype.itemsize <= 8 else 0.0
    return np.inf if dtype.itemsize < 8 else 2.0**53


def _from_objects(array: Reals, name: str) -> Reals:
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array of numbers, not {type(array.item()).__name__}")
    others = {kind for kind in set(map(type, array.flat)) if not issubclass(kind, _NUMBERS)}
    if wrong := {kind for kind in others if kind.__name__ not in ("NoneType", "NAType")}:
        index, value = next(each for each in np.ndenumerate(array) if type(each[1]) in wrong)
        kind = "text" if isinstance(value, (str, bytes)) else type(value).__name__
        raise TypeError(
            f"{name} must hold real numbers, but entry {index if index[1:] else index[0]} is "
            f"{kind}: {value!r}; select the numeric columns"
        )
    if others:
        missing = np.fromiter(map(others.__contains__, map(type, array.flat)), bool, array.size)
        array = np.where(missing.reshape(array.shape), np.nan, array)
    return array.astype(np.float64)


def as_rows(array: Any, name: str) -> Any:
    """Return an array as (n, d), which OpenCV's contours (n, 1, d) are but for an axis."""
    if len(array.shape) == 3 and array.shape[1] == 1:
        array = array[:, 0]
    check_shape(array.shape, name)
    return array


def check_shape(shape: tuple[Any, ...], name: str = "points") -> None:
    """Refuse anything but (n, d) with n ≥ 1 and 1 ≤ d ≤ MAX_DIMENSION. An n of None is unknown."""
    if shape[:1] == (0,):
        raise ValueError(f"there are no points: {name} is empty, with shape {shape}")
    if len(shape) != 2:
        advice = {
            1: "for one coordinate a point, use reshape(-1, 1)",
            3: "mvee_batch fits each set of a batch (B, n, d); for one ellipsoid around them all, "
            "reshape it to one row a point",
        }.get(len(shape), "reshape it to one row a point")
        raise ValueError(f"{name} must be 2-D, with shape (n, d), not {shape}; {advice}")
    if shape[1] == 0:
        raise ValueError(f"{name} has no columns: its shape is {shape}")
    if shape[1] > MAX_DIMENSION:
        raise ValueError(
            f"{name} has shape {shape}, and the limit is {MAX_DIMENSION} dimensions; each point "
            "must be a row, so if they are the columns, transpose it or use numpy.column_stack"
        )


def check_batch(shape: tuple[int, ...]) -> None:
    if len(shape) != 3:
        advice = "mvee fits one set" if len(shape) == 2 else "reshape it to (-1, n, d)"
        raise ValueError(f"points must be 3-D, with shape (B, n, d), not {shape}; {advice}")
    if 0 in shape:
        raise ValueError(f"there are no points: the batch is empty, with shape {shape}")


def checked_sizes(sizes: Any, batch: Any) -> Any:
    """Return the rows in use of each set, as int64. Both arrays are NumPy's, or both CuPy's."""
    count, rows = batch.shape[:2]
    if sizes is None:
        return np.full_like(batch, rows, np.int64, shape=(count,), order="C")
    if sizes.shape != (count,):
        raise ValueError(
            f"sizes must have shape ({count},), with an entry for each set, not {sizes.shape}"
        )
    if sizes.dtype.kind not in "iu":
        raise TypeError(
            f"sizes must be whole numbers, not {sizes.dtype}; for a mask, see nan_policy"
        )
    sizes = sizes.astype(np.int64)
    if (wrong := (sizes < 1) | (sizes > rows)).any():
        at = int(wrong.argmax())
        raise ValueError(
            f"sizes must be from 1 to {rows}, but that of set {at} is {int(sizes[at])}"
        )
    return sizes


def check_width(shape: tuple[int, ...], dimension: int) -> None:
    if shape[-1:] != (dimension,):
        raise ValueError(
            f"the ellipsoid is {dimension}-D, so points must have shape ({dimension},) or "
            f"(n, {dimension}), not {shape}"
            + ("; join coordinates with numpy.column_stack" if shape[:-1] == (dimension,) else "")
        )


def finite_rows(points: Reals, nan_policy: str) -> Bools | None:
    """Apply `nan_policy`. Return which rows to keep, or None for all."""
    if points.dtype.kind != "f" or (finite := np.isfinite(points)).all():
        return None
    rows = np.asarray(finite.all(axis=1))
    if nan_policy == "raise":
        raise missing_value(int(rows.argmin()))
    if not rows.any():
        raise NoFiniteRowsError
    return rows


def missing_value(*index: int) -> ValueError:
    """The index is that of a row, or of a set and its row."""
    place = " of set ".join(map(str, reversed(index)))
    return ValueError(
        f"row {place} holds NaN or infinity; remove such rows, or pass nan_policy='omit' to skip "
        "them"
    )
