"""What a pickle of a `Batch` holds: columns for the plain fits of lanes, and the others whole."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mvee_gpu.backends.columns import Table, width_of
from mvee_gpu.io import stored
from mvee_gpu.strategies.fits import Fits, Origin

_COLUMNS = (
    *("rank", "center", "radii", "axes", "noise", "gap", "rounding"),
    *("n_points", "n_skipped", "rounds", "iterations"),
)

_ORIGIN = ("eps", "centered", "kernels", "seconds", "min_radius")


def to_record(fits: Fits, eps: float) -> dict[str, Any]:
    is_plain = (fits.origin_of == 0) & (fits.rank == fits.dimension)
    is_plain &= fits.origins[0].engine == "lanes"
    record = {
        "format_version": stored.FORMAT_VERSION,
        "count": len(fits),
        "dimension": fits.dimension,
        "eps": eps,
        "results": {number: fits.result(number) for number in np.flatnonzero(~is_plain).tolist()},
    }
    if is_plain.any():
        columns = {name: getattr(fits, name).copy() for name in _COLUMNS}
        columns["support"], columns["weights"] = fits.padded_support()
        origin = {name: getattr(fits.origins[0], name) for name in _ORIGIN}
        record["lanes"] = origin | {"records": columns | {"transform": fits.transform}}
    return record


def from_record(record: Mapping[str, Any]) -> Fits:
    with stored.reading(record, "batch"):
        count, d, others = record["count"], record["dimension"], record["results"]
        fits = _of_lanes(record["lanes"], count, d) if "lanes" in record else Fits.blank(count, d)
        fits.put([(np.fromiter(others, np.int64), Fits.of(list(others.values()), d))])
        return fits


def _of_lanes(lanes: Mapping[str, Any], count: int, d: int) -> Fits:
    columns, backend = lanes["records"], "cuda" if lanes["kernels"] == "cuda" else "numpy"
    origin = Origin("lanes", backend, **{name: lanes[name] for name in _ORIGIN})
    # Version 0.3 kept each support in no order.
    has_weight = columns["weights"] > 0
    order = np.argsort(np.where(has_weight, columns["support"], np.inf), kind="stable")
    support = np.take_along_axis(np.where(has_weight, columns["support"], 0), order, 1)
    weights = np.take_along_axis(columns["weights"], order, 1)
    table = Table(np.zeros((count, width_of(d))), support.ravel().astype(np.int64), weights.ravel())
    fits = Fits.written(table, d, origin, None)
    for name in _COLUMNS:
        setattr(fits, name, columns[name])
    fits.maps, fits.tolerance, fits.order = columns["transform"], 1, np.arange(d)
    fits.support_at, fits.support_size = np.arange(count) * order.shape[1], has_weight.sum(axis=1)
    fits.passes = 2 + fits.rounds
    fits.evaluations = (1 + fits.rounds) * (fits.n_points + fits.n_skipped)
    return fits
