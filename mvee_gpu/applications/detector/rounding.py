"""Keeping rounding from making an outlier, whether the training rows or the new ones were rounded.

Rounding matters only where the boundary is thin or flat. There are two such cases:

- A column follows from others. The boundary is then widened to allow for errors in all of them.
- A column varies by less than the step that it was rounded to, as a dead unit of an embedding
  does in float16. That step is read off the rounded side.
"""

import numpy as np

from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.array_types import Floats, Reals

_ROUNDED, _SINGLE = 1e-3, 2.0**-23
"""A row may err by this share of each column's spread, as after rounding to three digits, and by
this share of its size, as in float32."""

_DECIMALS = range(12, 2, -1)

_COARSE, _FINE = 4, 0.01
"""A step counts for a column that spans fewer than so many of them, if it is at most this share of
the usual column's extent. So round numbers that were typed are not taken for rounded ones."""

_SAMPLE = 2000


def errors_of(frame: Frame, points: Reals) -> Floats:
    """Return by how much each coordinate of a row may be off, given the training rows."""
    sample = np.asarray(points[:: 1 + len(points) // _SAMPLE], np.float64)
    spread = np.median(np.abs(sample - frame.center), axis=0)
    steps = _steps(frame, sample).min(axis=0)
    return np.asarray(_ROUNDED * spread + _SINGLE * (np.abs(frame.center) + frame.extent) + steps)


def widened(frame: Frame, errors: Floats, allowed: float) -> Frame:
    """Return a frame in which the errors move a row by `allowed` at most, in any direction."""
    if frame.rank:
        turn, moves, _ = np.linalg.svd(frame.transform * errors, full_matrices=False)
        if moves[0] > allowed:
            shrunk = np.minimum(allowed / moves, 1)[:, None] * turn.T @ frame.transform
            frame = Frame(frame.center, shrunk, frame.hull)
    if not frame.hull.is_flat:
        return frame
    hull = frame.hull.with_tolerance(frame.hull.tolerance + np.abs(frame.hull.equations) @ errors)
    return Frame(frame.center, frame.transform, hull)


def unrounded(frame: Frame, points: Reals) -> Reals:
    """Give each entry that is too coarse for its column the likeliest value within its step."""
    if frame.extent.min() > _COARSE * _FINE * np.median(frame.extent):
        return points
    rows = np.array(points, np.float64)
    half = _steps(frame, rows) / 2
    coarse = np.flatnonzero(half.any(axis=1))
    patterns, owners = np.unique(half[coarse] > 0, axis=0, return_inverse=True)
    for at, columns in enumerate(patterns):
        own = coarse[owners.ravel() == at]
        known = np.where(columns, 0, rows[own] - frame.center) @ frame.stacked.T
        units = np.abs(frame.stacked[:, columns]).max(axis=0)
        moves = np.linalg.lstsq(frame.stacked[:, columns] / units, -np.nan_to_num(known).T)[0]
        best = frame.center[columns] + moves.T / units
        cells = np.ix_(own, columns)
        rows[cells] = np.clip(best, rows[cells] - half[cells], rows[cells] + half[cells])
    return rows


def _steps(frame: Frame, rows: Floats) -> Floats:
    """Return the step to which each entry seems to be rounded, or 0 where that does not count."""
    most, steps = _FINE * np.median(frame.extent), np.zeros(rows.shape)
    typed = np.arange(len(rows))
    for decimals in _DECIMALS:
        scaled = rows[typed] * 10.0**decimals
        typed = typed[(np.abs(scaled - np.rint(scaled)) <= _SINGLE * np.abs(scaled)).all(axis=1)]
        if 10.0**-decimals <= most:
            steps[typed] = 10.0**-decimals
    with np.errstate(over="ignore", invalid="ignore"):
        halved = rows.astype(np.float16)
        spacing = np.abs(np.spacing(halved)) * (halved == rows).all(axis=1, keepdims=True)
    steps = np.maximum(steps, np.where(spacing <= most, spacing, 0))
    return np.asarray(steps * (frame.extent < _COARSE * steps))
