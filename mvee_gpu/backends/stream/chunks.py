"""What every stream does to a chunk: sample it, scan it, and notice if it changes."""

import zlib
from dataclasses import replace

import numpy as np

from mvee_gpu.backends.blocks import sample_rows
from mvee_gpu.backends.cuda.cloud import CudaCloud
from mvee_gpu.backends.host.cloud import HostCloud
from mvee_gpu.backends.protocol import Points, Scan
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.runtime.aliases import Ints


def sample_chunk(cloud: HostCloud | CudaCloud, count: int, first_id: int) -> Points:
    points = cloud.gather(sample_rows(cloud.size, count))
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
