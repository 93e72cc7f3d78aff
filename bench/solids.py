"""Covers of solids, beside a Gaussian mixture of the vertices and 20,000 inner points.

The rival has an MVEE around each cluster, and proves nothing about the solid. The excess is the
volume that is in a piece and outside the solid. Give closed meshes to add them to the made ones.
"""

import statistics
import sys
import time
from pathlib import Path

import numpy as np
from scipy.stats import qmc
from skimage.measure import marching_cubes
from sklearn.mixture import GaussianMixture

from bench.timing import against, header, row
from mvee_gpu import mvee_cover, mvee_groups
from mvee_gpu.io.faces import triangles_of
from mvee_gpu.io.file_set import open_files
from mvee_gpu.io.formats.contract import ReadOptions

COUNTS = 4, 6, 8, 12, 16, 24


def knot(turns: int = 3, along: int = 160, around: int = 12):
    angle = np.arange(along) * 2 * np.pi / along
    radius = 2 + np.cos(turns * angle)
    path = np.column_stack(
        [radius * np.cos(2 * angle), radius * np.sin(2 * angle), np.sin(turns * angle)]
    )
    ahead = np.roll(path, -1, 0) - np.roll(path, 1, 0)
    side = np.cross(ahead, [0, 0, 1])
    side, up = (v / np.linalg.norm(v, axis=1)[:, None] for v in (side, np.cross(side, ahead)))
    ring = np.arange(around)[:, None] * 2 * np.pi / around
    points = path[:, None] + 0.35 * (np.cos(ring) * side[:, None] + np.sin(ring) * up[:, None])
    a = np.arange(along * around).reshape(along, around)
    b, c, d = np.roll(a, -1, 0), np.roll(a, (-1, -1), (0, 1)), np.roll(a, -1, 1)
    return points.reshape(-1, 3), np.stack([a, b, c, a, c, d], -1).reshape(-1, 3)


def bracket(outer: list, inner: list, depth: float):
    """Extrude the band between two paths of as many corners, in long triangles."""
    count, outline = len(outer), np.array(outer + inner[::-1], float)
    points = np.vstack([np.column_stack([outline, [z] * 2 * count]) for z in (0, depth)])
    a, i = np.arange(2 * count), np.arange(count - 1)
    cap = np.column_stack([i, 2 * count - 1 - i, 2 * count - 2 - i, i + 1])
    walls = np.column_stack([a, np.roll(a, -1), np.roll(a, -1) + 2 * count, a + 2 * count])
    quads = np.vstack([cap, cap[:, ::-1] + 2 * count, walls])
    return points, quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def body(seed: int, limbs: int):
    """Return a trunk with limbs, each of which bends once."""
    random, grid = (
        np.random.default_rng(seed),
        np.moveaxis(np.mgrid[-3:3:72j, -3:3:72j, -3:3:72j], 0, -1),
    )
    depth = 0.5 - np.linalg.norm(grid / [1, 0.8, 1.5], axis=-1)
    for bones in random.standard_normal((limbs, 2, 3)):
        bones *= 1.25 / np.linalg.norm(bones, axis=1, keepdims=True)
        for start, bone in (0, bones[0]), (bones[0], bones[1]):
            share = ((grid - start) @ bone / (bone @ bone)).clip(0, 1)
            depth = np.maximum(
                depth, 0.2 - np.linalg.norm(grid - start - share[..., None] * bone, axis=-1)
            )
    points, faces, _, _ = marching_cubes(depth, 0)
    return points.astype(float), faces[:, ::-1].astype(np.int64)


def shapes(names: list[str]) -> dict:
    found = {
        "trefoil": knot(),
        "knot of five": knot(5, 240),
        "L": bracket([[0, 3], [0, 0], [4, 0]], [[0.6, 3], [0.6, 0.6], [4, 0.6]], 1.5),
        "U": bracket(
            [[0, 3], [0, 0], [3, 0], [3, 3]], [[0.4, 3], [0.4, 0.4], [2.6, 0.4], [2.6, 3]], 1
        ),
        "four limbs": body(0, 4),
        "six limbs": body(1, 6),
    }
    for name in names:
        with open_files([name], ReadOptions()) as files:
            found[Path(name).name] = files.load().values.astype(float), triangles_of(files)
    return found


def columns(points: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spread points of a wide box, and which are inside, by counting crossings."""
    low, high = points.min(axis=0), points.max(axis=0)
    spots = low + (high - low) * (1.8 * qmc.Sobol(3, seed=0).random_base2(21) - 0.4)
    rows = np.flatnonzero(((spots > low) & (spots < high)).all(axis=1))
    rows = rows[spots[rows, 0].argsort()]
    x, y = spots[rows, :2].T.copy()
    inside = np.zeros(len(spots), bool)
    for corners in points[faces]:
        run = slice(*x.searchsorted([corners[:, 0].min(), corners[:, 0].max()]))
        near = rows[run][(y[run] > corners[:, 1].min()) & (y[run] < corners[:, 1].max())]
        a = corners - spots[near, None]
        areas = a[..., 0] * np.roll(a[..., 1], -1, 1) - a[..., 1] * np.roll(a[..., 0], -1, 1)
        above = (areas * np.roll(a[..., 2], 1, 1)).sum(axis=1) * areas.sum(axis=1) > 0
        inside[near] ^= above & (np.abs(np.sign(areas).sum(axis=1)) == 3)
    return spots, inside


def compare(points, faces, spots, inside, count: int) -> tuple[float, float, float]:
    """Return our excess as a share of the solid, and our excess and time over the rival's."""
    cloud = np.vstack([points, spots[inside][:20_000]])
    began = time.perf_counter()
    clusters = GaussianMixture(count, random_state=0).fit_predict(cloud)
    middle = time.perf_counter()
    cover = mvee_cover(points, count, faces=faces, solid=True)
    ratio = (time.perf_counter() - middle) / (middle - began)
    ours = cover.contains(spots)
    assert ours[inside].all()
    theirs = np.any(
        [fit.ellipsoid.contains(spots) for fit in mvee_groups(cloud, clusters).values()], 0
    )
    excess = (ours & ~inside).sum()
    return excess / inside.sum(), excess / (theirs & ~inside).sum(), ratio


def main() -> None:
    header("shape", *(f"{count} pieces: excess, ÷ rival's, time (30)" for count in COUNTS))
    found, rises = [], 0
    for name, mesh in shapes(sys.argv[1:]).items():
        spots, inside = columns(*mesh)
        found += (runs := [compare(*mesh, spots, inside, count) for count in COUNTS])
        rises += int((np.diff([each[0] for each in runs]) > 0).sum())
        row(name, *(f"{own:.2f}, {ratio:.2f}, {against(took, 30)}" for own, ratio, took in runs))
    _, excess, took = map(statistics.geometric_mean, zip(*found, strict=True))
    print(f"\nGeometric means: excess {against(excess, 0.9, 3)}, time {against(took, 30)}")
    print(f"More pieces gave more excess {rises} times")


if __name__ == "__main__":
    main()
