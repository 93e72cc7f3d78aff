"""Telling grey levels from labels, by the runs of equal values along the last axis."""

import numpy as np

from mvee_gpu.inputs.labels import sort_by_code
from mvee_gpu.runtime.array_types import Ints, Reals

LEVELS = 100
"""With fewer values, a jumble is taken for labels."""

_LONE = 0.15
"""In a noisy image, more than this share of voxels differ from all four neighbours. With only
three levels at random it is 0.2, and for classes in patches of any size it is about 0."""

_CHANGING, _NEAR = 0.25, 1 / 16
"""In a graded image, more than this share of voxels start a run, and most runs are within this
share of the levels from the run before. Only one in eight would be, by chance."""

_FILLED, _PARCEL_FILLED = 0.5, 0.1
"""An object fills much of its bounding box, but a grey level is strewn all over. The parcels of an
atlas are numbered as if graded, and a slanted one fills only the second share."""


def refuse_grey(block: Reals, starts: Ints, stops: Ints, codes: Ints) -> None:
    """Raise for a grey image. The runs are in order, and `codes` rank their values."""
    flat, width, sizes = block.reshape(-1), block.shape[-1], stops - starts
    abutting, total = starts[1:] == stops[:-1], sizes.sum()
    if np.count_nonzero(abutting) < _LONE * total:
        return
    short = starts[sizes == 1]
    above, below = (flat.take(short + step, mode="wrap") for step in (-width, width))
    is_noisy = np.count_nonzero((above != flat[short]) & (below != flat[short])) > _LONE * total
    jumps = np.abs(np.diff(codes))[abutting]
    is_graded = len(jumps) > _CHANGING * total and np.median(jumps) < _NEAR * codes.max()
    if not (is_noisy or is_graded):
        return
    order, counts = sort_by_code(codes), np.bincount(codes, sizes)
    places = np.array(np.unravel_index(starts[order], block.shape))
    heads = np.flatnonzero(np.diff(codes[order], prepend=-1))
    sides = np.maximum.reduceat(places, heads, 1) - np.minimum.reduceat(places, heads, 1) + 1
    filled = _FILLED if is_noisy else _PARCEL_FILLED
    if counts[counts < filled * sides.prod(axis=0)].sum() > total / 2:
        raise grey_error(
            f"{len(counts):,} values are strewn through one another",
            ". If they are labels after all, give --assume-labels (assume_labels=True)",
        )


def grey_error(evidence: str, more: str = "") -> ValueError:
    return ValueError(
        f"this is a grey-level image, not a label image: {evidence}. Segment it first, as by a "
        f"threshold and scipy.ndimage.label{more}"
    )
