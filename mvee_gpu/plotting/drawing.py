"""Drawing a fit with Matplotlib."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.applications.shapes import ShapesResult
from mvee_gpu.backends.dispatch import thinned
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.inputs.door import admit
from mvee_gpu.result import Result
from mvee_gpu.runtime.aliases import Floats
from mvee_gpu.runtime.extras import require

_MAX_POINTS = 20_000
_MAX_COLUMNS = 6
_CLOUD, _SURFACE, _SUPPORT = "#64748b", "#2563eb", "#ea580c"


class Scene(NamedTuple):
    ellipsoids: Sequence[Ellipsoid]
    cloud: Floats
    support: Floats
    names: Sequence[str]

    @staticmethod
    def of(results: Sequence[Result], points: Any) -> "Scene":
        rows = np.sort(np.concatenate([result.support for result in results]))
        admitted = admit(points, fitted=results[0].ellipsoid.columns)
        cloud, support = thinned(admitted, _MAX_POINTS, rows)
        dimension = results[0].ellipsoid.dimension
        if cloud.shape[1] != dimension or len(support) < len(rows):
            raise ValueError(f"points must be the {dimension}-D points that were fitted")
        if isinstance(results[0], ShapesResult):
            support = results[0].contact_points
        usual = "xyz" if dimension <= 3 else range(dimension)
        names = [
            f"column {n}" if str(n).isdecimal() else str(n)
            for n in results[0].ellipsoid.columns or admitted.columns or usual
        ]
        # Matplotlib would read text between dollar signs as a formula.
        names = [name.replace("$", r"\$") for name in names]
        finite = cloud[np.isfinite(cloud).all(axis=1)]
        return Scene([result.ellipsoid for result in results], finite, support, names)


def plot(result: Result, points: Any, ax: Any = None) -> Any:
    """Draw a thinned cloud, its ellipsoid and the support points.

    Up to 3-D the scales are equal. Above, it draws the projections on pairs of the first six
    columns.

    Parameters
    ----------
    result : Result
    points : (n, d) array_like
        The points that were fitted.
    ax : matplotlib Axes, optional
        By default a new figure. For 3-D it needs `projection="3d"`. Above 3-D it is subdivided.

    Returns
    -------
    matplotlib Axes
        Above 3-D, the pairs are its `child_axes`.
    """
    if not isinstance(result, Result):
        raise TypeError(f"result must be what mvee returned, not {type(result).__name__}")
    scene = Scene.of([result], points)
    if ax is None:
        ax = new_axes(require("matplotlib.pyplot", "plot", "plotting").figure(), scene)
    return draw(scene, ax)


def new_axes(figure: Any, scene: Scene) -> Any:
    dimension = scene.cloud.shape[1]
    figure.set_size_inches({1: (8, 2), 2: (7, 6), 3: (8, 7)}.get(dimension, (10, 10)))
    figure.set_layout_engine("constrained")
    return figure.add_subplot(projection="3d" if dimension == 3 else None)


def draw(scene: Scene, ax: Any) -> Any:
    dimension = scene.cloud.shape[1]
    if (ax.name == "3d") != (dimension == 3):
        kind = "projection='3d'" if dimension == 3 else "no projection"
        raise ValueError(f"a {dimension}-D fit needs axes with {kind}")
    if dimension == 3:
        _solid(scene, ax)
    elif dimension > 3:
        _pairs(scene, ax, min(dimension, _MAX_COLUMNS))
    else:
        _flat(scene, ax, np.eye(2, dimension))
        ax.set_aspect("equal", adjustable="datalim")
        ax.set_xlabel(scene.names[0])
        ax.set_ylabel(scene.names[1]) if dimension == 2 else ax.set_yticks([])
    return ax


def _circle(count: int) -> Floats:
    angles = np.linspace(0, 2 * np.pi, count + 1)
    return np.array([np.cos(angles), np.sin(angles)])


def _dots(scene: Scene, ax: Any, view: Floats, scale: float = 1.0) -> None:
    size = scale * float(np.clip(150 / np.sqrt(len(scene.cloud) + 1), 1.2, 4))
    dots = {"linestyle": "", "marker": "o", "markeredgewidth": 0}
    cloud, support = view @ scene.cloud.T, view @ scene.support.T
    ax.plot(*cloud, **dots, ms=size, color=_CLOUD, alpha=0.5, rasterized=True, label="points")
    size = scale * (6 if len(scene.support) < 100 else 3)
    ax.plot(*support, **dots, ms=size, color=_SUPPORT, zorder=4, label="support")


def _lines(ax: Any, curves: Sequence[Floats], **style: Any) -> None:
    """Draw curves (k, m) as one line with breaks, which is much quicker than many."""
    gap = np.full((len(curves[0]), 1), np.nan)
    joined = np.hstack([piece for curve in curves for piece in (gap, curve)])[:, 1:]
    ax.plot(*joined, color=_SURFACE, zorder=3, **style)


def _flat(scene: Scene, ax: Any, view: Floats, scale: float = 1.0) -> None:
    """Draw the shadows on the plane of the two rows of `view`."""
    _dots(scene, ax, view, scale)
    circle, outlines = _circle(720 if len(scene.ellipsoids) < 100 else 60), []
    for ellipsoid in scene.ellipsoids:
        shadow = ellipsoid.transformed(view)
        outlines.append(shadow.center[:, None] + (shadow.axes * shadow.radii) @ circle)
    _lines(ax, outlines, linewidth=1.5 * scale, label="ellipsoid")


def _solid(scene: Scene, ax: Any) -> None:
    _dots(scene, ax, np.eye(3))
    many = len(scene.ellipsoids) > 20
    cos, sin = _circle(24 if many else 120)
    turns = _circle(4 if many else 16).T
    meridians = [np.array([cos, a * sin, b * sin]) for a, b in turns[: len(turns) // 2]]
    rings = [np.array([a + 0 * cos, b * cos, b * sin]) for a, b in turns[1 : len(turns) // 2]]
    curves = [
        ellipsoid.center[:, None] + (ellipsoid.axes * ellipsoid.radii) @ curve
        for ellipsoid in scene.ellipsoids
        for curve in meridians + rings
    ]
    _lines(ax, curves, linewidth=0.7, alpha=0.6, label="ellipsoid")
    every = np.hstack([*curves, scene.cloud.T])
    low, high = every.min(axis=1), every.max(axis=1)
    middle, extent = (low + high) / 2, high - low
    extent = np.maximum(extent, max(extent.max() / 4, 1e-9 * np.abs(middle).max()) or 1.0)
    for axis, name, mid, half in zip("xyz", scene.names, middle, 0.52 * extent, strict=False):
        getattr(ax, f"set_{axis}lim")(mid - half, mid + half)
        getattr(ax, f"set_{axis}label")(name, labelpad=4 if axis == "z" else 12)
        ax.locator_params(axis=axis, nbins=max(2, round(10 * half / extent.max())))
    ax.set_box_aspect(extent / extent.max(), zoom=0.9)


def _pairs(scene: Scene, ax: Any, count: int) -> None:
    """Columns may have different units, so each keeps its own scale."""
    ax.set_axis_off()
    dimension, cell = scene.cloud.shape[1], 1 / (count - 1)
    if count < dimension:
        ax.text(0.98, 0.98, f"the first {count} of {dimension} columns", ha="right", va="top")
    for across, up in combinations(range(count), 2):
        panel = ax.inset_axes([across * cell, 1 - up * cell, 0.94 * cell, 0.94 * cell])
        _flat(scene, panel, np.eye(count, dimension)[[across, up]], 0.6)
        bottom, left = up == count - 1, across == 0
        panel.set(xlabel=scene.names[across] * bottom, ylabel=scene.names[up] * left)
        panel.tick_params(labelbottom=bottom, labelleft=left, labelsize=8)
