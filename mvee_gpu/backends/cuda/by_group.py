"""The scan of labelled points on a GPU: see kernels/cuda/groups.cu."""

from typing import Any

import numpy as np

from mvee_gpu.backends.by_group import GroupScan
from mvee_gpu.backends.cuda.compact import Between
from mvee_gpu.backends.cuda.store import Store
from mvee_gpu.backends.protocol import NOTHING
from mvee_gpu.runtime.aliases import Floats

BINS, _BIN_WIDTH = 256, 1 / 128


def scan_groups(
    store: Store, codes: Any, frames: Floats, first_id: int, keep: int, floor: float
) -> GroupScan:
    """Call it from inside `Store.with_room`. A cut is the edge of a bin, so more may return."""
    gpu, count = store.gpu, len(frames)
    codes = gpu.cupy.ascontiguousarray(gpu.cupy.asarray(codes), np.int32)
    scores = gpu.cupy.empty(store.size, np.float64)
    counts = gpu.cupy.zeros((count, BINS + 1), np.uint32)
    table = gpu.upload(frames.ravel() if frames.size else np.zeros(1))
    arguments = codes, table, np.int32(frames.shape[1]), np.int64(first_id), scores, counts
    store.sweep("score_groups", 0, np.int32(store.dimension), *arguments)

    binned = counts.get().astype(np.int64)  # waits
    from_top = binned[:, BINS - 1 :: -1].cumsum(axis=1)
    lowest = BINS - 1 - (from_top <= keep).sum(axis=1)  # the bin in which a group passes `keep`
    cuts = np.maximum(np.where(lowest > 0, lowest * _BIN_WIDTH, NOTHING), floor)
    blocks = gpu.blocks_for(store.size)
    gpu.launch("keep_above", blocks, scores, codes, np.int64(store.size), gpu.upload(cuts))
    rows, kept = Between(gpu, scores, NOTHING).copy()
    return GroupScan(rows.get(), kept.get(), cuts, binned.sum(axis=1), binned[:, BINS])  # waits
