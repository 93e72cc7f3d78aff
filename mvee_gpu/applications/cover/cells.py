"""The proof that some ellipsoids hold a solid: points whose convex hulls cover it.

Take any box. The part of the solid in it has extreme points of two kinds only: corners of the box
that are inside the solid, and points of the surface. So it lies in the hull of those corners, and
of the corners of any patches that hold the surface there. An ellipsoid that holds these points
holds all that part.

Boxes are halved, and the patches with them, until the points of each fit in one ellipsoid. Then
they become its members. A box that is given up on has members too, so nothing is left out: the
search decides only how far the final fits must grow.
"""

from itertools import product

import numpy as np

from mvee_gpu.applications.cover.mesh import SIDE, Solid, bounds, runs
from mvee_gpu.applications.cover.union import Union
from mvee_gpu.runtime.array_types import Floats, Ints

_CORNERS = np.array(list(product((0, 1), repeat=3)))

_FIRST_SIZE, _LEAST_SIZE = SIDE >> 2, SIDE >> 20
"""The sides of the boxes. The least lets one int64 number them all."""

_MOST_BOXES = 30_000
"""No more are halved at a time. The rest, which stick out least, are given up on."""

_SQUARES = 1 << 21
"""So many distances are held at a time."""


def members(solid: Solid, union: Union, slack: float) -> list[Floats]:
    """Return points of the lattice for each ellipsoid. Together their hulls hold the solid.

    In squared distance, a member is outside by at most `slack` more than the solid near it is.
    """
    size, patches = _FIRST_SIZE, _patches(solid.vertices[solid.faces])
    boxes = np.indices((SIDE // size,) * 3).reshape(3, -1).T
    found: list[tuple[Floats, Ints]] = []
    while len(boxes):
        boxes = boxes[_keys(boxes).argsort()]
        patches = _shortened(patches, size)
        holders, touching = _meetings(patches, boxes, size)
        corners = (boxes[:, None] + _CORNERS).reshape(-1, 3)
        _, firsts, same = np.unique(_keys(corners), return_index=True, return_inverse=True)
        inside = np.flatnonzero(solid.holds(corners[firsts] * float(size))[same])
        points = np.vstack([corners[inside] * size, patches[touching].reshape(-1, 3)])
        homes = np.concatenate([inside // len(_CORNERS), holders.repeat(patches.shape[1])])

        worst = _worst(union, points, homes, len(boxes))
        owners, beyond = worst[:-1].argmin(axis=0), worst[:-1].min(axis=0) - worst[-1].clip(1)
        is_open = (beyond > slack) & (size > _LEAST_SIZE)
        is_open[np.argsort(-beyond)[_MOST_BOXES:]] = False
        found.append((points[~is_open[homes]], owners[homes[~is_open[homes]]]))
        patches = patches[np.unique(touching[is_open[holders]])]
        boxes, size = (2 * boxes[is_open, None] + _CORNERS).reshape(-1, 3), size // 2
    points, owners = map(np.concatenate, zip(*found, strict=True))
    return [points[owners == at] for at in range(len(union))]


def _worst(union: Union, points: Floats, homes: Ints, count: int) -> Floats:
    """Return the highest square in each box: for each ellipsoid, and last for the nearest."""
    worst, order = np.zeros((len(union) + 1, count)), homes.argsort(kind="stable")
    step = _SQUARES // len(worst)
    for rows in (order[at : at + step] for at in range(0, len(order), step)):
        squares = union.squares(points[rows] / SIDE)
        squares = np.vstack([squares, squares.min(axis=0)])
        firsts = np.flatnonzero(np.diff(homes[rows], prepend=-1))
        boxes = homes[rows[firsts]]
        worst[:, boxes] = np.maximum(worst[:, boxes], np.maximum.reduceat(squares, firsts, axis=1))
    return worst


def _keys(boxes: Ints) -> Ints:
    return np.asarray(boxes[..., 0] << 42 | boxes[..., 1] << 21 | boxes[..., 2])


def _patches(triangles: Floats) -> Floats:
    """Return each as four corners, with the sharpest twice. A sliver then halves into just two."""
    spans = np.abs(triangles - np.roll(triangles, -1, axis=1)).sum(axis=2)
    turned = (spans.argmin(axis=1)[:, None] + [0, 1, 2, 2]) % 3
    return np.take_along_axis(triangles, turned[:, :, None], 1)


def _shortened(patches: Floats, size: int) -> Floats:
    """Cut through the longest edge and its opposite, until none spans more than `size`."""
    short = []
    while len(patches):
        low, high = bounds(patches)
        is_long = (high - low > size).any(axis=1)
        short.append(patches[~is_long])
        patches = patches[is_long]
        spans = np.abs(patches - np.roll(patches, -1, axis=1)).max(axis=2)
        turned = (spans.argmax(axis=1)[:, None] + np.arange(4)) % 4
        a, b, c, d = np.take_along_axis(patches, turned[:, :, None], 1).swapaxes(0, 1)
        near, far = (a + b) / 2, (c + d) / 2
        patches = np.hstack([a, near, far, d, near, b, c, far]).reshape(-1, 4, 3)
    return np.concatenate([*short, patches])


def _meetings(patches: Floats, boxes: Ints, size: int) -> tuple[Ints, Ints]:
    """Return each pair of one of the sorted boxes, and a patch that may touch it."""
    least, most = bounds(patches)
    low, high = ((each / size).astype(np.int64) for each in (np.maximum(least - 1, 0), most + 1))
    touching, cells = np.arange(len(patches)), low
    for axis in range(3):
        copies, places = runs(cells[:, axis], high[touching, axis])
        touching, cells = touching[copies], cells[copies]
        cells[:, axis] = places
    keys, wanted = _keys(boxes), _keys(cells)
    holders = keys.searchsorted(wanted).clip(max=len(keys) - 1)
    is_met = keys[holders] == wanted
    return holders[is_met], touching[is_met]
