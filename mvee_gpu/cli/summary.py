"""A fit in a few lines, for a person."""

from __future__ import annotations

import math
import os
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import TYPE_CHECKING

from mvee_gpu import compiled
from mvee_gpu.io.spellings import unit_of
from mvee_gpu.runtime.printable import printable

if TYPE_CHECKING:  # a plain fit should not wait for these to load
    from mvee_gpu.applications.groups.result import Groups, ImageFacts
    from mvee_gpu.ellipsoid import Ellipsoid
    from mvee_gpu.io.file_set import Files
    from mvee_gpu.result import Result, Stats

_SHOWN, _GROUPS_SHOWN, _RADII_SHOWN = 8, 40, 6
_HULLS = {0: "a single point", 1: "a segment", 2: "an ellipse in a plane"}


def summary(result: Result, files: Files, seconds: float) -> str:
    shape = result.ellipsoid
    points = f"{result.n_points:,} in {shape.dimension}-D"
    taken = result.n_points + len(getattr(result, "outliers", ()))
    if hasattr(result, "outliers"):
        points += f"; {len(result.outliers):,} more left out as outliers"
    axes = [_row(f"{value + 0.0:+.6f}" for value in axis.round(6)) for axis in shape.axes.T]
    verdict = "proved" if result.converged else f"proved, but above eps = {result.eps:g}"
    kind = "balls" if hasattr(result, "contact_points") else "points"
    columns = used(files.columns[: shape.dimension], files.ignored)
    radii = _names(files.columns[shape.dimension :], 1)
    planar = shape.dimension == 2
    lines = {
        kind: points + skipped(taken, result.n_skipped, files),
        "columns": columns + f"; radii from {radii}" * bool(radii),
        **placed(files),
        "centre": _row(_coordinate(value, shape) for value in shape.center),
        "radii": _row(f"{radius:.7g}" for radius in shape.radii),
        **({"floor": f"no radius is below {result.min_radius:g}"} if result.min_radius else {}),
        "axes": ("\n" + " " * 10).join(axes) if len(axes) <= _SHOWN else "see --json",
        "area" if planar else "volume": _volume(shape, volume_unit(files))
        + " (its volume, in the JSON)" * planar,
        "gap": f"{_upwards(result.gap)} ({verdict}), from {len(result.support):,} support {kind}",
        "back end": f"{_back_end(result.stats)}, {seconds:.2f} s",
    }
    return laid_out(lines) + lost_kernels()


NEXT_LINE = "\n" + " " * 10
"""It goes on below the text of a line that is `laid_out`."""


def laid_out(lines: dict[str, str]) -> str:
    return "\n".join(f"{name:<10}{text}" for name, text in lines.items() if text)


def volume_unit(files: Files) -> str:
    """Spell it out if the columns have different units, as x and y in metres and z in feet."""
    pairs = zip(files.columns, files.units, strict=True)
    units = [unit or unit_of(name) for name, unit in pairs]
    units = units[: len(units) - (files.files[0].options.radius is not None)]
    if len(set(units) - {None}) < 2 or len(units) > _SHOWN:
        return ""
    return " " + " × ".join(printable(unit or "?") for unit in units)


def unlabelled(groups: Groups, counts: Iterable[int]) -> str:
    """Tell of the rows whose label is missing."""
    pairs = zip(groups, counts, strict=True)
    count = sum(n for key, n in pairs if None in (key if isinstance(key, tuple) else [key]))
    return f"{count:,} rows without a label are fitted as a group too; see --where" * bool(count)


def placed(files: Files) -> dict[str, str]:
    """Name the reference system and the units that the files declare, and any lines passed over."""
    lines = {"system": str(files.system)} if files.system else {}
    columns = defaultdict(list)
    for name, unit in zip(files.columns, files.units, strict=True):
        columns[unit].append(name)
    said = [
        f"{_names([unit], 1)} for {_names(names, 3)}" for unit, names in columns.items() if unit
    ]
    if skipped_lines := [file for file in files.files if file.reader.passed_over]:
        numbers = _names(list(map(str, skipped_lines[0].reader.passed_over)), _SHOWN)
        place = f" of {printable(skipped_lines[0].name)}" * (len(files.files) > 1)
        lines["above"] = f"passed over line {numbers}{place}, as titles or units"
    return lines | ({"unit": "; ".join(said)} if said else {})


def objects(groups: Groups, image: ImageFacts, source: str | None) -> str:
    """Say what was fitted, and with which spacing and unit."""
    count, voxels = len(groups), int(groups._shapes().n_points.sum())
    voxel = _cell(groups)
    sizes = " × ".join(f"{size:.6g}" for size in image.grid.spacing)
    unit = f" {_names([image.unit], 1)}" if image.unit else " in an unnamed unit"
    spacing = (
        f"spacing {sizes}{unit}, from {source}"
        if source
        else f"the file gives no spacing, so the unit is one {voxel}; see --spacing"
    )
    held = f"whole {voxel}s" if image.extent == "corners" else f"{voxel} centres"
    return (
        f"{count:,} object{'s' * (count != 1)} of {voxels:,} {voxel}s in all, in an image of "
        f"{' × '.join(map(str, image.grid.shape))}, fitted to {held}\n"
        f"{spacing}; coordinates are {_names(groups._names(), _SHOWN)}"
    )


def aligned(groups: Groups) -> str:
    """Lay out a few rounded columns of the first groups."""
    shown = list(islice(groups.items(), _GROUPS_SHOWN))
    names = groups._names()[: 3 if len(groups._names()) <= 3 else 0]
    dimension = len(groups._names())
    radii = range(dimension) if dimension <= _RADII_SHOWN else [0, 1, dimension - 1]
    rows = [
        [
            *(", ".join(groups._group_by), f"{_cell(groups)}s" if groups._image else "points"),
            *(f"centre {name}" for name in names),
            *(f"radius {i + 1}" for i in radii),
            *(measure(groups), "gap"),
        ]
    ]
    for label, fit in shown:
        shape = fit.ellipsoid
        rows.append(
            [
                *(str(label), f"{fit.n_points:,}"),
                *(_coordinate(value, shape, 2, 0) for value in shape.center[: len(names)]),
                *(f"{shape.radii[i]:.4g}" for i in radii),
                *(f"{shape.volume:.5g}", _upwards(fit.gap) + "!" * (not fit.converged)),
            ]
        )
    rows = [[_names([cell[:30]], 1) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            " " * (most - _width(cell)) + cell for cell, most in zip(row, widths, strict=True)
        )
        for row in rows
    ]
    if more := len(groups) - len(shown):
        lines.append(f"... and {more:,} more; --output FILE.csv has all")
    if len(radii) < dimension:
        lines.append(f"{len(radii)} of the {dimension} radii are shown; --output FILE.csv has all")
    return "\n".join(lines)


def measure(groups: Groups) -> str:
    return "area" if len(groups._names()) == 2 else "volume"


def _cell(groups: Groups) -> str:
    return "pixel" if len(groups._names()) == 2 else "voxel"


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(bool(unicodedata.combining(letter)) for letter in text)


def used(columns: Sequence[str], ignored: Sequence[str]) -> str:
    return _names(columns, 40) + (f" (not used: {_names(ignored, 5)})" if ignored else "")


def skipped(taken: int, count: int, files: Files) -> str:
    """Say why `count` rows were not taken. Dask's workers do not tell which failed the filter."""
    kept = ""
    if files.where:
        passed = max(files.passed or 0, taken)
        kept, count = f"; --where kept {passed:,} of {taken + count:,} rows", passed - taken
    how = "with missing values" if files.skipped_as == "missing" else f"as {files.skipped_as}"
    how = how.replace("as without", "without") + " (see --keep-withheld)" * ("withheld" in how)
    return kept + f"; skipped {count:,} row{'s' * (count > 1)} {how}" * bool(count)


def _back_end(stats: Stats) -> str:
    if stats.kernels == "cuda":
        return "GPU, cuda kernels" if stats.backend == "cuda" else "dask workers, cuda kernels"
    where = "dask workers" if stats.backend == "dask" else "CPU"
    return f"{where}, " + (
        "plain numpy" if stats.kernels == "numpy" else f"{stats.kernels} kernels"
    )


def lost_kernels() -> str:
    """Return a further line if the fastest compiled kernels did not load, or else nothing."""
    if os.environ.get("MVEE_GPU_KERNELS") or not (compiled.available() and compiled.failures):
        return ""
    return "\nnote      compiled kernels are missing, so fits are slower; mvee-gpu doctor says why"


def _names(names: Sequence[str], most: int) -> str:
    shown = ", ".join(name if name.isprintable() else repr(name) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def _row(words: Iterable[str]) -> str:
    every = list(words)
    return "  ".join(every if len(every) <= _SHOWN else [*every[: _SHOWN - 2], "...", every[-1]])


def _coordinate(value: float, shape: Ellipsoid, finer: int = 6, fewest: int = 3) -> str:
    """Show `finer` digits of the least radius, and the `fewest` decimals, however far it lies."""
    if not shape.rank or not value:
        return f"{value:.15g}"
    least = shape.radii[shape.rank - 1]
    places = max(fewest, finer - math.floor(math.log10(least))) if least > 0 else 17
    digits = math.floor(math.log10(abs(value))) + 1 + places
    return f"{value:.{min(digits, 16)}g}" if digits > 0 else "0"


def _volume(shape: Ellipsoid, unit: str) -> str:
    if shape.rank < shape.dimension:
        return f"0: the points are flat, with rank {shape.rank}" + (
            f" ({_HULLS[shape.rank]})" if shape.rank in _HULLS else ""
        )
    is_held = 0 < shape.volume < math.inf
    return (f"{shape.volume:.7g}" if is_held else f"exp({shape.log_volume:.7g})") + unit


def _upwards(bound: float) -> str:
    """A printed bound must still be one."""
    text = f"{bound:.1e}" if bound else "0"
    return text if float(text) >= bound else f"{float(text) + float('0.1' + text[3:]):.1e}"
