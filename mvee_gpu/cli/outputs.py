"""What `mvee-gpu fit` prints and writes."""

import json
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from mvee_gpu.cli import mesh_files, sheets
from mvee_gpu.io import stored
from mvee_gpu.io.atomic import check_outputs, replacing
from mvee_gpu.result import Result
from mvee_gpu.runtime.aliases import Floats
from mvee_gpu.runtime.extras import require

_SUFFIXES = {"--mesh": (".ply", ".obj"), "--plot": (".png", ".svg", ".pdf")}


@dataclass(frozen=True)
class Outcome:
    fits: dict[Any, Result]
    """By label, or one fit under None."""
    support: Floats
    """The coordinates of each fit's support in turn."""
    points: Any
    columns: list[str]
    label: str | None

    def as_json(self) -> str:
        if self.label is None:
            return self.fits[None].to_json() + "\n"
        head = {"format_version": stored.FORMAT_VERSION, "group_by": self.label}
        groups = [{"label": key, **fit.to_dict()} for key, fit in self.fits.items()]
        rows = ",\n".join("    " + json.dumps(group, allow_nan=False) for group in groups)
        start = stored.dumps({**head, "columns": self.columns}).removesuffix("\n}")
        return f'{start},\n  "groups": [\n{rows}\n  ]\n}}\n'

    def as_table(self) -> str:
        return sheets.group_table(self.fits, self.columns, self.label or "")


class Outputs:
    """The files that the flags ask for. All that can be checked without the fit is checked here."""

    def __init__(self, arguments: Namespace) -> None:
        named = {f"--{name}": getattr(arguments, name) for name in _WRITERS}
        self._paths: dict[str, Path] = {flag: path for flag, path in named.items() if path}
        check_outputs(self._paths, arguments.files)
        for flag, path in self._paths.items():
            suffix = path.suffix.lower()
            if suffix not in _SUFFIXES.get(flag, [suffix]):
                raise ValueError(f"{flag} {path} must end in {' or '.join(_SUFFIXES[flag])}")
            if flag == "--output" and suffix == ".csv" and arguments.group_by is None:
                raise ValueError("--output writes one fit as JSON; for a CSV, see --support")
        if arguments.plot:
            require("matplotlib", "plot", "--plot")

    def check_dimension(self, dimension: int) -> None:
        if "--mesh" in self._paths and dimension not in (2, 3):
            raise ValueError(f"--mesh needs 2 or 3 columns, not {dimension}; see --columns")

    def write(self, outcome: Outcome) -> None:
        for flag, path in self._paths.items():
            with replacing(path) as file:
                _WRITERS[flag[2:]](outcome, file, path.suffix.lower())


def _fit(outcome: Outcome, file: BinaryIO, suffix: str) -> None:
    file.write((outcome.as_table() if suffix == ".csv" else outcome.as_json()).encode())


def _support(outcome: Outcome, file: BinaryIO, suffix: str) -> None:
    table = sheets.support_table(outcome.fits, outcome.support, outcome.columns, outcome.label)
    file.write(table.encode())


def _mesh(outcome: Outcome, file: BinaryIO, suffix: str) -> None:
    write = mesh_files.write_ply if suffix == ".ply" else mesh_files.write_obj
    write(file, *mesh_files.joined_mesh([fit.ellipsoid for fit in outcome.fits.values()]))


def _plot(outcome: Outcome, file: BinaryIO, suffix: str) -> None:
    from mvee_gpu.plotting import drawing

    scene = drawing.Scene.of(list(outcome.fits.values()), outcome.points)
    figure = require("matplotlib.figure", "plot", "--plot").Figure()
    drawing.draw(scene, drawing.new_axes(figure, scene))
    figure.savefig(file, format=suffix[1:], dpi=130, bbox_inches="tight", pad_inches=0.4)


_WRITERS: dict[str, Callable[[Outcome, BinaryIO, str], None]] = {
    "output": _fit,
    "support": _support,
    "mesh": _mesh,
    "plot": _plot,
}
