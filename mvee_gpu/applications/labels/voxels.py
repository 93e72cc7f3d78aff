"""The voxels of a label image that can be vertices of their objects' hulls.

Such a voxel is the first or last of its label in its line, and ends a run along every other axis
and diagonal. Each slab is scanned alone, so its faces count as ends, which adds only a few voxels.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mvee_gpu.applications.labels import grey
from mvee_gpu.compiled import kernels, twin
from mvee_gpu.inputs.images import Image, Slab
from mvee_gpu.inputs.labels import factorise, sort_by_code
from mvee_gpu.runtime.array_types import Bools, Floats, Ints, Reals
from mvee_gpu.runtime.threads import share_out

Sides: TypeAlias = NDArray[np.int8]


class Rim(NamedTuple):
    """The outer voxels of each object in turn."""

    labels: list[int]
    counts: Ints
    """All the voxels of each object."""
    sizes: Ints
    """Its outer voxels."""
    voxels: Ints
    """Their flat indices."""
    sides: Sides
    """(m, d): along each axis, −1 or 1 if only that side of the voxel is bare, or 0 if both are."""

    def corners(self) -> tuple[Ints, Floats]:
        """Return the corners that are bare along every axis: whose each is, and its offset."""
        owners, sides = np.arange(len(self.voxels)), self.sides
        for axis in range(sides.shape[1]):
            both = sides[:, axis] == 0
            owners, sides = np.repeat(owners, 1 + both), np.repeat(sides, 1 + both, axis=0)
            sides[sides[:, axis] == 0, axis] = np.tile([-1, 1], np.count_nonzero(both))
        return owners.astype(np.int64), np.asarray(sides / 2, dtype=np.float64)


def find_rim(
    image: Image,
    background: int | None,
    omit_nan: bool,
    assume_labels: bool,
    tick: Callable[[int], None],
) -> Rim:
    """Read the image once. `tick` is told the voxels so far."""
    slabs, read = image.slabs(background), [0]
    found: dict[int, Rim] = {}

    def work(tasks: Iterator[int]) -> None:
        for task in tasks:
            block = np.ascontiguousarray(image.read(slabs[task]).transpose(image.order))
            found[task] = _placed(
                _scan(block, background, omit_nan, assume_labels), image, slabs[task]
            )
            read.append(block.size)

    grain = 1 if image.in_memory else max(len(slabs), 1)  # a compressed file cannot go back
    share_out(len(slabs), work, grain=grain, between=lambda: tick(sum(read)))
    return _joined([found.pop(task) for task in range(len(slabs))], len(image.shape))


def _scan(block: Reals, background: int | None, omit_nan: bool, assume_labels: bool) -> Rim:
    flat, width = block.reshape(-1), block.shape[-1]
    changes = np.ones(len(flat) + 1, dtype=bool)
    np.not_equal(flat[1:], flat[:-1], out=changes[1:-1])
    changes[::width] = True
    edges = np.flatnonzero(changes)
    values = flat[edges[:-1]]
    runs = np.flatnonzero(is_object(values, background, omit_nan))
    names, codes = factorise(values[runs], len(runs))
    if len(names) >= grey.LEVELS and not assume_labels:
        grey.refuse_grey(block, edges[runs], edges[runs + 1], codes)
    runs, run_counts = runs[sort_by_code(codes)], np.bincount(codes)
    starts, stops = edges[runs], edges[runs + 1]
    heads = np.cumsum(run_counts) - run_counts
    counts = np.add.reduceat(stops - starts, heads)

    new_line = np.diff(starts // width, prepend=-1, append=-1) != 0
    new_line[heads] = True
    ends = np.column_stack([starts[new_line[:-1]], stops[new_line[1:]] - 1])
    kept = np.flatnonzero(np.diff(ends.reshape(-1), prepend=-1))  # a lone voxel is both ends
    outer, sides = outer_voxels(block, ends.reshape(-1)[kept], _moves(block.ndim))
    kept = kept[outer]
    owners = np.repeat(np.arange(len(names)), run_counts)[new_line[:-1]][kept // 2]
    labels: list[Any] = names
    sizes = np.bincount(owners, minlength=len(names))
    return Rim(list(map(int, labels)), counts, sizes, ends.reshape(-1)[kept], sides)


@cache
def _moves(dimension: int) -> Ints:
    """Return a step along each axis, and then along the diagonals of the last three."""
    last = min(dimension, 3)
    steps = [each for each in product((0, 1, -1), repeat=last) if each > (0,) * last]
    diagonals = [(0,) * (dimension - last) + s for s in steps if np.count_nonzero(s) > 1]
    return np.array([*np.eye(dimension, dtype=np.int64), *diagonals])


def _compiled_outer(block: Reals, voxels: Ints, moves: Ints) -> tuple[Ints, Sides] | None:
    raw = block.reshape(-1).view(np.uint8)
    found = kernels.outer_voxels(raw, np.array(block.shape, dtype=np.int64), voxels, moves)
    return found and (found[0], found[1].reshape(-1, block.ndim))


@twin(_compiled_outer)
def outer_voxels(block: Reals, voxels: Ints, moves: Ints) -> tuple[Ints, Sides]:
    """Return which of the voxels end a run along every move, and their bare sides."""
    flat, kept = block.reshape(-1), np.arange(len(voxels))
    sides = np.zeros((len(voxels), block.ndim), dtype=np.int8)
    for number, move in enumerate(moves.tolist()):
        here, jump, back, on = voxels[kept], 0, np.False_, np.False_
        for axis in np.flatnonzero(move).tolist():
            stride, size = math.prod(block.shape[axis + 1 :]), block.shape[axis]
            along = here // stride % size
            first, last = (along == 0, along == size - 1)[:: move[axis]]
            jump, back, on = jump + move[axis] * stride, back | first, on | last
        own = flat.take(here)
        low = back | (flat.take(here - jump, mode="clip") != own)
        high = on | (flat.take(here + jump, mode="clip") != own)
        if number < block.ndim:
            sides[kept, number] = high.view(np.int8) - low.view(np.int8)
        kept = kept[low | high]
    return kept, sides[kept]


def is_object(values: Reals, background: int | None, omit_nan: bool) -> Bools:
    chosen = np.ones(len(values), dtype=bool)
    if values.dtype.kind == "f":
        chosen = np.isfinite(values)
        if len(fractions := values[chosen & (values != np.floor(values))]):
            raise grey.grey_error(
                f"it has values that are not whole numbers, such as {fractions[0]!s}"
            )
        if not omit_nan and not chosen.all():
            raise ValueError(
                "the image holds NaN or infinity; pass nan_policy='omit' to take it for background"
            )
    return chosen if background is None else chosen & (values != background)


def _placed(rim: Rim, image: Image, slab: Slab) -> Rim:
    """Turn the indices and axes of a slab as it is stored into those of the image."""
    places = np.argsort(image.order)
    local = np.unravel_index(rim.voxels, [slab[i].stop - slab[i].start for i in image.order])
    indices = [local[place] + part.start for place, part in zip(places, slab, strict=True)]
    return rim._replace(
        voxels=np.asarray(np.ravel_multi_index(indices, image.shape)), sides=rim.sides[:, places]
    )


def _joined(parts: list[Rim], dimension: int) -> Rim:
    labels = sorted({label for part in parts for label in part.labels})
    if not labels:
        nothing = np.empty(0, dtype=np.int64)
        return Rim([], nothing, nothing, nothing, np.empty((0, dimension), dtype=np.int8))
    positions = {label: position for position, label in enumerate(labels)}
    codes = np.array([positions[label] for part in parts for label in part.labels])
    counts, sizes, voxels, sides = map(np.concatenate, list(zip(*parts, strict=True))[1:])
    totals = np.zeros(len(labels), dtype=np.int64)
    np.add.at(totals, codes, counts)
    owners = np.repeat(codes, sizes)
    order = sort_by_code(owners)
    return Rim(labels, totals, np.bincount(owners), voxels[order], sides[order])
