"""`separation`: its shapes, its poses and its gradients, in the caller's library."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.applications.batch.result import Batch
from mvee_gpu.applications.groups.result import Groups
from mvee_gpu.applications.groups.table import exact_array
from mvee_gpu.applications.separation.nearest import Nearest, Pieces, check_poses, nearest
from mvee_gpu.backends import gradients
from mvee_gpu.backends.queries import where_they_lie
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.precise import UNIT
from mvee_gpu.inputs import foreign, tracing
from mvee_gpu.inputs.column_names import ColumnOrder, Names
from mvee_gpu.inputs.real_arrays import real_array
from mvee_gpu.result import Result
from mvee_gpu.runtime.public import public


@public
@dataclass(frozen=True, eq=False)
class Separation:
    """How far apart two shapes are. Each field has the leading axes of the poses and the batches.

    Attributes
    ----------
    distance : float or array
        It is never above the truth. Where the shapes overlap, it is minus the depth.
    normal : (..., d) array
        The unit vector from a to b. Two planes with this normal show the distance.
    point_a, point_b : (..., d) array
        The nearest points, or the deepest. The second is `distance` along `normal` from the first.
    piece_a, piece_b : label, array or None
        For a `Cover` or `Groups`, the label of the piece that is nearest to the other shape.
    """

    distance: Any
    normal: Any
    point_a: Any
    point_b: Any
    piece_a: Any = None
    piece_b: Any = None


class _Side(NamedTuple):
    pieces: Pieces
    """In NumPy, or those of a batch in its own library."""
    columns: Names | None = None
    labels: list[Any] | None = None
    batch: Batch | None = None


@tracing.uncompiled
def separation(
    a: Ellipsoid | Result | Groups[Any] | Batch,
    b: Ellipsoid | Result | Groups[Any] | Batch,
    *,
    pose: Any = None,
) -> Separation:
    """Find the distance between two solid shapes, or the depth of their overlap, with a proof.

    Parameters
    ----------
    a, b : Ellipsoid, Result, Cover, Groups or Batch
        A `Cover` or `Groups` stands for the union of its pieces. A `Batch` is taken set by set.
    pose : (..., d + 1, d + 1) array_like, optional
        Rigid motions [[R, t], [0, 1]] of b. A batch counts as their last leading axis.

    Returns
    -------
    Separation
        In the library and on the device of a batch or of the poses. Its `distance` has gradients
        with respect to those.

    Examples
    --------
    >>> found = separation(Ellipsoid.from_axes([0, 0], [2, 1]), Ellipsoid.from_axes([5, 0], 1))
    >>> round(found.distance, 9), found.point_a.round(6)
    (2.0, array([2., 0.]))
    """
    one, other = _side(a, "a"), _side(b, "b")
    other, d = _matched(one, other), one.pieces.center.shape[2]
    if pose is not None:
        pose = (
            pose if foreign.has_library(pose) else np.asarray(real_array(pose, "pose"), np.float64)
        )
        if tuple(pose.shape[-2:]) != (d + 1, d + 1):
            raise ValueError(
                f"pose must have shape (..., {d + 1}, {d + 1}), not {tuple(pose.shape)}"
            )
    lead = _leading_axes(one, other, pose)
    found = Nearest(*(_shaped(each, lead) for each in _found(one, other, pose, lead)))
    distance = _with_gradient(found, one, other, pose, lead)
    pieces = _labels(one.labels, found.piece_a), _labels(other.labels, found.piece_b)
    is_number = isinstance(distance, np.ndarray | np.generic) and not lead
    return Separation(float(distance) if is_number else distance, *found[1:4], *pieces)


def _side(shape: Any, name: str) -> _Side:
    if isinstance(shape, Batch):
        stacks = (shape._stacks.column(each)[:, None, ...] for each in Pieces._fields)
        return _Side(Pieces(*stacks), batch=shape)
    if isinstance(shape, Groups):
        if not shape:
            raise ValueError(f"{name} has no pieces")
        fits = shape._shapes().with_axes()
        columns = shape[next(iter(shape))].ellipsoid.columns
        return _Side(
            Pieces(*(getattr(fits, each)[None].copy() for each in Pieces._fields)),
            columns,
            list(shape),
        )
    if not isinstance(own := getattr(shape, "ellipsoid", shape), Ellipsoid):
        kinds = "an Ellipsoid, a Result, a Cover, Groups or a Batch"
        raise TypeError(f"{name} must be {kinds}, not {type(shape).__name__}")
    return _Side(Pieces(*(getattr(own, each)[None, None] for each in Pieces._fields)), own.columns)


def _matched(one: _Side, other: _Side) -> _Side:
    """Named columns are matched by name."""
    if (d := one.pieces.center.shape[2]) != (e := other.pieces.center.shape[2]):
        raise ValueError(f"a is {d}-D, and b is {e}-D")
    if (
        one.columns
        and other.columns
        and (order := ColumnOrder(one.columns).positions(other.columns))
    ):
        center, radii, axes = other.pieces
        return other._replace(pieces=Pieces(center[:, :, order], radii, axes[:, :, order]))
    return other


def _leading_axes(one: _Side, other: _Side, pose: Any) -> tuple[int, ...]:
    shapes = [(len(each.batch),) for each in (one, other) if each.batch is not None]
    shapes += [] if pose is None else [tuple(pose.shape[:-2])]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"the batches and the poses have the leading axes {', '.join(map(str, shapes))}, which "
            "do not match; for every pose of every set, pass pose[:, None]"
        ) from None


def _found(one: _Side, other: _Side, pose: Any, lead: tuple[int, ...]) -> Any:
    """Solve with a row for each problem in each of the caller's arrays."""
    count, d = math.prod(lead), one.pieces.center.shape[2]
    given = [(each, 1) for side in (one, other) if side.batch is not None for each in side.pieces]
    given += [] if pose is None else [(pose, pose.ndim - 2)]
    arrays = []
    for array, axes in given:
        xp, rest = tracing.namespace(array), tuple(array.shape[axes:])
        arrays.append(xp.reshape(xp.broadcast_to(tracing.stop(array), lead + rest), (count, *rest)))
    unit = UNIT if all(map(foreign.has_float64, arrays)) else 2.0**-23

    def solve(placed: Any, *plain: Any) -> Nearest:
        left = list(plain)
        a, b = (
            Pieces(*(placed(each) if side.batch is None else left.pop(0) for each in side.pieces))
            for side in (one, other)
        )
        if left:
            check_poses(left[0])
        return nearest(a, b, left[0] if left else None, len(plain[0]) if plain else 1, unit)

    layouts: list[tracing.Layout] = [((count,), float), *[((count, d), float)] * 3]
    layouts += [((count,), int)] * 2
    return tracing.outside(lambda *plain: where_they_lie(solve, plain), layouts, *arrays)


def _shaped(array: Any, lead: tuple[int, ...]) -> Any:
    return tracing.namespace(array).reshape(array, lead + tuple(array.shape[1:]))


def _with_gradient(
    found: Nearest, one: _Side, other: _Side, pose: Any, lead: tuple[int, ...]
) -> Any:
    """The distance changes as the two nearest points move along the normal."""
    changes = [None if side.batch is None else side.batch._derivatives() for side in (one, other)]
    traced = [
        side.batch._points
        for side, of in zip((one, other), changes, strict=True)
        if of and side.batch is not None
    ]
    if not (traced := traced + [pose] * tracing.is_traced(pose)):
        return found.distance
    xp = tracing.namespace(model := traced[0])
    distance, normal, point = (tracing.beside(model, each) for each in (*found[:2], found.point_b))
    inward = normal  # in b's own frame
    if pose is not None:
        fixed = tracing.stop(pose := tracing.beside(model, pose))
        turn, shift = fixed[..., :-1, :-1], fixed[..., :-1, -1]
        inward, own = ((each[..., None, :] @ turn)[..., 0, :] for each in (normal, point - shift))
        if tracing.is_traced(pose):
            moves = tracing.change(pose)[..., :-1, :]
            move = xp.sum(moves[..., :-1] * own[..., None, :], axis=-1) + moves[..., -1]
            distance = distance + xp.sum(normal * move, axis=-1)
    for of, outward in zip(changes, (normal, -inward), strict=True):
        if of:
            motion = of.motion()
            count, _, d = motion.center.shape
            normals = xp.permute_dims(xp.reshape(outward, (-1, count, d)), (1, 0, 2))
            distance = distance + xp.reshape(
                gradients.of_signed_distance(0, None, normals, motion).mT, lead
            )
    return distance


def _labels(labels: list[Any] | None, numbers: Any) -> Any:
    """Whole numbers are in the library of the answer, and other labels are objects in NumPy."""
    if labels is None:
        return None
    if isinstance(numbers, np.ndarray | np.generic) and not numbers.ndim:
        return labels[int(numbers)]
    table, xp = exact_array(labels), tracing.namespace(numbers)
    if table.dtype.kind == "i" and abs(table).max() < 2**31:
        return xp.reshape(
            xp.take(foreign.like(numbers, table), xp.reshape(numbers, (-1,))), numbers.shape
        )
    return (
        None
        if foreign.is_tracer(numbers)
        else np.fromiter(labels, object)[foreign.to_host(numbers)]
    )
