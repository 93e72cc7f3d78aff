"""Between a table of fits and the records of JSON, a column at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mvee_gpu.applications.shapes.fit import ShapesResult
from mvee_gpu.applications.trimmed.fit import TrimmedResult
from mvee_gpu.geometry.axes import log_ball
from mvee_gpu.result import Result
from mvee_gpu.strategies.fits import Fits


def dicts_of(fits: Fits) -> list[dict[str, Any]]:
    """Return `to_dict` of each result. Plain ones of one origin share all but their numbers."""
    transform, d = np.ascontiguousarray(fits.maps), fits.dimension
    with np.errstate(all="ignore"):
        log_volume = log_ball(d) - np.log(np.abs(transform.diagonal(0, 1, 2))).sum(axis=1)
        numbers = {
            name: getattr(fits, name) for name in ("center", "radii", "axes", "gap", "rounding")
        }
        numbers |= {"transform": transform, "matrix": transform.mT @ transform}
        numbers |= {"volume": np.exp(log_volume), "log_volume": log_volume}
    is_plain = (fits.rank == d) & ~np.triu(transform, 1).any(axis=(1, 2)) & (fits.declined == 0)
    for values in numbers.values():
        is_plain &= np.isfinite(values).reshape(len(fits), -1).all(axis=1)
    is_plain &= fits.converged & (fits.origin_of == fits.origin_of[first := int(is_plain.argmax())])
    numbers |= {name: getattr(fits, name).astype(np.int64) for name in ("n_points", "n_skipped")}
    stats = {
        name: getattr(fits, name).astype(np.int64)
        for name in ("rounds", "iterations", "evaluations")
    }
    stats["passes"] = fits.passes

    shared, (support, weights) = fits.result(first).to_dict(), fits.padded_support()
    lists = (
        each.tolist() for each in (is_plain, fits.support_size.astype(np.int64), support, weights)
    )
    rows = zip(*lists, _rows_of(numbers), _rows_of(stats), strict=True)
    return [
        shared
        | own
        | {"support": held[:count], "weights": shares[:count], "stats": shared["stats"] | work}
        if plain
        else fits.result(at).to_dict()
        for at, (plain, count, held, shares, own, work) in enumerate(rows)
    ]


def _rows_of(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def frames_of(records: Sequence[Mapping[str, Any]], dimension: int) -> Fits:
    """Return a table that is complete enough to measure points by."""
    is_full = np.array([record["rank"] == dimension for record in records], bool)
    full = Fits.blank(int(is_full.sum()), dimension)
    chosen = [records[at] for at in np.flatnonzero(is_full).tolist()]
    full.center = np.reshape([record["center"] for record in chosen], full.center.shape)
    full.maps = np.reshape([record["transform"] for record in chosen], full.maps.shape)
    full.rank, full.tolerance = dimension, 1
    full.noise = full.frames.noise
    flat = Fits.of([restored(records[at]) for at in np.flatnonzero(~is_full).tolist()], dimension)
    fits = Fits.blank(len(records), dimension)
    fits.put([(np.flatnonzero(is_full), full), (np.flatnonzero(~is_full), flat)])
    return fits


def restored(record: Mapping[str, Any]) -> Result:
    if "outliers" in record:
        return TrimmedResult.from_dict(record)
    return (ShapesResult if "contact_points" in record else Result).from_dict(record)
