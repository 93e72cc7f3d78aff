"""One read of labelled points in a host array, each in its own label's frame."""

from typing import NamedTuple

import numpy as np

from mvee_gpu.backends.chunk import LabelWindow
from mvee_gpu.backends.host.scan import running_total
from mvee_gpu.backends.selection import FAR, NOTHING, Tick, cuts_for
from mvee_gpu.compiled import active, kernels, twin
from mvee_gpu.geometry.frames import Frames
from mvee_gpu.runtime.array_types import Floats, Ints, Reals
from mvee_gpu.runtime.threads import free_threads

_STEP_VALUES = 1 << 20
"""Of the frames that NumPy copies, one for each row."""


class GroupSweep(NamedTuple):
    rows: Ints
    """Those that score above the cut of their label, in no order."""
    scores: Floats
    cuts: Floats
    """For each label, as are the counts below."""
    sizes: Ints
    missing: Ints
    first_missing: int
    kernels: str = "numpy"


def _compiled_sweep(points: Reals, codes: Reals, window: LabelWindow, tick: Tick) -> GroupSweep:
    report, frames = running_total(tick), window.frames.packed if window.frames else None
    request = frames, window.first_id, window.lows, window.keep, free_threads(), report
    found = kernels.scan_groups(points, codes[:, None], *request)
    report(len(points))
    return GroupSweep(*found, kernels=active())


@twin(_compiled_sweep)
def sweep_groups(points: Reals, codes: Reals, window: LabelWindow, tick: Tick) -> GroupSweep:
    """`codes` holds the key of each row."""
    owners, count = codes.astype(np.int64), len(window.lows)
    scores = np.empty(len(points))
    step = max(_STEP_VALUES // points.shape[1] ** 2, 1)
    for start in range(0, len(points), step):
        some = points[run := slice(start, start + step)]
        if window.frames:
            found = _scores(some, window.frames[owners[run]])
        else:
            found = _draws(window.first_id + start + np.arange(len(some)))
        scores[run] = np.where(np.isfinite(some).all(axis=1), found, NOTHING)
        tick(len(some))
    rows, bad = np.flatnonzero(scores > window.lows[owners]), scores == NOTHING
    cuts = np.maximum(window.lows, cuts_for(scores[rows], owners[rows], count, window.keep))
    rows = rows[scores[rows] > cuts[owners[rows]]]
    sizes, missing = (np.bincount(each, minlength=count) for each in (owners, owners[bad]))
    return GroupSweep(rows, scores[rows], cuts, sizes, missing, int(bad.argmax()))


def _scores(points: Reals, frames: Frames) -> Floats:
    """Score each point in its own frame."""
    with np.errstate(all="ignore"):
        offsets = points.astype(np.float64) - frames.center
        squares = np.einsum("nij,nj->ni", frames.stacked, offsets) ** 2
        on_hull = np.arange(points.shape[1]) < frames.rank[:, None]
        along, across = squares.sum(1, where=on_hull), squares.max(1, where=~on_hull, initial=0)
        off_hull = FAR * (1 + np.fmin(across, 1e100))
        return np.asarray(np.where(across <= 1, np.fmin(along, FAR), off_hull))


def _draws(ids: Ints) -> Floats:
    """See `draw` in kernels/cpu/scan/groups.h."""
    mixed = ids.astype(np.uint64)
    mixed = (mixed ^ mixed >> 31) * 0x9E3779B97F4A7C15
    mixed = (mixed ^ mixed >> 29) * 0xBF58476D1CE4E5B9
    return np.asarray((mixed >> 11) * 2.0**-53)
