"""Checks of the caller's arguments, with messages that name the way out."""

import math
import numbers
from collections.abc import Collection
from decimal import Decimal
from typing import Any

import numpy as np

from mvee_gpu.arrays import Reals

MAX_DIMENSION = 2000


def real_array(values: Any, name: str) -> Reals:
    """View array-like `values` as a NumPy array of real numbers. An array is not copied."""
    if isinstance(values, (str, bytes)) or hasattr(values, "__fspath__"):
        raise TypeError(f"{name} must be numbers, not text; to load a file, call read_points(path)")
    if hasattr(values, "toarray"):
        raise TypeError(f"{name} is a sparse matrix; pass {name}.toarray()")
    if np.ma.is_masked(values):
        raise TypeError(
            f"{name} has masked values; pass {name}.astype(float).filled(nan), which marks them"
        )
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of equal length: {error}") from None
    if array.dtype == object:
        array = _from_objects(array, name)
    check_dtype(array.dtype, name)
    return array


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


def _from_objects(array: Reals, name: str) -> Reals:
    """Convert what NumPy makes of a table with mixed column types."""
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array of numbers, not {type(array.item()).__name__}")
    converted = np.empty(array.shape)
    for index, value in np.ndenumerate(array):
        if isinstance(value, (numbers.Real, Decimal, np.bool_)):
            converted[index] = value
        elif value is None or type(value).__name__ == "NAType":
            converted[index] = np.nan
        else:
            kind = "text" if isinstance(value, (str, bytes)) else type(value).__name__
            raise TypeError(
                f"{name} must hold real numbers, but entry {index} is {kind}: {value!r}; "
                "select the numeric columns"
            )
    return converted


def check_shape(shape: tuple[Any, ...], name: str = "points") -> None:
    """Refuse anything but (n, d) with n ≥ 1 and 1 ≤ d ≤ MAX_DIMENSION. An n of None is unknown."""
    if shape[:1] == (0,):
        raise ValueError(f"there are no points: {name} is empty, with shape {shape}")
    if len(shape) != 2:
        advice = {1: "for one coordinate a point, use reshape(-1, 1)"}.get(
            len(shape), "reshape it to one row a point"
        )
        raise ValueError(f"{name} must be 2-D, with shape (n, d), not {shape}; {advice}")
    if shape[1] == 0:
        raise ValueError(f"{name} has no columns: its shape is {shape}")
    if shape[1] > MAX_DIMENSION:
        raise ValueError(
            f"{name} has shape {shape}, and the limit is {MAX_DIMENSION} dimensions; each point "
            "must be a row, so if they are the columns, transpose the array"
        )


def check_choice(value: object, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}")


def check_flag(value: object, name: str) -> None:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, not {value!r}")


def check_count(value: object, name: str, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")


def as_number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    return float(value)


def share(value: object, name: str) -> float:
    number = as_number(value, name)
    if not 0 < number <= 1:
        raise ValueError(f"{name} must be a share above 0 and at most 1, such as 0.95, not {value}")
    return number


def missing_value(row: int) -> ValueError:
    return ValueError(
        f"row {row} holds NaN or infinity; remove such rows, or pass nan_policy='omit' to skip them"
    )


def positive_number(value: object, name: str) -> float:
    number = as_number(value, name)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return number
