"""What every stream does to a chunk: check it, sample it, scan it, and notice if it changes."""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mvee_gpu import checks
from mvee_gpu.arrays import Ints
from mvee_gpu.backends import foreign
from mvee_gpu.backends.blocks import sample_rows
from mvee_gpu.backends.cuda.cloud import CudaCloud
from mvee_gpu.backends.host.cloud import HostCloud
from mvee_gpu.backends.place import gpu_for, locate
from mvee_gpu.backends.protocol import Points, Scan
from mvee_gpu.geometry.frame import Frame

_SMALL_VALUES = 1 << 17
"""A chunk with fewer values costs more to set up than to scan."""


@dataclass(frozen=True)
class Placement:
    """The caller's choice of back end, which each chunk applies where it lives."""

    backend: str
    device: int | None

    def open(self, chunk: Any) -> HostCloud | CudaCloud:
        array, gpu = locate(chunk, self.backend, self.device)
        checks.check_shape(array.shape)
        # Reading is slower than NumPy's scan, so "auto" never uploads a chunk.
        gpu = gpu or gpu_for(0, self.backend, self.device)
        return CudaCloud(gpu, array) if gpu else HostCloud(array, reserving=False)


def tidy(chunks: Iterable[Any], dimension: int | None, name: str) -> Iterator[Any]:
    """Check chunks, drop the empty ones and join the small ones.

    Each is valid only until the next is drawn, since a source may use one buffer for them all.
    """
    held: list[Any] = []
    values = 0
    for raw in chunks:
        chunk = raw
        if foreign.cuda_device(raw) is None:
            chunk = checks.real_array(foreign.to_host(raw), f"a block of {name}")
        if chunk.shape[:1] == (0,):
            continue
        checks.check_shape(tuple(chunk.shape), f"a block of {name}")
        dimension = dimension or chunk.shape[1]
        if chunk.shape[1] != dimension:
            raise ValueError(
                f"{name} has a block with {chunk.shape[1]} columns, and others have {dimension}"
            )
        small = isinstance(chunk, np.ndarray) and chunk.size < _SMALL_VALUES
        if held and not (small and chunk.dtype == held[0].dtype and values < 4 * _SMALL_VALUES):
            yield np.concatenate(held)
            held, values = [], 0
        if small:
            held.append(chunk.copy())
            values += chunk.size
        else:
            yield chunk
    if held:
        yield np.concatenate(held)


def sample_chunk(cloud: HostCloud | CudaCloud, count: int, first_id: int) -> Points:
    points = cloud.gather(sample_rows(cloud.size, count, np.empty(0, dtype=np.int64)))
    return Points(points.ids + first_id, points.coordinates)


def scan_chunk(
    cloud: HostCloud | CudaCloud, frame: Frame, keep: int, floor: float, block: int, first_id: int
) -> Scan:
    """Scan a chunk as part of `block`. Pass the result through `merge`."""
    scan = cloud.scan(frame, np.arange(cloud.block_count), keep, lambda rows: None, floor)
    blocks: Ints = np.full_like(scan.blocks, block)
    return replace(
        scan,
        candidates=Points(scan.candidates.ids + first_id, scan.candidates.coordinates),
        blocks=blocks,
        first_missing=None if scan.first_missing is None else scan.first_missing + first_id,
    )


def fingerprint(cloud: HostCloud | CudaCloud, earlier: int = 0) -> int:
    """Hash a few rows. That tells a source which draws new random points for each pass."""
    rows = np.linspace(0, cloud.size - 1, 32).astype(np.int64)
    return zlib.crc32(cloud.gather(rows).coordinates.tobytes(), earlier)


def changed(name: str, how: str) -> ValueError:
    return ValueError(
        f"{name} changed between passes: {how}. It must give the same blocks each time that it is "
        "read; seed any random numbers, and let writers finish"
    )
