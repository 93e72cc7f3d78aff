"""The rules of the JSON format, shared by everything that is stored."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from mvee_gpu.runtime.array_types import Floats

FORMAT_VERSION = 1


def strict(value: Floats | float) -> Any:
    """Return plain floats or nested lists, with None where JSON has no number."""
    if type(value) is float:
        return value if math.isfinite(value) else None
    array = np.asarray(value)
    finite = np.isfinite(array)
    return (array if finite.all() else np.where(finite, array.astype(object), None)).tolist()  # type: ignore[call-overload]


def or_infinity(value: float | None) -> float:
    return math.inf if value is None else float(value)


def dumps(record: Mapping[str, Any]) -> str:
    """Write one key a line. Python prints the shortest digits that give the same float back."""
    lines = (f"  {json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in record.items())
    return "{\n" + ",\n".join(lines) + "\n}"


def loads(text: str | bytes) -> Any:
    try:
        return json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"not a stored fit, since it is not valid JSON: {error}") from None


@contextmanager
def reading(record: object, what: str) -> Iterator[None]:
    """Check the version of a record, and turn any fault in its fields into one clear error."""
    if not isinstance(record, Mapping) or "format_version" not in record:
        raise ValueError(f"not a stored {what}: expected a JSON object with a format_version")
    version = record["format_version"]
    if type(version) is not int or version != FORMAT_VERSION:
        raise ValueError(
            f"this {what} has format_version {version!r}, and this release reads version "
            f"{FORMAT_VERSION}; upgrade mvee-gpu"
        )
    try:
        yield
    except KeyError as error:
        raise ValueError(f"the stored {what} lacks the field {error}") from None
    except (TypeError, ValueError, IndexError, OverflowError) as error:
        raise ValueError(f"the stored {what} is damaged: {error}") from None
