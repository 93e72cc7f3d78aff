"""A frame as the scan's kernels read it: see kernels/cuda/scan.cu."""

from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.backends.cuda.sources import MAX_STATIC, MAX_STATIC_SCREEN, pack, tile_rows, width_for
from mvee_gpu.backends.tracker import Affine
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.geometry.screen import screen_for
from mvee_gpu.runtime.aliases import Floats


class PackedScreen(NamedTuple):
    packed: Floats
    """A `Map`."""
    shrink: np.float64
    slack: np.float64


class Lens(NamedTuple):
    packed: Floats
    """A `Map`. Its last number tells whether it is triangular."""
    dimension: int
    rank: int
    screen: PackedScreen | None = None

    @staticmethod
    def of(frame: Frame) -> "Lens":
        d = len(frame.center)
        return Lens(pack(Affine(frame.center, frame.stacked, np.zeros(d))).numbers, d, frame.rank)

    def screened(self, dtype: np.dtype[Any]) -> "Lens":
        """Add a float32 screen, if the frame and the points' dtype allow one."""
        d = self.dimension
        if self.rank < d or not self.packed[-1]:
            return self
        center, matrix = self.packed[:d], self.packed[3 * d : -1].reshape(d, d)
        with np.errstate(all="ignore"):
            screen = screen_for(Frame(center, matrix, Hull.whole(d)))
        if screen is None or (dtype == np.float32 and not screen.suits_float32):
            return self
        packed = self.packed.copy()
        packed[2 * d : 3 * d] = screen.scales
        packed[3 * d : -1] = screen.transform.ravel()
        margins = np.float64(screen.shrink), np.float64(screen.slack)
        return self._replace(screen=PackedScreen(packed, *margins))

    @property
    def kernel(self) -> str:
        return "screened_scan" if self.screen else "scan"

    @property
    def width(self) -> int:
        most = MAX_STATIC_SCREEN if self.screen else MAX_STATIC
        return width_for(self.dimension, most) if self.packed[-1] else 0

    @property
    def tile_rows(self) -> int:
        """About those of a tile. A screen's threads take twice as many up to `MAX_STATIC`."""
        return tile_rows(self.width) * (2 if self.screen and self.width <= MAX_STATIC else 1)

    def arguments(self, map_on_device: Any, screen_on_device: Any) -> tuple[Any, ...]:
        """Return those of `kernel` that describe the frame."""
        if screen := self.screen:
            return map_on_device, screen_on_device, screen.shrink, screen.slack
        return map_on_device, np.int32(self.rank)
