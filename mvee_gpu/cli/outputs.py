"""What `mvee-gpu fit` and `mvee-gpu labels` print and write."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING, Any, BinaryIO

from mvee_gpu.cli import summary
from mvee_gpu.cli.arguments import Exit
from mvee_gpu.export import kinds, mesh_files, sheets
from mvee_gpu.export.kinds import Output
from mvee_gpu.io.atomic import replacing
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats
from mvee_gpu.runtime.extras import require
from mvee_gpu.strategies.fits import Fits

if TYPE_CHECKING:  # a plain fit should not wait for it to load
    from mvee_gpu.applications.groups.result import Groups
    from mvee_gpu.io.file_set import Files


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
        is_table = grouped and arguments.output and arguments.output.suffix.lower() == ".csv"
        asked = [
            Output("--output", arguments.output, kinds.GROUPS if is_table else kinds.FIT),
            Output("--support", arguments.support, kinds.SUPPORT),
            *(Output("--mesh", path, kinds.MESH) for path in arguments.mesh or ()),
            Output("--plot", arguments.plot, kinds.PLOT),
            Output("--footprints", arguments.footprints, kinds.MAP),
        ]
        self._outputs = [each for each in asked if each.path]
        kinds.check(self._outputs, inputs, overwrite=arguments.overwrite)
        if arguments.plot:
            require("matplotlib", "plot", "--plot")

    def check_dimension(self, dimension: int, needed: str) -> None:
        if dimension not in (2, 3) and any(each.kind is kinds.MESH for each in self._outputs):
            raise ValueError(f"--mesh needs {needed}, not {dimension}")

    def place(self, files: Files, dimension: int) -> None:
        """Settle where the footprints lie on the map."""
        if path := next((each.path for each in self._outputs if each.kind is kinds.MAP), None):
            from mvee_gpu.export import footprints

            place = footprints.Map.of(files, dimension, path)
            self._writers["--footprints"] = lambda outcome, file, _: footprints.write(
                outcome.fit, outcome.columns, place, file, path
            )

    def write(self, outcome: Outcome) -> None:
        for flag, path, _ in self._outputs:
            with replacing(path) as file:
                self._writers[flag](outcome, file, path.suffix.lower())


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


def _mesh(outcome: Outcome, file: BinaryIO, suffix: str) -> None:
    labels = () if isinstance(outcome.fit, Result) else outcome.fit
    mesh_files.WRITERS[suffix](file, mesh_files.Meshes(outcome.shapes, labels))


def _plot(outcome: Outcome, file: BinaryIO, suffix: str) -> None:
    from mvee_gpu.plotting import drawing, scenes

    scene = scenes.scene_of(outcome.fit, outcome.points)
    figure = require("matplotlib.figure", "plot", "--plot").Figure()
    ax = drawing.draw(scene, drawing.new_axes(figure, scene))
    area, metadata = drawing.inked_area(ax), {"Creator": kinds.MARK}
    figure.savefig(file, format=suffix[1:], dpi=130, bbox_inches=area, metadata=metadata)


_WRITERS: dict[str, Callable[[Outcome, BinaryIO, str], None]] = {
    "--output": _fit,
    "--support": _support,
    "--mesh": _mesh,
    "--plot": _plot,
}
