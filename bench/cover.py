"""`mvee_cover` against the better of k-means and a Gaussian mixture, with an MVEE on each cluster.

Give files of points, such as meshes and scans, to add them to the made shapes.
"""

import statistics
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

from bench.timing import against, header, row, side_by_side
from mvee_gpu import mvee_cover, mvee_groups, read_points
from mvee_gpu.applications.cover.pieces import FLAT

COUNTS = 3, 5, 8, 12


def ring(dimension: int, size: int = 4000) -> np.ndarray:
    random = np.random.default_rng(dimension)
    angle = random.uniform(0, 2 * np.pi, size)
    circle = np.column_stack([np.cos(angle), np.sin(angle), np.zeros(size)])[:, :dimension]
    return circle + random.uniform(-0.1, 0.1, (size, dimension))


def body(seed: int, limbs: int = 5) -> np.ndarray:
    """Return a trunk with limbs, each of which bends once."""
    random = np.random.default_rng(seed)
    parts = [random.standard_normal((1500, 3)) * [0.2, 0.15, 0.3]]
    for _ in range(limbs):
        joint = np.zeros(3)
        for bone in random.standard_normal((2, 3)):
            parts.append(
                joint + random.random((400, 1)) * bone + random.uniform(-0.08, 0.08, (400, 3))
            )
            joint = joint + bone
    return np.vstack(parts)


def volume_of(points: np.ndarray, clusters: np.ndarray) -> float:
    """A piece that is flat but for rounding is barred, as it is for us, and makes this infinite."""
    shapes = [fit.ellipsoid for fit in mvee_groups(points, clusters).values()]
    is_flat = any(shape.radii[-1] <= FLAT * shape.radii[0] for shape in shapes)
    return np.inf if is_flat else sum(shape.volume for shape in shapes)


def compare(points: np.ndarray, count: int) -> tuple[float, float]:
    """Return our volume over the rival's, and our time over the mixture's."""
    began = time.perf_counter()
    mixture = GaussianMixture(count, random_state=0).fit_predict(points)
    middle = time.perf_counter()
    volume = mvee_cover(points, count).volume
    ratio = (time.perf_counter() - middle) / (middle - began)
    means = KMeans(count, n_init=3, random_state=0).fit_predict(points)
    return volume / min(volume_of(points, each) for each in (mixture, means)), ratio


def growth() -> None:
    header("ten times the", "from, s", "to, s", "ratio (10)")
    points, random = body(0), np.random.default_rng(0)
    many = random.choice(points, 10**7) + random.normal(0, 0.01, (10**7, 3))
    for name, *jobs in [
        *((f"pieces, from {k}", (points, k), (points, 10 * k)) for k in (3, 8)),
        ("points, from a million", (many[: 10**6], 8), (many, 8)),
    ]:
        few, more = side_by_side(*(partial(mvee_cover, *job) for job in jobs), repeats=3)
        row(name, f"{few:.2f}", f"{more:.2f}", against(more / few, 10))


def main() -> None:
    shapes = {"ring": ring(2), "torus": ring(3), "body": body(0), "another body": body(1, 4)}
    shapes |= {Path(name).name: read_points(name) for name in sys.argv[1:]}
    compare(ring(2), 2)  # to load the libraries
    header("shape", *(f"{count} pieces: volume (1), time (10)" for count in COUNTS))
    found = []
    for name, points in shapes.items():
        found += (runs := [compare(points, count) for count in COUNTS])
        row(name, *(f"{against(volume, 1, 3)}, {against(took, 10)}" for volume, took in runs))
    contested = [each for each in found if each[0]]  # 0 means that both rivals had flat pieces
    volume, took = map(statistics.geometric_mean, zip(*contested, strict=True))
    print(f"\nGeometric means: volume {against(volume, 0.85, 3)}, time {against(took, 10)}")
    growth()


if __name__ == "__main__":
    main()
