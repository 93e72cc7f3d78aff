"""Labels in JSON. One that JSON has no value for is an object that names its kind."""

import datetime
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mvee_gpu.inputs.labels import Missing, recognised, shown


def encode(label: Any) -> Any:
    if isinstance(missing := recognised(label), Missing):
        label = shown(missing)
    match label:
        case np.datetime64():
            return {"datetime64": str(label)}
        case np.timedelta64():
            return {"timedelta64": [int(label.astype(np.int64)), str(label.dtype)]}
        case np.generic() if not isinstance(label.item(), np.generic):
            return encode(label.item())
        case float() if not math.isfinite(label):
            return {"float": str(label)}
        case None | int() | float() | str():
            return label
        case tuple():
            return {"tuple": list(map(encode, label))}
        case bytes():
            return {"bytes": label.hex()}
        case datetime.timedelta():
            return encode(np.timedelta64(getattr(label, "asm8", label)))
        case datetime.date():
            kind = "datetime" if isinstance(label, datetime.datetime) else "date"
            return {kind: label.isoformat()}
    raise TypeError(
        f"JSON cannot hold the label {label!r}; use numbers, text, dates or tuples, or use pickle"
    )


def decode(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    label = np.nan if content == "NaT" and kind != "datetime64" else _DECODERS[kind](content)
    return shown(recognised(label))


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "datetime64": np.datetime64,
    "timedelta64": lambda pair: np.int64(pair[0]).astype(pair[1]),
    "float": float,
    "tuple": lambda parts: tuple(map(decode, parts)),
    "bytes": bytes.fromhex,
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
}
