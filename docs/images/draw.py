"""Draw the pictures of the docs: python docs/images/draw.py"""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import numpy as np
import skimage
from matplotlib import patches
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

import mvee_gpu
from mvee_gpu import Ellipsoid
from mvee_gpu.cli import main
from mvee_gpu.plotting.drawing import inked_area

GREY, BLUE, ORANGE = "#94a3b8", "#2563eb", "#ea580c"


def fit():
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    for place, (d, seed) in enumerate([(2, 3), (3, 5)], 1):
        points = mvee_gpu.datasets.clusters(8000, d, seed=seed, n_clusters=4)
        ax = figure.add_subplot(1, 2, place, projection="3d" if d == 3 else None)
        mvee_gpu.plot(mvee_gpu.mvee(points), points, ax)
    figure.axes[0].get_legend().remove()
    return figure


def ellipse(ax, shape, **style):
    style = style or {"fill": False, "color": BLUE, "linewidth": 2}
    angle = np.degrees(shape.angle)
    ax.add_patch(patches.Ellipse(shape.center, *2 * shape.radii, angle=angle, **style))


def geometry():
    figure = Figure(figsize=(11, 3), layout="constrained")
    around, inside, nearest = figure.subplots(1, 3)
    random = np.random.default_rng(4)

    shapes = [
        Ellipsoid.from_axes([0, 0], radii).transformed(np.linalg.qr(turn).Q, center)
        for radii, turn, center in zip(
            [0.5, 0.8, 0.3, [1.1, 0.3], [0.9, 0.5], [0.7, 0.1], 0.4],
            random.normal(size=(7, 2, 2)),
            [[-2.4, 0], [2, 0.6], [0, 1.4], [-0.6, -0.9], [0.2, 0.3], [-1.6, 0.8], [1.5, -0.8]],
            strict=True,
        )
    ]
    result = mvee_gpu.mvee_ellipsoids(shapes)
    for shape in shapes:
        ellipse(around, shape, color=GREY, alpha=0.7, linewidth=0)
    ellipse(around, result.ellipsoid)
    around.plot(*result.contact_points.T, "o", color=ORANGE)

    hull = ConvexHull([(0, 0), (0.5, 1), (2, 1.5), (3, 0.5), (1, -0.5)])
    inside.fill(*hull.points[hull.vertices].T, color=GREY, alpha=0.5)
    largest = mvee_gpu.inscribed_ellipsoid(hull.equations[:, :-1], -hull.equations[:, -1])
    ellipse(inside, largest.ellipsoid)

    points = random.uniform(-1, 1, (40, 2)) * [4.5, 2.8]
    ellipse(nearest, result.ellipsoid)
    for point, foot in zip(points, result.ellipsoid.closest_point(points), strict=True):
        nearest.plot(*np.transpose([point, foot]), color=GREY)
    nearest.plot(*points.T, "o", color=ORANGE, markersize=4)

    titles = ["mvee_ellipsoids", "inscribed_ellipsoid", "closest_point"]
    for ax, title in zip(figure.axes, titles, strict=True):
        ax.set_aspect("equal", adjustable="datalim")
        ax.set_title(title, family="monospace")
        ax.set_axis_off()
    return figure


def labels():
    image = skimage.measure.label(skimage.data.binary_blobs(256, 0.07, volume_fraction=0.2, rng=1))
    figure = Figure(figsize=(6, 5.6), layout="constrained")
    shapes = mvee_gpu.mvee_labels(image, spacing=0.5, extent="corners")
    mvee_gpu.plot(shapes, image, figure.add_subplot())
    return figure


def cover():
    random = np.random.default_rng(0)
    joints = np.array(
        [
            [0, 0],
            [0, 2],
            [-1.3, 1.2],
            [-2.2, 2.2],
            [1.4, 2.3],
            [2, 3.5],
            [-1, -1.8],
            [1.2, -0.8],
            [1.1, -2.2],
        ]
    )
    bones = joints[[[0, 1], [1, 2], [2, 3], [1, 4], [4, 5], [0, 6], [0, 7], [7, 8]]].repeat(300, 0)
    body = bones[:, 0] + random.random((len(bones), 1)) * (bones[:, 1] - bones[:, 0])
    body += random.uniform(-0.13, 0.13, body.shape)
    clumps = random.standard_normal((2000, 2)) + np.repeat(
        [[0, 0], [14, 3], [2, 19], [17, 16]], 500, 0
    )
    figure = Figure(figsize=(11, 4), layout="constrained")
    for ax, points, pieces in zip(
        figure.subplots(1, 3), (body, body, clumps), (1, 8, None), strict=True
    ):
        found = mvee_gpu.mvee_cover(points, pieces)
        mvee_gpu.plot(found, points, ax)
        ax.set_title(f"pieces={pieces}: area {found.volume:.1f}", family="monospace")
        ax.set_axis_off()
        if legend := ax.get_legend():
            legend.remove()
    return figure


def tutorial():
    """Run the tutorial's own code, so that the picture is what its reader gets."""
    page, names = Path(__file__).resolve().parents[1] / "tutorial.md", {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), names)
        main(shlex.split(re.search(r"mvee-gpu (fit west.*)", page.read_text())[1]))
        shutil.copy("crowns.png", page.parent / "images/forest.png")
    area = inked_area(names["ax"])
    names["ax"].figure.savefig(page.parent / "images/tutorial.png", dpi=100, bbox_inches=area)


tutorial()
for picture in (fit, geometry, labels, cover):
    picture().savefig(Path(__file__).with_name(f"{picture.__name__}.png"), dpi=100)
