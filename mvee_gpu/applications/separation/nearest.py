"""The nearest pair of pieces of two shapes, for many problems at once, in NumPy or in CuPy."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.geometry.columns import contracted, library
from mvee_gpu.geometry.frames import stacked_product
from mvee_gpu.geometry.precise import UNIT
from mvee_gpu.geometry.separation import Pairs, contacts, highest

_RUN_VALUES, _DEVICE_VALUES = 1 << 16, 1 << 22
"""Of the matrices that are solved at a time. On the host they stay in the cache."""

_BOUNDS = 1 << 20
"""So many pairs of pieces are bounded at a time."""

RIGID = 1e-4
"""A pose may stretch by this much, as one in float32 does. The proof takes it as it is."""

_MOST_BLUR = 3e-9
"""The long axes of a thin ellipsoid are less precise. The margin for that is at most this share."""


class Pieces(NamedTuple):
    """For P problems, or one for them all, with K pieces each."""

    center: Any
    """(P, K, d)."""
    radii: Any
    axes: Any


class Nearest(NamedTuple):
    """Each has a row for each problem."""

    distance: Any
    normal: Any
    point_a: Any
    point_b: Any
    piece_a: Any
    piece_b: Any


def nearest(a: Pieces, b: Pieces, poses: Any, count: int, unit: float) -> Nearest:
    """`poses` are (P, d + 1, d + 1), or None. The distances allow for answers of this rounding."""
    problems = library(a.center).arange(count)
    if a.center.shape[1] == b.center.shape[1] == 1 or not count:
        return _solved(a, b, poses, (problems, 0 * problems, 0 * problems), np.inf + problems, unit)

    # The pair with the lowest bound goes first, and its distance then rules out most others.
    hopes = []
    for rows, bounds in _bounds(a, b, poses, count):
        hopes.append((rows, bounds.argmin(axis=1), bounds.min(axis=1)))
    rows, columns, lowest = map(np.concatenate, zip(*hopes, strict=True))
    size = a.center.shape[1]
    own = lowest.reshape(count, size).argmin(axis=1)
    first = problems, own, columns[problems * size + own]
    found = _solved(a, b, poses, first, np.inf + problems, unit)
    for rows, bounds in _bounds(a, b, poses, count):
        at, other = np.nonzero(bounds < found.distance[rows // size, None])
        owners, own = rows[at] // size, rows[at] % size
        is_new = (own != first[1][owners]) | (other != first[2][owners])
        if len(owners := owners[is_new]):
            rivals = _solved(
                a, b, poses, (owners, own[is_new], other[is_new]), found.distance[owners], unit
            )
            best = highest(owners, -rivals.distance)
            best = best[rivals.distance[best] < found.distance[owners[best]]]
            for kept, new in zip(found, rivals, strict=True):
                kept[owners[best]] = new[best]
    return found


def _bounds(a: Pieces, b: Pieces, poses: Any, count: int) -> Iterator[tuple[Any, Any]]:
    """Yield the gaps between balls around the pieces: a row for each problem and piece of a."""
    (size, d), step = a.center.shape[1:], max(_BOUNDS // b.center[0].size, 1)
    for start in range(0, count * size, step):
        rows = library(a.center).arange(start, min(start + step, count * size))
        owners, own = rows // size, rows % size
        center = a.center[owners % len(a.center), own]
        if poses is not None:  # it is less work to move a back
            pose = poses[owners % len(poses)]
            center = stacked_product((center - pose[:, :d, d])[:, None], pose[:, :d, :d])[:, 0]
        others = owners if len(b.center) > 1 else slice(None)
        apart = np.sqrt(sum((b.center[others, :, j] - center[:, j, None]) ** 2 for j in range(d)))
        reach = a.radii[owners % len(a.center), own, :1] + b.radii[others, :, 0]
        slack = (
            0
            if poses is None
            else _stretch(pose)[:, None] * (abs(center).sum(axis=1, keepdims=True) + apart + reach)
        )
        yield rows, apart - reach * (1 + 1e-8) - slack


def _stretch(poses: Any) -> Any:
    """Bound how far each is from rigid."""
    turns = poses[:, :-1, :-1]
    errors = stacked_product(turns.swapaxes(1, 2), turns) - library(poses).eye(turns.shape[1])
    return abs(errors).sum(axis=(1, 2)) + 64 * UNIT


def check_poses(poses: Any) -> None:
    last = library(poses).eye(poses.shape[1])[-1]
    is_rigid = (_stretch(poses) <= RIGID * poses.shape[1] ** 2) & (
        abs(poses[:, -1] - last).sum(axis=1) <= RIGID
    )
    if not (is_rigid.all() and np.isfinite(poses).all()):
        raise ValueError(
            "each pose must be a rigid motion [[R, t], [0, 1]], with a rotation R and a finite "
            "shift t in its last column. If t is in the last row, transpose it. To scale a shape, "
            "use Ellipsoid.transformed"
        )


def _solved(
    a: Pieces, b: Pieces, poses: Any, which: tuple[Any, Any, Any], enough: Any, unit: float
) -> Nearest:
    """`which` has the problem of each pair, and its two pieces."""
    d = a.center.shape[2]
    step = max((_RUN_VALUES if isinstance(enough, np.ndarray) else _DEVICE_VALUES) // d**2, 1)
    runs = (slice(start, start + step) for start in range(0, max(len(enough), 1), step))
    parts = [_run(a, b, poses, [each[run] for each in which], enough[run], unit) for run in runs]
    columns = [np.concatenate(each, axis=-1).T for each in zip(*parts, strict=True)]
    return Nearest._make([*columns, *which[1:]])


def _picked(array: Any, numbers: Any) -> Any:
    """Return some of the items of an array (P, K, ...), in its last axis."""
    return np.moveaxis(array.reshape(-1, *array.shape[2:]).take(numbers, 0), 0, -1).copy("C")


def _run(
    a: Pieces, b: Pieces, poses: Any, which: list[Any], enough: Any, unit: float
) -> tuple[Any, Any, Any, Any]:
    (owners, own, other), sides = which, []
    for side, piece in (a, own), (b, other):
        count, size, d = side.center.shape
        sides.append([_picked(each, owners * (size * (count > 1)) + piece) for each in side])
    (center_a, radii_a, axes_a), (center_b, radii_b, axes_b) = sides
    moved = 0.0
    if poses is not None:
        pose = _picked(poses[:, None], owners * (len(poses) > 1))
        moved = abs(center_b).sum(axis=0) + abs(pose[:d, d]).sum(axis=0)
        center_b = contracted("ijn,jn->in", pose[:d, :d], center_b) + pose[:d, d]
        axes_b = contracted("ikn,kjn->ijn", pose[:d, :d], axes_b)
    delta, size = center_b - center_a, radii_a[0] + radii_b[0]
    apart = abs(delta).sum(axis=0)
    scale = np.maximum(size, 1e-17 * apart + 1e-300)
    pairs = Pairs(np.stack([axes_a * (radii_a / scale), axes_b * (radii_b / scale)]), delta / scale)
    least, most = (
        radii_a[-1] / (radii_a[-1] + radii_b[0] + 1e-300),
        radii_a[0] / (radii_a[0] + radii_b[-1] + 1e-300),
    )
    shares = np.stack([np.maximum(least - RIGID, 0), np.minimum(most + RIGID, 1)])
    gap, normal, v = contacts(pairs, shares, enough / scale + 2 * _MOST_BLUR)

    aspect = np.maximum(*(each[0] / (each[-1] + 1e-300) for each in (radii_a, radii_b)))
    blur = np.minimum(4 * d * UNIT * aspect, _MOST_BLUR) * size
    margin = blur + (d + 4) * (unit * (size + apart) + UNIT * moved)
    offsets = pairs.offsets(v) * scale
    return gap * scale - margin, normal, center_a + offsets[0], center_b - offsets[1]
