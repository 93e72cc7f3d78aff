"""Other MVEE tools beside this one, each with its true gap and its worst point.

Needs `pip install cvxpy open3d-cpu`, and Debian's libusb-1.0-0 and r-cran-cluster. A peer that is
not installed is listed as such. All run with their default tolerances. The table of sizes also
draws docs/images/speed.png.
"""

import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from bench.timing import header, row, run_tables
from mvee_gpu import Ellipsoid, mvee
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.array_types import Floats

Peer = Callable[[Floats], tuple[Ellipsoid, float]]


def ours(points: Floats) -> tuple[Ellipsoid, float]:
    start = time.perf_counter()
    ellipsoid = mvee(points).ellipsoid
    assert len(ellipsoid.radii)  # computed on first use, and the peers return theirs
    return ellipsoid, time.perf_counter() - start


def with_cvxpy(points: Floats) -> tuple[Ellipsoid, float]:
    import cvxpy

    start, d = time.perf_counter(), points.shape[1]
    stretch, shift = cvxpy.Variable((d, d), PSD=True), cvxpy.Variable((1, d))
    inside = cvxpy.norm(points @ stretch + np.ones((len(points), 1)) @ shift, axis=1) <= 1
    cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(stretch)), [inside]).solve(solver="CLARABEL")
    center, seconds = np.linalg.solve(stretch.value, -shift.value[0]), time.perf_counter() - start
    return Ellipsoid(center, stretch.value), seconds


def with_open3d(points: Floats) -> tuple[Ellipsoid, float]:
    import open3d

    cloud, start = open3d.utility.Vector3dVector(points), time.perf_counter()
    fit = open3d.geometry.OrientedBoundingEllipsoid.create_from_points(cloud)
    seconds = time.perf_counter() - start
    return Ellipsoid(fit.center, (fit.R / fit.radii).T), seconds


def run_r(points: Floats, script: str) -> Floats:
    """Run R on the matrix `x`, and return the numbers that it leaves in `fit`."""
    if not shutil.which("Rscript"):
        raise ImportError("Rscript")
    n, d = points.shape
    script = (
        f"x <- matrix(readBin('points', 'double', {n * d}), ncol={d}, byrow=TRUE); {script};"
        "writeBin(as.double(fit), 'fit')"
    )
    with tempfile.TemporaryDirectory() as folder:
        points.tofile(Path(folder) / "points")
        subprocess.run(["Rscript", "-e", script], cwd=folder, check=True, capture_output=True)
        return np.fromfile(Path(folder) / "fit")


def with_r(points: Floats) -> tuple[Ellipsoid, float]:
    d, repeats = points.shape[1], max(1, 20_000 // len(points))  # R's clock counts milliseconds
    fit = run_r(
        points,
        f"library(cluster); t <- system.time(for (i in 1:{repeats}) e <- ellipsoidhull(x));"
        f"fit <- c(t[['elapsed']] / {repeats}, e$loc, e$cov * e$d2)",
    )
    root = np.linalg.cholesky(fit[1 + d :].reshape(d, d))
    return Ellipsoid(fit[1 : 1 + d], np.linalg.inv(root)), fit[0]


PEERS: dict[str, Peer] = {
    "mvee-gpu": ours,
    "cvxpy with Clarabel": with_cvxpy,
    "Open3D": with_open3d,
    "R `ellipsoidhull`": with_r,
}


LARGEST = {"cvxpy with Clarabel": 10**3, "R `ellipsoidhull`": 10**6}
"""Beyond these sizes a peer fails, or takes minutes."""


def timed(name: str, points: Floats) -> tuple[Ellipsoid, float]:
    """Return a peer's ellipsoid, and its median time over the runs that fit in half a second."""
    runs, start = [], time.perf_counter()
    while not runs or time.perf_counter() < start + 0.5:
        runs.append(PEERS[name](points))
    return runs[0][0], statistics.median(seconds for _, seconds in runs)


def compare(points: Floats, names: list[str]) -> None:
    least = mvee(points, eps=1e-11).ellipsoid.log_volume
    label = "{:,} × {}".format(*points.shape)
    for name in names:
        try:
            ellipsoid, seconds = timed(name, points)
        except ImportError:
            row(label, name, "not installed", "", "")
            continue
        worst = ellipsoid.distance(points).max()
        gap = np.expm1(ellipsoid.scaled(max(worst, 1)).log_volume - least)
        row(label, name, f"{1e3 * seconds:,.2f}", f"{worst - 1:+.1e}", f"{gap:.1e}")


def accuracy() -> None:
    header("input", "tool", "ms", "worst distance − 1", "gap once it encloses")
    compare(clusters(5000, 3, seed=2), list(PEERS))
    compare(clusters(1_000_000, 3, seed=2), ["mvee-gpu", "Open3D", "R `ellipsoidhull`"])
    compare(clusters(100_000, 10, seed=2), ["mvee-gpu", "R `ellipsoidhull`"])


def sizes() -> None:
    header("points in 3-D", *(f"{name}, ms" for name in PEERS))
    curves: dict[str, dict[int, float]] = {name: {} for name in PEERS}
    for n in (10**power for power in range(1, 8)):
        clouds = [clusters(n, 3, seed=seed) for seed in (1, 2, 3)]
        for name, curve in curves.items():
            if n <= LARGEST.get(name, n):
                with suppress(ImportError):
                    curve[n] = statistics.median(timed(name, points)[1] for points in clouds)
        row(f"{n:,}", *(f"{1e3 * each[n]:,.2f}" if n in each else "" for each in curves.values()))
    draw(curves)


def draw(curves: dict[str, dict[int, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    ax = figure.subplots()
    for name, curve in curves.items():
        width = 2.5 if name == "mvee-gpu" else 1.2
        ax.loglog(list(curve), list(curve.values()), "o-", lw=width, label=name.replace("`", ""))
    ax.set(xlabel="points in 3-D", ylabel="seconds for one fit")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False, loc="upper left")
    figure.savefig(Path(__file__).parents[1] / "docs/images/speed.png", dpi=110)


if __name__ == "__main__":
    run_tables(__doc__, accuracy, sizes)
