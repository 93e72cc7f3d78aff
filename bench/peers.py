"""Other MVEE tools beside this one, each with its true gap and its worst point.

Needs `pip install cvxpy open3d-cpu`, and Debian's libusb-1.0-0 and r-cran-cluster. A peer that is
not installed is listed as such. All run with their default tolerances.
"""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from bench.timing import header, row
from mvee_gpu import Ellipsoid, mvee
from mvee_gpu.arrays import Floats
from mvee_gpu.datasets import clusters

Peer = Callable[[Floats], tuple[Ellipsoid, float]]


def ours(points: Floats) -> tuple[Ellipsoid, float]:
    result = mvee(points)
    return result.ellipsoid, result.stats.seconds


def with_cvxpy(points: Floats) -> tuple[Ellipsoid, float]:
    import cvxpy

    start, d = time.perf_counter(), points.shape[1]
    stretch, shift = cvxpy.Variable((d, d), PSD=True), cvxpy.Variable((1, d))
    inside = cvxpy.norm(points @ stretch + np.ones((len(points), 1)) @ shift, axis=1) <= 1
    cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(stretch)), [inside]).solve(solver="CLARABEL")
    center = np.linalg.solve(stretch.value, -shift.value[0])
    return Ellipsoid(center, stretch.value), time.perf_counter() - start


def with_open3d(points: Floats) -> tuple[Ellipsoid, float]:
    import open3d

    cloud, start = open3d.utility.Vector3dVector(points), time.perf_counter()
    fit = open3d.geometry.OrientedBoundingEllipsoid.create_from_points(cloud)
    return Ellipsoid(fit.center, (fit.R / fit.radii).T), time.perf_counter() - start


def with_r(points: Floats) -> tuple[Ellipsoid, float]:
    if not shutil.which("Rscript"):
        raise ImportError("Rscript")
    n, d = points.shape
    script = (
        f"x <- matrix(readBin('points', 'double', {n * d}), ncol={d}, byrow=TRUE);"
        "library(cluster); t <- system.time(e <- ellipsoidhull(x))[['elapsed']];"
        "writeBin(c(t, e$loc, e$cov * e$d2), 'fit')"
    )
    with tempfile.TemporaryDirectory() as folder:
        points.tofile(Path(folder) / "points")
        subprocess.run(["Rscript", "-e", script], cwd=folder, check=True, capture_output=True)
        fit = np.fromfile(Path(folder) / "fit")
    root = np.linalg.cholesky(fit[1 + d :].reshape(d, d))
    return Ellipsoid(fit[1 : 1 + d], np.linalg.inv(root)), fit[0]


PEERS: dict[str, Peer] = {
    "mvee-gpu": ours,
    "cvxpy with Clarabel": with_cvxpy,
    "Open3D": with_open3d,
    "R `ellipsoidhull`": with_r,
}


def compare(points: Floats, names: list[str]) -> None:
    least = mvee(points, eps=1e-11).ellipsoid.log_volume
    label = "{:,} × {}".format(*points.shape)
    for name in names:
        try:
            ellipsoid, seconds = PEERS[name](points)
        except ImportError:
            row(label, name, "not installed", "", "")
            continue
        worst = ellipsoid.distance(points).max()
        gap = np.expm1(ellipsoid.scaled(max(worst, 1)).log_volume - least)
        row(label, name, f"{seconds:.3f}", f"{worst - 1:+.1e}", f"{gap:.1e}")


if __name__ == "__main__":
    header("input", "tool", "seconds", "worst distance − 1", "gap once it encloses")
    compare(clusters(5000, 3, seed=2), list(PEERS))
    compare(clusters(1_000_000, 3, seed=2), ["mvee-gpu", "Open3D", "R `ellipsoidhull`"])
    compare(clusters(100_000, 10, seed=2), ["mvee-gpu", "R `ellipsoidhull`"])
