"""The flags and exit codes."""

import argparse
import glob
import os
from collections.abc import Sequence
from enum import IntEnum
from pathlib import Path
from typing import Any, NoReturn

from mvee_gpu import __version__
from mvee_gpu.backends import BACKENDS
from mvee_gpu.io.formats import FORMATS
from mvee_gpu.runtime.printable import printable
from mvee_gpu.solvers import SOLVERS
from mvee_gpu.strategies import STRATEGIES


class Exit(IntEnum):
    SUCCESS = 0
    FAILURE = 1
    BAD_INPUT = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130
    BROKEN_PIPE = 141


_CODES = """
exit codes:
  0  success
  1  something is lacking: an extra, a GPU, memory
  2  bad input or flags
  3  the gap is above eps; the ellipsoid is still written, and still holds every point
"""
_FIT = """examples:
  mvee-gpu fit scan.laz
  mvee-gpu fit scan.laz --output fit.json --mesh fit.ply --plot fit.png
  mvee-gpu fit table.csv --columns width,height,mass --coverage 0.95
  mvee-gpu fit scan.laz --group-by classification --output groups.csv
  mvee-gpu fit tiles/*.laz --where "z > 2" --per-file --group-by treeID --footprints crowns.gpkg
  mvee-gpu fit arm.stl --pieces 8 --mesh arm.obj
  mvee-gpu fit atoms.csv --radius vdw
  mvee-gpu fit tiles/*.laz --scheduler tcp://127.0.0.1:8786
"""
_CONTAINS = """examples:
  mvee-gpu contains fit.json new.csv
  mvee-gpu contains fit.json scan.laz --output distances.csv
  mvee-gpu contains groups.json new.csv --nearest
  mvee-gpu contains fit.json scan.laz --annotate out.laz
"""
_LABELS = """examples:
  mvee-gpu labels tumours.nii.gz --output shapes.csv
  mvee-gpu labels cells.tif --extent corners --plot cells.png
  mvee-gpu labels mask.png --components
  mvee-gpu labels grains.h5 --dataset labels --spacing 2,0.5,0.5
"""
_ALL = """examples:
  mvee-gpu fit scan.laz --output fit.json --plot fit.png
  mvee-gpu contains fit.json new.csv
  mvee-gpu labels cells.tif --output shapes.csv
  mvee-gpu fit --help
"""
_EPS: dict[str, Any] = {
    "type": float,
    "default": 1e-6,
    "metavar": "E",
    "help": "excess volume allowed (default 1e-6)",
}
_MIN_RADIUS: dict[str, Any] = {
    "type": float,
    "metavar": "R",
    "help": "make every radius at least this, so that no fit is flat",
}
_OVERWRITE: dict[str, Any] = {
    "action": "store_true",
    "help": "replace a file even if it is not an earlier output of the same kind",
}
_FILES = (
    ", ".join(each.title for each in FORMATS.values())
    + ". Several files are one cloud, and - is standard input"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    # An abbreviation that works today could become ambiguous with the next flag.
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(
        prog="mvee-gpu",
        description="The smallest ellipsoid around a point cloud, with a proof.",
        epilog=_ALL + _CODES,
        **style,
    )
    parser.add_argument("--version", action="version", version=f"mvee-gpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")

    def command(name: str, summary: str, usage: str, epilog: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            prog=f"mvee-gpu {name}",
            help=summary,
            description=summary[0].upper() + summary[1:] + ".",
            usage=f"%(prog)s {usage}",
            epilog=epilog,
            **style,
        )

    _fit(command("fit", "fit an ellipsoid to files", "FILE... [options]", _FIT + _CODES))
    summary = "tell which points lie inside a stored fit"
    _contains(command("contains", summary, "FIT FILE... [options]", _CONTAINS))
    summary = "fit an ellipsoid to each object of a label image"
    _labels(command("labels", summary, "IMAGE [options]", _LABELS + _CODES))
    doctor = command("doctor", "check CuPy, the GPUs and the kernels", "[--device N] [--json]", "")
    doctor.add_argument("--device", type=int, metavar="N", help="test this GPU alone")
    doctor.add_argument("--json", action="store_true", help="print a report to attach to a bug")
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        _refuse(unknown, commands.choices[arguments.command])
    if hasattr(arguments, "files"):
        arguments.files = [path for word in arguments.files for path in _expanded(word)]
    return arguments


def _refuse(words: list[str], command: argparse.ArgumentParser) -> NoReturn:
    from difflib import get_close_matches

    flags, typed = list(command._option_string_actions), words[0].partition("=")[0].lower()
    near = [flag for flag in flags if len(typed) > 3 and flag.startswith(typed)]
    near += get_close_matches(typed, flags) if typed.startswith("-") else []
    advice = f"; did you mean {near[0]}?" if near else ""
    command.error(f"unrecognized arguments: {' '.join(words)}{advice}")


def _expanded(word: str) -> list[str]:
    """Expand wildcards, which the shells of Windows leave to the program."""
    if os.path.lexists(word) or not {"*", "?"} & set(word):
        return [word]
    return sorted(glob.glob(word.replace("[", "[[]"))) or [word]


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help=_FILES)
    add = parser.add_argument_group("what to fit").add_argument
    add("--eps", **_EPS)
    add("--centered", action="store_true", help="fix the centre at the origin")
    add("--min-radius", **_MIN_RADIUS)
    add("--coverage", type=float, metavar="SHARE", help="hold this share, and leave out the rest")
    add(
        "--group-by",
        action="append",
        metavar="COLUMN",
        help="fit each value of a column or LAS attribute; repeat it for combinations",
    )
    add(
        "--pieces",
        metavar="K",
        help="cover the points, or a mesh, with up to K ellipsoids, or auto",
    )
    add(
        "--solid",
        action=argparse.BooleanOptionalAction,
        help="cover the inside of a mesh too, as is the default if it bounds a solid",
    )
    add(
        "--radius",
        metavar="COLUMN_OR_NUMBER",
        help="hold a ball around each point; column:3 takes the radii from a column by number",
    )

    add = _results(parser, "store the fit as JSON; groups also as .csv").add_argument
    add("--footprints", type=Path, metavar="FILE", help="write polygons as .gpkg or .geojson")
    _reading(parser)

    add = parser.add_argument_group("how to fit").add_argument
    for flag, values in (
        ("--backend", BACKENDS),
        ("--strategy", STRATEGIES),
        ("--solver", SOLVERS),
    ):
        add(flag, choices=values, default="auto", metavar="NAME", help=", ".join(values))
    add("--device", type=int, metavar="N", help="the GPU to use")
    add("--scheduler", metavar="ADDRESS", help="have the workers of a Dask cluster read the files")
    add("--count", type=int, metavar="C", help="points that --strategy farthest adds in a round")
    add("--filtering", action=argparse.BooleanOptionalAction, help="skip far-inside points")
    add("--history", action="store_true", help="keep the gap of each round in the JSON")
    add("--max-iterations", type=int, metavar="N", help="stop after this many solver steps")
    add("--max-seconds", type=float, metavar="S", help="stop improving after this long")


def _labels(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "image", metavar="IMAGE", help="NIfTI, MGZ, NRRD, MetaImage, TIFF, PNG, .npy, HDF5 or Zarr"
    )
    add = parser.add_argument_group("what to fit").add_argument
    add(
        "--extent",
        choices=("centers", "corners"),
        default="centers",
        help="hold the centres of the voxels (the default), or whole voxels",
    )
    add(
        "--spacing",
        metavar="A,B,C",
        help="voxel sizes in the array's order, in place of the file's",
    )
    add("--background", default="0", metavar="N", help="the value that is no object, or none")
    add("--dataset", metavar="NAME", help="the array in HDF5 or Zarr, or a series or layer")
    add("--components", action="store_true", help="fit each connected part of a label by itself")
    add("--assume-labels", action="store_true", help="even if the values look like grey levels")
    add("--eps", **_EPS)
    add("--min-radius", **_MIN_RADIUS)
    _results(parser, "write the table as .csv, or else the fits as JSON")


def _results(parser: argparse.ArgumentParser, output: str) -> Any:
    add = (group := parser.add_argument_group("results")).add_argument
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("-o", "--output", type=Path, metavar="FILE", help=output)
    add("--support", type=Path, metavar="FILE", help="write the touching points as CSV")
    add(
        "--mesh",
        "--enclosing-mesh",
        type=Path,
        action="append",
        metavar="FILE",
        help="write a mesh around it, as .ply, .obj or .stl",
    )
    add("--plot", type=Path, metavar="FILE", help="draw it as .png, .svg or .pdf")
    add("--overwrite", **_OVERWRITE)
    parser.set_defaults(footprints=None)
    return group


def _contains(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", type=Path, metavar="FIT", help="the JSON from mvee-gpu fit")
    add("files", nargs="+", metavar="FILE", help=_FILES)
    add("--json", action="store_true", help="give JSON in place of CSV")
    add(
        "--group-by",
        action="append",
        metavar="COLUMN",
        help="for a fit of groups: the labels' column, if it has another name here",
    )
    add("--nearest", action="store_true", help="give the label of the nearest group or piece")
    add("-o", "--output", type=Path, metavar="FILE", help="write here, and print only the counts")
    add("--annotate", type=Path, metavar="FILE", help="copy a LAS or LAZ, with inside and distance")
    add("--overwrite", **_OVERWRITE)
    _reading(parser)


def _reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading (what is not given is detected)").add_argument
    add("--columns", metavar="A,B,C", help="the coordinates, by name, number from 0, or range")
    add(
        "--where",
        metavar="TEST",
        help='take only rows such as "classification in (4, 5) and z > 2"',
    )
    add(
        "--per-file",
        action=argparse.BooleanOptionalAction,
        help="group by each file's name, as the label file; or merge the files' labels",
    )
    add("--format", choices=FORMATS, metavar="NAME", help=", ".join(FORMATS))
    add(
        "--dataset",
        metavar="NAME",
        help="the sheet of a workbook, or the array in .npz, .mat, HDF5 or Zarr",
    )
    add("--delimiter", metavar="MARK", help="the mark between cells, or tab, or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="if the text is not UTF-8: cp1252, utf-16 and so on")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row of names is there")
    add("--skip-lines", type=int, default=0, metavar="N", help="lines to pass over first")
    add("--keep-withheld", action="store_true", help="keep LAS points that are marked as withheld")
    add("--keep-summaries", action="store_true", help="fit rows that look like totals or means")
    add("--ignore-crs", action="store_true", help="take coordinates as plain numbers")


def values_of(arguments: argparse.Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names.split()}


READING = (
    "columns format dataset delimiter decimal encoding header skip_lines keep_withheld "
    "keep_summaries ignore_crs where per_file"
)
FITTING = (
    "eps centered backend device strategy solver count filtering history max_iterations max_seconds"
)
