"""What HDF5 and Zarr say of an array's values: the CF conventions, and what was never written."""

import base64
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.io.formats.npy import Entry
from mvee_gpu.io.limits import MAX_CHUNK_BYTES, MAX_UNWRITTEN_VALUES
from mvee_gpu.runtime.array_types import Reals


class Packing(NamedTuple):
    """A value is stored × scale + offset, unless it is one of `fills`."""

    scale: Any = None
    offset: Any = None
    fills: tuple[Any, ...] = ()
    is_in_steps: bool = False

    @staticmethod
    def of(entry: Entry, attributes: Mapping[str, Any], fill: Any) -> "Packing":
        """The array's own `fill` marks missing values too, unless it is the everyday 0 or 1."""
        if entry.dtype.kind not in "iuf":
            return Packing()
        scale, offset = (
            _factor(attributes, name, entry) for name in ("scale_factor", "add_offset")
        )
        fills = [] if fill is None or fill in (0, 1) else [fill]
        for name in ("_FillValue", "missing_value"):
            fills += _numbers(attributes[name], name).tolist() if name in attributes else []
        with np.errstate(all="ignore"):
            floats = entry.dtype.kind == "f"
            stored = [entry.dtype.type(each) if floats else each for each in fills if each == each]
        return Packing(scale, offset, tuple(stored), not floats and scale is not None)

    def of_column(self, at: int) -> tuple[float, float]:
        offset = [0.0] if self.offset is None else self.offset
        return self.scale[at % len(self.scale)], offset[at % len(offset)]

    def apply(self, block: Reals) -> Reals:
        missing = np.isin(block, self.fills) if self.fills else np.False_
        if self.scale is None and self.offset is None and not missing.any():
            return block
        values = block.astype(np.float64)
        values *= 1.0 if self.scale is None else self.scale
        values += 0.0 if self.offset is None else self.offset
        values[missing] = np.nan
        return values


def _numbers(value: Any, name: str) -> Reals:
    try:
        if isinstance(value, str) and value.endswith("="):  # as xarray puts floats in Zarr
            return np.frombuffer(base64.b64decode(value), "<f8")
        array = np.ravel(value)
        return array if array.dtype.kind in "iuf" else array.astype(np.float64)
    except (ValueError, TypeError):
        raise ValueError(f"its attribute {name} is {value!r:.60}, not a number") from None


def _factor(attributes: Mapping[str, Any], name: str, entry: Entry) -> Reals | None:
    if name not in attributes:
        return None
    values = _numbers(attributes[name], name).astype(np.float64)
    if len(values) not in (1, *entry.shape[1:][-1:]) or not np.isfinite(values).all():
        raise ValueError(f"its {name} must be one finite number, or one for each column")
    return values


def check_chunks(name: str, entry: Entry) -> None:
    if math.prod(entry.chunks or ()) * entry.dtype.itemsize > MAX_CHUNK_BYTES:
        raise ValueError(f"array {name!r} has chunks past the limit of 2 GB; store smaller ones")


def is_hollow(declared: int, stored: float) -> bool:
    return declared - stored > max(0.9 * declared, MAX_UNWRITTEN_VALUES)


def unwritten_share(name: str, entry: Entry, pieces: tuple[int, ...], stored: int) -> float:
    """Return the share of an array's `pieces` that is not stored. Refuse a vast, hollow array."""
    check_chunks(name, entry)
    total = math.prod(
        -(-size // max(piece, 1)) for size, piece in zip(entry.shape, pieces, strict=True)
    )
    share = max(1 - stored / total, 0.0) if total else 0.0
    if is_hollow(math.prod(entry.shape), (1 - share) * math.prod(entry.shape)):
        raise unwritten(name, entry, share)
    return share


def unwritten(name: str, entry: Entry, share: float) -> ValueError:
    return ValueError(
        f"array {name!r} declares the shape {entry.shape}, but {share:.0%} of it was never "
        "written; let its writer finish, cut it to the rows that it has, or give it a _FillValue"
    )
