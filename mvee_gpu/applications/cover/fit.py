"""A few ellipsoids that together hold a shape."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mvee_gpu.applications.cover.partition import partition
from mvee_gpu.applications.cover.result import Cover
from mvee_gpu.applications.groups.fit import warn_of_unconverged
from mvee_gpu.applications.groups.store import GroupFits
from mvee_gpu.fit import fit_points, prepared
from mvee_gpu.inputs import checks, foreign
from mvee_gpu.inputs.column_names import or_numbers
from mvee_gpu.inputs.door import Input, admit, on_host
from mvee_gpu.inputs.real_arrays import finite_rows
from mvee_gpu.runtime.aliases import Ints, Seed
from mvee_gpu.runtime.threads import steady_arithmetic
from mvee_gpu.strategies.options import FitOptions, Options
from mvee_gpu.strategies.progress import Reporter


def mvee_cover(
    points: Any,
    pieces: int | None = None,
    *,
    faces: ArrayLike | None = None,
    seed: Seed = 0,
    **options: Unpack[FitOptions],
) -> Cover:
    """Cover the points with a few ellipsoids of small total volume.

    The partition is a heuristic. Each piece is a proved fit of its own points, so it is proved
    that every point is covered.

    Parameters
    ----------
    points : (n, d) array_like
        They must fit in this machine's memory.
    pieces : int, optional
        The most ellipsoids to use. By default it splits only where that clearly pays.
    faces : (m, 3) array_like of int, optional
        The rows of each triangle's corners. Each triangle then lies whole in one piece.
    seed : int or numpy.random.Generator, optional
        The same number gives the same partition.
    **options
        The options of `mvee` that apply: `eps`, `centered`, `backend`, `device`, `nan_policy`,
        `strategy`, `solver`, `count`, `filtering`, `history`, `max_iterations`, `max_seconds`,
        `progress`. They are for the final fit of each piece.

    Returns
    -------
    Cover
        `Groups` numbered from 0, with `assignment`, `volume` and `contains`.

    Examples
    --------
    >>> import numpy as np
    >>> clump = np.random.default_rng(0).standard_normal((200, 2))
    >>> cover = mvee_cover(np.vstack([clump, clump + 50]))
    >>> len(cover), cover.assignment[[0, -1]]
    (2, array([0, 1]))
    """
    settings = Options.checked("mvee_cover", options)
    pieces = None if pieces is None else checks.check_count(pieces, "pieces", 1)
    return cover_input(admit(points), pieces, faces, seed, settings)


def cover_input(
    points: Input, count: int | None, faces: Any, seed: Seed, options: Options
) -> Cover:
    points, options = prepared(points, options)
    array = on_host(points, "mvee_cover")
    values, random = array.values, np.random.default_rng(seed)
    finite = finite_rows(values, options.nan_policy)
    finite = np.ones(len(values), dtype=bool) if finite is None else finite
    given = np.arange(len(values))[:, None] if faces is None else _checked(faces, len(values))
    complete = finite[given].all(axis=1)
    loose = finite.copy()  # points in no face are covered too, as faces with equal corners
    loose[given[complete]] = False
    corners = np.vstack([given[complete], np.flatnonzero(loose)[:, None].repeat(given.shape[1], 1)])

    plain = Options(centered=options.centered, nan_policy="omit", backend="numpy")
    frame = fit_points(array, plain).ellipsoid._frame
    owners = np.zeros(len(corners), dtype=np.int64)
    if frame.rank and count != 1:
        items = frame.coordinates(values[corners.ravel()].astype(np.float64))
        with steady_arithmetic(0):
            items = items.reshape(*corners.shape, frame.rank)
            owners = partition(items, count, random, centered=options.centered)
        firsts = np.unique(owners, return_index=True)[1]
        owners = firsts.argsort().argsort()[owners]  # number them as they first appear

    members = [_rows(corners[owners == at], len(values)) for at in range(owners.max() + 1)]
    order, numbers = np.concatenate(members), range(len(members))
    report = Reporter(options.progress, len(order))
    fits = GroupFits.of(array, order, np.array(list(map(len, members))), options, report)
    report(last=True)
    columns = or_numbers(array.columns, values.shape[1])
    cover = Cover._of(numbers, numbers, columns, ("piece",), store=fits)
    cover._assignment = np.full(len(given), -1)
    cover._assignment[complete] = owners[: complete.sum()]
    shown = np.full(len(values), len(members))
    shown[corners] = owners[:, None]
    cover._members = [*numbers, -1], shown
    warn_of_unconverged(cover, sorted(fits.unconverged), options)
    return cover


def _rows(corners: Ints, size: int) -> Ints:
    return np.flatnonzero(np.bincount(corners.ravel(), minlength=size))


def _checked(faces: Any, size: int) -> Ints:
    rows = np.asarray(foreign.to_host(faces))
    if rows.ndim != 2 or not rows.shape[1] or rows.dtype.kind not in "iu":
        raise ValueError(
            f"faces must be whole numbers of shape (m, 3), not {rows.dtype} {rows.shape}"
        )
    if rows.size and not 0 <= rows.min() <= rows.max() < size:
        raise ValueError(
            f"faces must be row numbers from 0 to {size - 1}, not {rows.min()} to {rows.max()}"
        )
    return rows.astype(np.int64)
