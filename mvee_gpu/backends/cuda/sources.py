"""The CUDA sources in kernels/cuda/, and which instantiations of them exist."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mvee_gpu.backends.tracking import Affine
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.screen import screen_for
from mvee_gpu.runtime.aliases import Floats

OPTIONS = ("--std=c++17",)

THREADS = 128
SUMMARY = 5
MAX_STATIC = 32
"""The largest d that is a template parameter. Width 0 is the tiled kernel for any d."""

KERNELS = {
    "scan": ("scan.cu", "<{T}, {D}>"),
    "screened_scan": ("scan.cu", "<{T}, {D}>"),
    "summarise": ("summarise.cu", "<{T}>"),
    "raise_level": ("select.cu", ""),
    "take_candidates": ("select.cu", "<{T}>"),
    "update": ("gradient.cu", "<{T}, {D}>"),
    "rebuild": ("gradient.cu", "<{T}, {D}>"),
    "extremes": ("gradient.cu", "<{T}, {D}>"),
    "mark_missing": ("finite.cu", "<{T}>"),
    "eliminate": ("compact.cu", ""),
    "set_marks": ("compact.cu", ""),
    "count_between": ("compact.cu", ""),
    "copy_between": ("compact.cu", ""),
    "orthant_keys": ("orthants.cu", "<{T}, {D}>"),
    "claim_orthants": ("orthants.cu", ""),
    "measure": ("measure.cu", "<{T}, {D}>"),
}
"""Each kernel's file and template arguments."""


@dataclass(frozen=True)
class Module:
    """One file, instantiated for one element type and width. It compiles as a whole."""

    file: str
    element: str
    width: int

    @staticmethod
    def of(kernel: str, dtype: Any = np.float64, width: int = 0) -> "Module":
        element = {"float32": "float", "float64": "double"}[np.dtype(dtype).name]
        return Module(KERNELS[kernel][0], element, width)

    def expression(self, kernel: str) -> str:
        return kernel + KERNELS[kernel][1].format(T=self.element, D=self.width)

    def expressions(self) -> list[str]:
        return [self.expression(name) for name, (file, _) in KERNELS.items() if file == self.file]

    def source(self) -> str:
        """Return the text with its headers joined in, since CuPy's cache ignores includes."""
        names = ("common.cuh", "mapper.cuh", self.file)
        return "".join(f'#line 1 "{name}"\n{read_source(name)}' for name in names)


def read_source(name: str) -> str:
    package = Path(__file__).resolve().parents[2]
    installed = package / "kernels"
    folder = installed if installed.is_dir() else package.parent / "kernels"
    return (folder / "cuda" / name).read_text(encoding="utf-8")


def tile_rows(width: int) -> int:
    """Return `Mapper::ROWS`."""
    return THREADS * (1 if width == 0 or width > 10 else 2 if width > 4 else 4)


def pack(affine: Affine, *, line: bool = False) -> tuple[Floats, int]:
    """Lay a map out as `Map` reads it, and return the width of the `Mapper` that can apply it."""
    outputs, dimension = affine.matrix.shape
    order, lower = np.arange(dimension), False
    if not line:
        used = affine.matrix != 0
        first_use = np.where(used.any(axis=0), used.argmax(axis=0), math.inf)
        triangular = np.argsort(first_use, kind="stable")
        lower = outputs <= dimension + 1 and bool((first_use[triangular] >= order).all())
        order = triangular if lower else order
    parts = affine.center[order], order, affine.offset, affine.matrix[:, order].ravel(), [lower]
    width = dimension if dimension <= MAX_STATIC and (line or lower) else 0
    return np.concatenate(parts, dtype=np.float64), width


def pack_screen(frame: Frame, dtype: np.dtype[Any]) -> tuple[Floats, float, float] | None:
    """Return the map, shrink and slack of `screened_scan`, if the frame and the dtype allow one."""
    screen, order = screen_for(frame), frame.triangular_order
    if screen is None or order is None or (dtype == np.float32 and not screen.suits_float32(frame)):
        return None
    parts = frame.center[order], order, screen.scales[order], screen.transform[:, order].ravel()
    return np.concatenate([*parts, [True]], dtype=np.float64), screen.shrink, screen.slack
