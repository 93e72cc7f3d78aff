"""A table of shapes from a label image, beside scikit-image's moment ellipsoids."""

import numpy as np
from scipy.spatial import KDTree
from skimage.measure import regionprops_table

from bench.timing import header, row, run_tables, side_by_side
from mvee_gpu import mvee_labels
from mvee_gpu.runtime.array_types import Reals

SHAPE, COUNT = (200, 256, 256), 7000


def volumes() -> dict[str, Reals]:
    """Give each voxel to the nearest of some seeds: all voxels, or those within 5 of it."""
    seeds = np.random.default_rng(0).uniform(0, SHAPE, (COUNT, 3))
    distances, nearest = KDTree(seeds).query(np.indices(SHAPE).reshape(3, -1).T, workers=-1)
    grains = (nearest + 1).reshape(SHAPE).astype(np.int32)
    return {"cells": grains * (distances < 5).reshape(SHAPE), "packed grains": grains}


def _times(image: Reals, spacing: tuple[float, ...] | None) -> list[float]:
    return side_by_side(
        lambda: regionprops_table(
            image, properties=("centroid", "inertia_tensor_eigvals"), spacing=spacing
        ),
        lambda: mvee_labels(image, spacing=spacing).table(),
        lambda: mvee_labels(image, spacing=spacing, extent="corners").table(),
        repeats=3,
    )


def tables() -> None:
    header(
        "7,000 objects in 200 × 256 × 256",
        "`regionprops_table`, s",
        "centres, s",
        "times faster (target 5)",
        "corners, s",
    )
    for name, image in volumes().items():
        for spacing in (None, (0.7, 0.3, 0.3)):
            theirs, ours, corners = _times(image, spacing)
            faster = f"{theirs / ours:.1f}" + " (missed)" * (theirs < 5 * ours)
            case = name + ", with a spacing" * bool(spacing)
            row(case, f"{theirs:.2f}", f"{ours:.2f}", faster, f"{corners:.2f}")


if __name__ == "__main__":
    run_tables(__doc__, tables)
