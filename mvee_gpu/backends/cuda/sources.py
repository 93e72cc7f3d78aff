"""The CUDA sources in kernels/cuda/, and which instantiations of them exist."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.backends.tracker import Affine
from mvee_gpu.runtime.array_types import Floats

OPTIONS = ("--std=c++17",)

THREADS, WARP = 128, 32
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
    "scan": ("scan.cu", "<{P}, {D}>"),
    "screened_scan": ("scan.cu", "<{P}, {D}>"),
    "settle": ("select.cu", "<{P}>"),
    "gather": ("select.cu", "<{P}>"),
    "update": ("gradient.cu", "<{P}, {D}>"),
    "rebuild": ("gradient.cu", "<{P}, {D}>"),
    "extremes": ("gradient.cu", "<{P}, {D}>"),
    "mark_missing": ("finite.cu", "<{P}>"),
    "eliminate": ("compact.cu", ""),
    "set_marks": ("compact.cu", ""),
    "count_between": ("compact.cu", ""),
    "copy_between": ("compact.cu", ""),
    "find_level": ("compact.cu", ""),
    "orthant_keys": ("orthants.cu", "<{P}, {D}>"),
    "claim_orthants": ("orthants.cu", ""),
    "labelled_scan": ("groups.cu", "<{P}, {D}>"),
    "measure": ("measure.cu", "<{P}, {D}>"),
    "measure_sets": ("measure.cu", "<{P}>"),
    "take_rows": ("wide.cu", "<{P}>"),
    "row_dots": ("wide.cu", "<{P}>"),
    "row_hashes": ("wide.cu", "<{P}>"),
    "fit_sets": ("sets.cu", "<{P}, {D}, false>"),
    "fit_sets:floored": ("sets.cu", "<{P}, {D}, true>"),
    "count_bytes": ("sort.cu", ""),
    "place_rows": ("sort.cu", ""),
}
"""Each kernel's file and template arguments. A colon tells instances of one kernel apart."""

_APART = ("scan", "screened_scan", "measure_sets", "fit_sets", "fit_sets:floored")
"""A job seldom needs the other kernels of their files, so each compiles alone."""

_FOR_SCANS = ("rows.cuh", "mapper.cuh", "select.cuh", "haul.cuh")
_LANES = (
    "columns",
    "algebra",
    "certificate",
    "hull",
    "slots",
    "solver",
    "floored",
    "center",
    "rounds",
    "fit",
)
_FOR_SETS = ("lanes.cuh", *(f"../sets/{name}.h" for name in _LANES))

_STORED = {
    "float16": "Half",
    "bfloat16": "Bfloat16",
    "float32": "float",
    "float64": "double",
    "bool": "unsigned char",
    "int8": "signed char",
    "uint8": "unsigned char",
    "int16": "short",
    "uint16": "unsigned short",
    "int32": "int",
    "uint32": "unsigned",
    "int64": "i64",
    "uint64": "u64",
}
"""The C++ type of each dtype that the kernels read."""

_SHAPE_AND_STEPS = ("sets", "rows", "set_step", "row_step", "column_step")
POINTS = np.dtype(
    [("data", "u8"), *((name, "i8") for name in _SHAPE_AND_STEPS), ("d", "i4")], align=True
)
"""The `Points` of points.cuh."""


def stored_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the dtype in which a host array goes to the device."""
    return dtype.newbyteorder("=") if dtype.itemsize <= 8 else np.dtype(np.float64)


def value_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return that of `Points::Value`: float32 if that holds every value, and otherwise float64."""
    is_narrow = dtype.itemsize <= (4 if dtype.kind == "f" else 2)
    return np.dtype(np.float32 if is_narrow else np.float64)


def described(points: Any) -> Any:
    """Return the argument that stands for a device array, which is (n, d) or (sets, n, d)."""
    sets, rows, d = (1, *points.shape)[-3:]
    return np.array((points.data.ptr, sets, rows, *(0, *points.strides)[-3:], d), POINTS)


class Module(NamedTuple):
    """Kernels that compile together: those of one file, for one kind of `Points` and one width."""

    file: str
    kernels: tuple[str, ...]
    points: str
    width: int

    @staticmethod
    def of(kernel: str, dtype: Any = np.float64, width: int = 0, packed: bool = True) -> "Module":
        file = KERNELS[kernel][0]
        points = f"Points<{_STORED[np.dtype(dtype).name]}, {str(packed).lower()}>"
        others = [name for name in KERNELS if KERNELS[name][0] == file and name not in _APART]
        return Module(file, (kernel,) if kernel in _APART else tuple(others), points, width)

    def expression(self, kernel: str) -> str:
        return kernel.partition(":")[0] + KERNELS[kernel][1].format(P=self.points, D=self.width)

    def expressions(self) -> list[str]:
        return [self.expression(name) for name in self.kernels]

    def source(self) -> str:
        """Return the text with its headers joined in, since CuPy's cache ignores includes."""
        headers = _FOR_SETS if self.file == "sets.cu" else _FOR_SCANS
        names = "common.cuh", "points.cuh", *headers, self.file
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
