"""Drawing a scene with Matplotlib."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.plotting.scenes import Raster, Scene, scene_of
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.runtime.extras import require

_MAX_COLUMNS, _MAX_LEGEND, _MAX_NUMBERED = 6, 12, 100
_MAX_STRETCH = 20
"""If one extent is more than this many times another, equal scales would show only a line."""

_MANY, _LOW = 20, 0.75
"""More groups than the first hide each other from the side. They are drawn from above, if their
height is at most the second share of their width."""

_FINEST_TICKS = 1e-9
"""Coordinates are printed whole, unless the view is a smaller share of them than this."""

_MARGIN_INCHES = 0.1
_CLOUD, _SURFACE, _SUPPORT, _OUTLIER = "#64748b", "#2563eb", "#ea580c", "#be123c"
_PALETTE = [f"C{number}" for number in (0, 1, 2, 3, 4, 5, 6, 8, 9)] + ["navy", "gold", "darkgreen"]


def plot(
    result: Result | Ellipsoid | Mapping[Any, Result | Ellipsoid],
    points: Any = None,
    ax: Any = None,
) -> Any:
    """Draw ellipsoids with a thinned cloud, its support points and its outliers.

    Up to 3-D the scales are equal, unless that would leave little to see. Above, it draws the
    projections on pairs of the first six columns. Many groups in a wide, low scene, such as a
    forest, are drawn from above, unless `ax` is 3-D.

    Parameters
    ----------
    result : Result, Ellipsoid, or a dict of them
        Each entry of a dict, as from `mvee_groups` or `mvee_labels`, has its own colour.
    points : array_like, optional
        The points (n, d), or the label image, that were fitted.
    ax : matplotlib Axes, optional
        By default a new figure. For 3-D it needs `projection="3d"`. Above 3-D it is subdivided.

    Returns
    -------
    matplotlib Axes
        Above 3-D, the pairs are its `child_axes`.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> points = [[0, 0], [2, 0], [0, 1], [2, 2]]
    >>> plot(mvee(points), points, Figure().add_subplot()).get_xlabel()
    'x'
    """
    scene = scene_of(result, points)
    if ax is None:
        ax = new_axes(_matplotlib("pyplot").figure(), scene)
    return draw(scene, ax)


def new_axes(figure: Any, scene: Scene) -> Any:
    dimension, is_map = scene.cloud.shape[1], _is_map(scene)
    sizes = {1: (8, 2), 2: (7, 6), 3: (9, 8) if is_map else (8, 7)}
    figure.set_size_inches(sizes.get(dimension, (10, 10)))
    figure.set_layout_engine("constrained")
    return figure.add_subplot(projection="3d" if dimension == 3 and not is_map else None)


def _is_map(scene: Scene) -> bool:
    if scene.cloud.shape[1] != 3 or scene.is_image or len(scene.ellipsoids) <= _MANY:
        return False
    *across, height = np.ptp(scene.box, axis=0)
    return bool(height <= _LOW * max(across))


def draw(scene: Scene, ax: Any) -> Any:
    dimension = scene.cloud.shape[1]
    if (ax.name == "3d") != (dimension == 3) and not _is_map(scene):
        kind = "projection='3d'" if dimension == 3 else "no projection"
        raise ValueError(f"a {dimension}-D fit needs axes with {kind}")
    if ax.name == "3d":
        _solid(scene, ax)
    elif dimension > 3:
        _pairs(scene, ax, min(dimension, _MAX_COLUMNS))
    elif scene.raster:
        _image(scene, ax, scene.raster)
    else:
        _flat(scene, ax, np.eye(2, dimension))
        if _is_even(np.ptp(_limits(scene), axis=0)[:2]):
            ax.set_aspect("equal", adjustable="box" if dimension == 3 else "datalim")
        ax.set_xlabel(scene.names[0])
        ax.set_ylabel(scene.names[1]) if dimension > 1 else ax.set_yticks([])
    for each in ax.child_axes if dimension > 3 else [ax]:
        _whole_ticks(each)
    _legend(scene, ax)
    return ax


def _whole_ticks(ax: Any) -> None:
    """Matplotlib would print a northing as a few digits and an offset."""
    scalar = _matplotlib("ticker").ScalarFormatter
    for name in "xyz" if ax.name == "3d" else "xy":
        low, high = sorted(getattr(ax, f"get_{name}lim")())
        formatter, most = getattr(ax, f"{name}axis").get_major_formatter(), max(-low, high)
        if isinstance(formatter, scalar) and high - low > _FINEST_TICKS * most:
            ax.ticklabel_format(axis=name, useOffset=False, scilimits=(-5, 9))
            if name == "x" and ax.name != "3d" and most >= 1e4:
                ax.locator_params(axis=name, nbins=2 if ax.get_subplotspec() is None else 5)


def inked_area(ax: Any) -> Any:
    """Return the box to save, in inches. Matplotlib's own keeps all the blank of 3-D axes."""
    figure = ax.figure
    if ax.name != "3d":
        return "tight"
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    axes = ax.xaxis, ax.yaxis, ax.zaxis
    parts = [part for each in axes for part in (each, each.label, each.pane)]
    union = _matplotlib("transforms").Bbox.union
    whole = union([box for each in parts if (box := each.get_tightbbox())])
    if legend := ax.get_legend():
        legend.set_bbox_to_anchor(ax.transAxes.inverted().transform(whole.p1))
        whole = union([whole, legend.get_tightbbox()])
    return whole.transformed(figure.dpi_scale_trans.inverted()).padded(_MARGIN_INCHES)


def _matplotlib(module: str) -> Any:
    return require(f"matplotlib.{module}", "plot", "plotting")


def _colours(scene: Scene) -> Floats:
    """Return RGB for each ellipsoid, and last for what belongs to none."""
    colors, count = _matplotlib("colors"), len(scene.ellipsoids)
    if count <= len(_PALETTE):
        return np.array([colors.to_rgb(each) for each in [*_PALETTE[:count], _CLOUD]])
    turns = np.outer(np.arange(count), [0.618034, 0.414214, 0.732051]) % 1  # neighbours differ
    rgb = colors.hsv_to_rgb(turns * [1, 0.35, 0.3] + [0, 0.6, 0.6])
    return np.vstack([rgb, colors.to_rgb(_CLOUD)])


def _legend(scene: Scene, ax: Any) -> None:
    line = _matplotlib("lines").Line2D
    labels = list(scene.labels or ()) if len(scene.ellipsoids) <= _MAX_LEGEND else []
    handles = [
        line([], [], color=each, marker="o", ms=4) for each in _colours(scene)[: len(labels)]
    ]
    title = scene.title if labels else None
    if scene.labels is None and len(scene.support):
        handles.append(line([], [], color=_SUPPORT, marker="o", linestyle=""))
        labels.append("support points")
    if len(scene.outliers) or scene.is_cropped:
        handles.append(line([], [], color=_OUTLIER, marker="x", linestyle=""))
        labels.append("outliers" + ",\nsome out of view" * scene.is_cropped)
    if labels:
        corner = (0.8, 0.93) if scene.cloud.shape[1] > 3 else (1.08 if ax.name == "3d" else 1, 1)
        ax.legend(
            handles, labels, title=title, loc="upper left", bbox_to_anchor=corner, frameon=False
        )


def _limits(scene: Scene) -> Floats:
    """Return the lowest and the highest corner of all that is drawn."""
    every = np.vstack([scene.box, scene.cloud, scene.outliers])
    return np.array([every.min(axis=0), every.max(axis=0)]) if len(every) else np.zeros((2, 3))


def _is_even(extents: Floats) -> bool:
    """An extent that is only rounding does not count: a flat cloud should look flat."""
    real = extents[extents > 1e-13 * extents.max()]
    return bool(extents.max() <= _MAX_STRETCH * real.min(initial=np.inf))


def _circle(count: int) -> Floats:
    angles = np.linspace(0, 2 * np.pi, count + 1)
    return np.array([np.cos(angles), np.sin(angles)])


def _dots(scene: Scene, ax: Any, view: Floats, scale: float = 1.0) -> None:
    size = scale * float(np.clip(150 / np.sqrt(len(scene.cloud) + 1), 1.2, 4))
    cloud, support, outliers = (view @ p.T for p in (scene.cloud, scene.support, scene.outliers))
    faint = {"alpha": 0.5, "rasterized": True, "label": "points"}
    dots = {"linestyle": "", "marker": "o", "markeredgewidth": 0}
    if scene.labels is None:
        ax.plot(*cloud, **dots, **faint, ms=size, color=_CLOUD)
        size = scale * (6 if len(scene.support) < 100 else 3)
        ax.plot(*support, **dots, ms=size, color=_SUPPORT, zorder=4, label="support")
    elif len(scene.cloud):
        ax.scatter(*cloud, **faint, s=size**2, c=_colours(scene)[scene.owners], linewidths=0)
    if len(scene.outliers):
        size = scale * float(np.clip(70 / np.sqrt(len(scene.outliers)), 1.5, 5))
        crosses = {"ms": size, "mew": size / 5, "color": _OUTLIER, "zorder": 2}
        ax.plot(*outliers, "x", **crosses, label="outliers")


def _lines(scene: Scene, ax: Any, curves: Sequence[Floats], **style: Any) -> None:
    """Draw a curve (k, m), which may have breaks, for each ellipsoid."""
    style |= {"zorder": 3, "label": "ellipsoid"}
    if scene.labels is None:
        ax.plot(*curves[0], color=_SURFACE, **style)
    elif curves:
        style["colors"], paths = 0.8 * _colours(scene)[:-1], [curve.T for curve in curves]
        if ax.name == "3d":
            art3d = require("mpl_toolkits.mplot3d.art3d", "plot", "plotting")
            ax.add_collection(art3d.Line3DCollection(paths, **style), autolim=False)
        else:
            ax.add_collection(_matplotlib("collections").LineCollection(paths, **style))
            ax.autoscale_view()


def _numbers(scene: Scene, ax: Any, view: Floats) -> None:
    """Write each object's label at its centre, if the image has few."""
    if scene.is_image and scene.labels and len(scene.labels) <= _MAX_NUMBERED:
        halo = _matplotlib("patheffects").withStroke(linewidth=2, foreground="white")
        style = {"ha": "center", "va": "center", "size": 8, "zorder": 5, "path_effects": [halo]}
        for label, shape in zip(scene.labels, scene.ellipsoids, strict=True):
            ax.text(*view @ shape.center, label, **style)


def _flat(scene: Scene, ax: Any, view: Floats, scale: float = 1.0) -> None:
    """Draw the shadows on the plane of the two rows of `view`."""
    _dots(scene, ax, view, scale)
    few = len(scene.ellipsoids) < 100
    circle, outlines = _circle(720 if few else 60), []
    for ellipsoid in scene.ellipsoids:
        shadow = np.linalg.qr((view @ (ellipsoid.axes * ellipsoid.radii)).T).R.T
        outlines.append(view @ ellipsoid.center[:, None] + shadow @ circle[: shadow.shape[1]])
    _lines(scene, ax, outlines, linewidth=(1.5 if few else 1.0) * scale)
    _numbers(scene, ax, view)


def _image(scene: Scene, ax: Any, raster: Raster) -> None:
    """Draw it as an image viewer would, with its rows running down; or with y up, on a map."""
    linear, (height, width) = raster.affine[:, :2], raster.owners.shape
    on_map = scene.names[0].split()[:1] == ["x"]
    order = [1, 0] if not on_map and abs(linear[1, 1]) > abs(linear[0, 1]) else [0, 1]
    affine = raster.affine[order]
    if raster.owners.size:
        colours = 0.45 + 0.55 * _colours(scene)
        colours[-1] = 1
        picture = ax.imshow(colours[raster.owners], interpolation="nearest")
        placing = _matplotlib("transforms").Affine2D(np.vstack([affine[:, [1, 0, 2]], [0, 0, 1]]))
        picture.set_transform(placing + ax.transData)
    _flat(scene, ax, np.eye(2)[order])
    frame = affine @ [[-0.5, height - 0.5] * 2, [-0.5] * 2 + [width - 0.5] * 2, [1] * 4]
    every = [*frame.T] * bool(raster.owners.size)
    every += [*_limits(scene)[:, order]] * (len(scene.ellipsoids) > 0 or not every)
    limits = np.array([np.min(every, axis=0), np.max(every, axis=0)])
    limits += np.outer(
        [-0.01, 0.01], np.maximum(np.ptp(limits, axis=0), np.abs(affine[:, :2]).max())
    )
    ax.set_xlim(limits[:: 1 if on_map or affine[0, 1] > 0 else -1, 0])
    ax.set_ylim(limits[:: 1 if on_map or affine[1, 0] < 0 else -1, 1])
    ax.set_aspect("equal" if _is_even(np.ptp(limits, axis=0)) else "auto")
    ax.set(xlabel=scene.names[order[0]], ylabel=scene.names[order[1]])


def _faces(triangles: Floats, ax: Any) -> None:
    """Either side of a face is lit, since meshes do not agree on which is the outer."""
    sides = triangles[:, 1:] - triangles[:, :1]
    normals = np.cross(*(sides / (np.abs(sides).max() or 1)).swapaxes(0, 1))
    light = np.abs(normals @ [0.48, -0.6, 0.64]) / (np.linalg.norm(normals, axis=1) + 1e-300)
    greys = np.outer(0.45 + 0.45 * light, np.ones(3))
    art3d = require("mpl_toolkits.mplot3d.art3d", "plot", "plotting")
    style = {"facecolors": greys, "antialiased": False, "rasterized": True, "label": "faces"}
    ax.add_collection(art3d.Poly3DCollection(triangles, **style), autolim=False)
    ax.computed_zorder = False  # the pieces stay in front


def _solid(scene: Scene, ax: Any) -> None:
    view = np.eye(3)[list(scene.order)]
    if scene.triangles is None or not len(scene.triangles):
        _dots(scene, ax, view)
    else:
        _faces(scene.triangles @ view.T, ax)
    _numbers(scene, ax, view)
    count = len(scene.ellipsoids)
    cos, sin = _circle(24 if count > 20 else 120)
    turns = _circle(4 if count > 20 else 8 if count > 1 else 16).T
    meridians = [np.array([cos, a * sin, b * sin]) for a, b in turns[: len(turns) // 2]]
    rings = [np.array([a + 0 * cos, b * cos, b * sin]) for a, b in turns[1 : len(turns) // 2]]
    gap = np.full((3, 1), np.nan)  # one line with breaks is much quicker than many
    cage = np.hstack([piece for curve in meridians + rings for piece in (gap, curve)])[:, 1:]
    curves = [each.center[:, None] + (each.axes * each.radii) @ cage for each in scene.ellipsoids]
    _lines(scene, ax, [curve[list(scene.order)] for curve in curves], linewidth=0.7, alpha=0.6)
    low, high = _limits(scene) @ view.T
    middle, extent = (low + high) / 2, high - low
    even, least = _is_even(extent), max(extent.max() / 4, 1e-9 * np.abs(middle).max()) or 1.0
    extent = np.where(even | (extent <= 1e-13 * np.abs(middle)), np.maximum(extent, least), extent)
    box = extent / extent.max() if even else np.ones(3)
    for axis, name, mid, half, side in zip(
        "xyz", [scene.names[at] for at in scene.order], middle, 0.52 * extent, box, strict=False
    ):
        getattr(ax, f"set_{axis}lim")(mid - half, mid + half)
        getattr(ax, f"set_{axis}label")(
            name, labelpad=(4 if axis == "z" else 12) + 10 * (abs(mid) > 1e5)
        )
        ax.locator_params(axis=axis, nbins=max(2, round(5.2 * side)))
    ax.set_box_aspect(box, zoom=0.9)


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
