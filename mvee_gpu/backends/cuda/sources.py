"""The CUDA sources in kernels/cuda/, and which instantiations of them exist."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.backends.tracker import Affine
from mvee_gpu.runtime.aliases import Floats

OPTIONS = ("--std=c++17",)

THREADS = 128
SUMMARY, RANKING = 5, 258
"""How many doubles make each of those structures."""

MAX_STATIC = 32
"""The largest d that is a template parameter. Width 0 is the tiled kernel for any d."""

MAX_STATIC_SCREEN = 48
"""The same for a screen, whose float32 rows take half the registers and shared memory.
At 64, compiling would take seven seconds."""

MAX_STATIC_LABELLED = 4
"""The same for labelled points, each of whose threads reads a whole frame."""

SLAB = 32
"""The outputs that the tiled kernel takes at a time."""

KERNELS = {
    "add_one": ("probe.cu", ""),
    "scan": ("scan.cu", "<{T}, {D}>"),
    "screened_scan": ("scan.cu", "<{T}, {D}>"),
    "settle": ("select.cu", "<{T}>"),
    "gather": ("select.cu", "<{T}>"),
    "update": ("gradient.cu", "<{T}, {D}>"),
    "rebuild": ("gradient.cu", "<{T}, {D}>"),
    "extremes": ("gradient.cu", "<{T}, {D}>"),
    "mark_missing": ("finite.cu", "<{T}>"),
    "eliminate": ("compact.cu", ""),
    "set_marks": ("compact.cu", ""),
    "count_between": ("compact.cu", ""),
    "copy_between": ("compact.cu", ""),
    "find_level": ("compact.cu", ""),
    "orthant_keys": ("orthants.cu", "<{T}, {D}>"),
    "claim_orthants": ("orthants.cu", ""),
    "labelled_scan": ("groups.cu", "<{T}, {D}>"),
    "measure": ("measure.cu", "<{T}, {D}>"),
    "measure_sets": ("measure.cu", "<{T}>"),
    "measure_scored": ("measure.cu", "<{T}>"),
    "take_rows": ("wide.cu", "<{T}>"),
    "row_dots": ("wide.cu", "<{T}>"),
    "row_hashes": ("wide.cu", "<{T}>"),
    "fit_sets": ("sets.cu", "<{T}, {D}>"),
}
"""Each kernel's file and template arguments."""

_APART = ("scan", "screened_scan", "measure_sets", "measure_scored")
"""A job seldom needs the other kernels of their files, so each compiles alone."""

_FOR_SCANS = ("rows.cuh", "mapper.cuh", "select.cuh", "haul.cuh")
_FOR_SETS = ("lanes.cuh", *(f"../sets/{n}.h" for n in ("algebra", "solver", "certificate", "fit")))

_ELEMENTS = {"float32": "float", "float64": "double"}


class Module(NamedTuple):
    """Kernels that compile together: those of one file, for one element type and width."""

    file: str
    kernels: tuple[str, ...]
    element: str
    width: int

    @staticmethod
    def of(kernel: str, dtype: Any = np.float64, width: int = 0) -> "Module":
        element, file = _ELEMENTS[np.dtype(dtype).name], KERNELS[kernel][0]
        others = [name for name in KERNELS if KERNELS[name][0] == file and name not in _APART]
        return Module(file, (kernel,) if kernel in _APART else tuple(others), element, width)

    def expression(self, kernel: str) -> str:
        return kernel + KERNELS[kernel][1].format(T=self.element, D=self.width)

    def expressions(self) -> list[str]:
        return [self.expression(name) for name in self.kernels]

    def source(self) -> str:
        """Return the text with its headers joined in, since CuPy's cache ignores includes."""
        names = "common.cuh", *(_FOR_SETS if self.file == "sets.cu" else _FOR_SCANS), self.file
        return "".join(f'#line 1 "{name}"\n{read_source(name)}' for name in names)


class Summary(NamedTuple):
    """A `Summary` of common.cuh. Each field is a number, or an array with one for each report."""

    high: Any
    high_row: Any
    low: Any
    low_row: Any
    tally: Any


def read_source(name: str) -> str:
    package = Path(__file__).resolve().parents[2]
    installed = package / "kernels"
    folder = installed if installed.is_dir() else package.parent / "kernels"
    return (folder / "cuda" / name).read_text(encoding="utf-8")


def tile_rows(width: int) -> int:
    """Return `Mapper::ROWS` in float64."""
    return THREADS * (1 if width == 0 or width > 10 else 2 if width > 4 else 4)


class Packed(NamedTuple):
    numbers: Floats
    """A `Map` of rows.cuh."""
    width: int
    """That of the `Mapper` which can apply it."""


def pack(affine: Affine) -> Packed:
    """Order the columns so that the matrix is lower triangular, if any order does that."""
    outputs, dimension = affine.matrix.shape
    order = np.arange(dimension)
    used = affine.matrix != 0
    first_use = np.where(used.any(axis=0), used.argmax(axis=0), dimension + outputs)
    triangular = first_use.argsort(kind="stable")
    lower = outputs <= dimension + 1 and bool((first_use[triangular] >= order).all())
    order = triangular if lower else order
    matrix = affine.matrix.take(order, axis=1).ravel()
    parts = affine.center[order], order, affine.offset, matrix, [lower]
    numbers = np.concatenate(parts, dtype=np.float64)
    return Packed(numbers, width_for(dimension) if lower else 0)


def width_for(dimension: int, most: int = MAX_STATIC) -> int:
    return dimension if dimension <= most else 0
