"""Checks of the caller's options, with messages that name the way out."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


def scalar(value: Any) -> Any:
    """Return the number in an array with no axes, which is what `max()` gives on a GPU."""
    is_array = getattr(value, "shape", None) == () and not isinstance(value, np.generic)
    return value.item() if is_array else value


def check_choice(value: object, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}")


def check_flag(value: object, name: str) -> None:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, not {value!r}")


def check_count(value: object, name: str, least: int) -> int:
    count = scalar(value)
    if isinstance(count, bool) or not isinstance(count, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(count) < least:
        raise ValueError(f"{name} must be at least {least}, not {count}")
    return int(count)


def as_number(value: object, name: str) -> float:
    number = scalar(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    return float(number)


def share(value: object, name: str) -> float:
    number = as_number(value, name)
    if not 0 < number <= 1:
        raise ValueError(f"{name} must be a share above 0 and at most 1, such as 0.95, not {value}")
    return number


def positive_number(value: object, name: str) -> float:
    number = as_number(value, name)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return number


def chance(value: object, name: str) -> float:
    if not 0 < (number := as_number(value, name)) < 1:
        raise ValueError(f"{name} must be above 0 and below 1, such as 0.95, not {value}")
    return number
