"""What `mvee-gpu fit` and `mvee-gpu labels` print and write."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from mvee_gpu.cli import summary
from mvee_gpu.cli.arguments import Exit
from mvee_gpu.export import mesh_files, sheets
from mvee_gpu.io.atomic import check_outputs, replacing, warn_of_name
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.runtime.extras import require
from mvee_gpu.strategies.fits import Fits

if TYPE_CHECKING:  # a plain fit should not wait for it to load
    from mvee_gpu.applications.groups.result import Groups
    from mvee_gpu.io.file_set import Files

_MESHES = "--mesh", "--enclosing-mesh"
_SUFFIXES = {
    **dict.fromkeys(_MESHES, tuple(mesh_files.WRITERS)),
    "--plot": (".png", ".svg", ".pdf"),
    "--footprints": (".gpkg", ".geojson"),
}


@dataclass(frozen=True)
class Outcome:
    fit: Result | Groups
    support: Callable[[], Floats]
    """Gives the coordinates of each fit's support in turn."""
    points: Any
    columns: Sequence[str]
    remark: str = ""

    @property
    def fits(self) -> dict[Any, Result]:
        """By label, or one fit under None."""
        return {None: self.fit} if isinstance(self.fit, Result) else self.fit

    @property
    def shapes(self) -> Fits:
        fit = self.fit
        fits = Fits.of([fit], fit.ellipsoid.dimension) if isinstance(fit, Result) else fit._shapes()
        return fits.with_axes()

    @property
    def exit_code(self) -> Exit:
        fit = self.fit
        converged = fit.converged if isinstance(fit, Result) else fit._shapes().converged.all()
        return Exit.SUCCESS if converged else Exit.NOT_CONVERGED


def print_groups(groups: Groups, arguments: Namespace, remark: str) -> None:
    """A program gets every digit, and a person a few columns."""
    piped = arguments.json or not (arguments.output or sys.stdout.isatty())
    if piped:
        sys.stdout.writelines(_text_of(groups, as_json=arguments.json))
    elif groups and sys.stdout.isatty():
        print(summary.aligned(groups))
    print(remark + summary.lost_kernels(), file=sys.stderr if piped else sys.stdout)


class Outputs:
    """The files that the flags ask for. All that can be checked without the fit is checked here."""

    def __init__(self, arguments: Namespace, inputs: Sequence[str], *, grouped: bool) -> None:
        self._writers = dict(_WRITERS)
        names = *_WRITERS, "footprints"
        named = {f"--{name}": getattr(arguments, name.replace("-", "_"), None) for name in names}
        if named["--enclosing-mesh"] is True:  # with no file of its own, it takes that of --mesh
            if not (path := named.pop("--mesh")):
                raise ValueError("--enclosing-mesh needs a file, after it or after --mesh")
            named["--enclosing-mesh"] = path
        self._paths: dict[str, Path] = {flag: path for flag, path in named.items() if path}
        check_outputs(self._paths, inputs)
        for flag, path in self._paths.items():
            suffix = path.suffix.lower()
            if suffix not in _SUFFIXES.get(flag, [suffix]):
                raise ValueError(f"{flag} {path} must end in {' or '.join(_SUFFIXES[flag])}")
            if flag == "--output" and suffix == ".csv" and not grouped:
                raise ValueError("--output writes one fit as JSON; for a CSV, see --support")
            if flag not in _SUFFIXES:
                warn_of_name(
                    flag, path, "CSV" if flag == "--support" or suffix == ".csv" else "JSON"
                )
        if arguments.plot:
            require("matplotlib", "plot", "--plot")

    def check_dimension(self, dimension: int, needed: str) -> None:
        for flag in _MESHES:
            if flag in self._paths and dimension not in (2, 3):
                raise ValueError(f"{flag} needs {needed}, not {dimension}")

    def place(self, files: Files, dimension: int) -> None:
        """Settle where the footprints lie on the map."""
        if path := self._paths.get("--footprints"):
            from mvee_gpu.export import footprints

            place = footprints.Map.of(files, dimension, path)
            self._writers["footprints"] = lambda outcome, file, _: footprints.write(
                outcome.fit, outcome.columns, place, file, path
            )

    def write(self, outcome: Outcome) -> None:
        for flag, path in self._paths.items():
            with replacing(path) as file:
                self._writers[flag[2:]](outcome, file, path.suffix.lower())


def _fit(outcome: Outcome, file: BinaryIO, suffix: str) -> None:
    file.writelines(map(str.encode, _text_of(outcome.fit, as_json=suffix != ".csv")))


def _text_of(fit: Result | Groups, *, as_json: bool) -> Iterable[str]:
    """Give the text in pieces, as they are made."""
    if isinstance(fit, Result):
        return fit.to_json(), "\n"
    return chain(fit._json_pieces(), "\n") if as_json else sheets.group_table(fit)


def _support(outcome: Outcome, file: BinaryIO, suffix: str) -> None:
    titles = () if isinstance(outcome.fit, Result) else outcome.fit._group_by
    table = sheets.support_table(outcome.fits, outcome.support(), outcome.columns, titles)
    file.writelines(map(str.encode, table))


def _mesh(outcome: Outcome, file: BinaryIO, suffix: str, *, enclosing: bool = False) -> None:
    labels = () if isinstance(outcome.fit, Result) else outcome.fit
    mesh_files.WRITERS[suffix](file, mesh_files.Meshes(outcome.shapes, labels, enclosing=enclosing))


def _plot(outcome: Outcome, file: BinaryIO, suffix: str) -> None:
    from mvee_gpu.plotting import drawing, scenes

    scene = scenes.scene_of(outcome.fit, outcome.points)
    figure = require("matplotlib.figure", "plot", "--plot").Figure()
    ax = drawing.draw(scene, drawing.new_axes(figure, scene))
    figure.savefig(file, format=suffix[1:], dpi=130, bbox_inches=drawing.inked_area(ax))


_WRITERS: dict[str, Callable[[Outcome, BinaryIO, str], None]] = {
    "output": _fit,
    "support": _support,
    "mesh": _mesh,
    "enclosing-mesh": partial(_mesh, enclosing=True),
    "plot": _plot,
}
