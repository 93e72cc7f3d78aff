"""One array in memory: all that a back end implements."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from mvee_gpu.backends.cuda.gpu import Gpu
from mvee_gpu.backends.rows import Rows
from mvee_gpu.backends.selection import Points, Scan, Tick, Window
from mvee_gpu.backends.tracker import Tracker
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.frames import Frames
from mvee_gpu.inputs.labels import Labels
from mvee_gpu.inputs.real_arrays import exact_below
from mvee_gpu.runtime.array_types import Floats, Ints, Reals
from mvee_gpu.runtime.memo import cached_property


class LabelWindow(NamedTuple):
    """Which rows of each label to keep. A label's key is its position among `Chunk.names`."""

    frames: Frames | None
    """One for each key. With none, the scores are draws."""
    lows: Floats
    keep: int
    first_id: int
    """A row's draw depends on its id alone."""


class Farthest(NamedTuple):
    """A row of either table starts with a score and a row number, and ends with coordinates."""

    level: float
    """It is `floor` or more."""
    entries: Floats
    """At most `keep` of them score above the level, and the others are to be ignored."""
    bests: Floats
    """The best point of each piece of the cloud, with a bound on its score."""
    missing: int
    reads: int
    """How often the cloud was read."""


class Remote(Protocol):
    """Points that the compiled direct fit cannot read itself, and asks for."""

    size: int
    dimension: int

    def coordinates(self, rows: Ints) -> Floats: ...

    def farthest(self, packed: Floats, rank: int, keep: int, floor: float) -> Farthest:
        """Scan every row in a frame that is packed as a `Map` of kernels/cuda/rows.cuh."""


class Chunk(ABC):
    """An (n, d) array. Ids are its row numbers, and its blocks are equal runs of rows."""

    kernels: str | None = None
    """What has scanned the points, if anything has."""
    labels: Labels | None = None
    gpu: Gpu | None = None
    in_place: Rows | None = None
    """If set, points are given as places in this array, and are not copied."""

    def __init__(self, points: Any, block_rows: int) -> None:
        self.size: int = points.shape[0]
        self.dimension: int = points.shape[1]
        self.exact_below = exact_below(points.dtype)
        self.block_rows = block_rows
        self.block_count = -(-self.size // block_rows)

    @property
    def all_blocks(self) -> Ints:
        return np.arange(self.block_count)

    @property
    def names(self) -> list[Hashable]:
        """The distinct labels. Some may have no rows."""
        return self._coded[0]

    @cached_property
    def _coded(self) -> tuple[list[Hashable], Any]:
        assert self.labels is not None
        return self.labels.coded(self.size)

    def label_bytes(self, some: Ints) -> bytes:
        """Return what changes if the labels do. Of those on a GPU it takes only `some`."""
        if self.labels is None:
            return b""
        names, codes = self._coded
        if not isinstance(codes, np.ndarray):
            with codes.device:
                codes = codes[some].get()
        return bytes(codes.astype(np.min_scalar_type(len(names))))

    def gather(self, rows: Ints) -> Points:
        in_place = self.in_place
        return Points(rows, self.coordinates(rows) if in_place is None else in_place.at(rows))

    @abstractmethod
    def as_rows(self) -> Rows | None:
        """Return the array for matrix products, if they can read it where it lies."""

    @abstractmethod
    def coordinates(self, rows: Ints) -> Floats: ...

    @abstractmethod
    def select(self, frame: Frame, window: Window, blocks: Ints, tick: Tick) -> Scan:
        """Read some blocks, which are the keys. `window.keep` is for them all together."""

    @abstractmethod
    def select_by_label(self, window: LabelWindow, tick: Tick) -> tuple[Scan, Ints]:
        """Read every row. Also return how many each key has."""

    @abstractmethod
    def track(self) -> Tracker:
        """Check every row for NaN and infinity, and return a tracker of the others."""

    @abstractmethod
    def stages(self) -> Iterator[Ints]:
        """Yield every block once, in a few growing groups."""

    @abstractmethod
    def for_direct_fit(self) -> Reals | Remote | None:
        """Return what the direct fit reads, unless the points would have to be streamed."""

    @abstractmethod
    def split(self) -> Iterator[tuple[slice, "Chunk"]]:
        """Yield runs of rows, short enough that a list of them all would fit in memory."""
