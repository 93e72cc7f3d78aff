"""Frames as the kernels of a scan read them: one for all rows, or one for each label."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mvee_gpu.backends.cuda.sources import (
    MAX_STATIC,
    MAX_STATIC_LABELLED,
    MAX_STATIC_SCREEN,
    THREADS,
    pack,
    tile_rows,
    value_dtype,
    width_for,
)
from mvee_gpu.backends.tracker import Affine
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.geometry.screen import screen_for
from mvee_gpu.runtime.array_types import Floats


class Views(NamedTuple):
    """Where the device holds what a lens needs."""

    map: Any
    screen: Any
    tallies: Any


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
        if screen is None or (value_dtype(dtype) == np.float32 and not screen.suits_float32):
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

    def arguments(self, views: Views) -> tuple[Any, ...]:
        """Return those of `kernel` that describe the frame."""
        if screen := self.screen:
            return views.map, views.screen, screen.shrink, screen.slack
        return views.map, np.int32(self.rank)

    @property
    def keys(self) -> None:
        return None


class Keys(NamedTuple):
    """The `Keys` of haul.cuh, as arguments."""

    codes: Any
    """On the device, as bytes."""
    width: np.int32
    number: np.int32
    """How many keys there are."""


@dataclass(frozen=True)
class LabelLens:
    packed: Floats
    """`Frames.packed`, flat. It is empty for draws."""
    dimension: int
    keys: Keys
    first_id: int

    screen = None
    kernel = "labelled_scan"
    tile_rows = THREADS

    @property
    def width(self) -> int:
        return width_for(self.dimension, MAX_STATIC_LABELLED)

    def arguments(self, views: Views) -> tuple[Any, ...]:
        draws = np.int32(not len(self.packed))
        return views.map, draws, np.int64(self.first_id), *self.keys, views.tallies
