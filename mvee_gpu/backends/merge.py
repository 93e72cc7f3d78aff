"""Joining the scans of several parts of a cloud into one that is no larger."""

from collections.abc import Callable, Sequence

import numpy as np

from mvee_gpu.backends.blocks import MAX_BLOCKS
from mvee_gpu.backends.protocol import NOTHING, Points, Scan, cut_for
from mvee_gpu.runtime.aliases import Ints


def merge(scans: Sequence[Scan], keep: int, blocks_of: Callable[[Ints], Ints]) -> Scan:
    """Keep the `keep` best candidates, and the best of each block; fold the rest into the bounds.

    The scans must share a frame. They may cover different parts of the same block.
    """
    whole = concatenate(scans)
    blocks, slot = np.unique(whole.blocks, return_inverse=True)
    bounds, missing = np.full(len(blocks), NOTHING), np.zeros_like(blocks)
    np.maximum.at(bounds, slot, whole.bounds)
    np.add.at(missing, slot, whole.missing)

    points = whole.candidates
    ids, order = np.unique(points.ids, return_index=True)
    scores = whole.scores[order]
    owners = blocks.searchsorted(blocks_of(ids))
    peaks = np.full(len(blocks), NOTHING)
    np.maximum.at(peaks, owners, scores)
    best = np.flatnonzero(scores == peaks[owners])
    best = best[np.unique(owners[best], return_index=True)[1]]

    stays = scores > cut_for(scores, keep)
    stays[best[np.argsort(-scores[best], kind="stable")[:MAX_BLOCKS]]] = True
    np.maximum.at(bounds, owners[~stays], scores[~stays])
    return Scan(points[order[stays]], scores[stays], blocks, bounds, missing, whole.first_missing)


def concatenate(scans: Sequence[Scan]) -> Scan:
    """Join scans and keep all their candidates."""
    firsts = (scan.first_missing for scan in scans if scan.first_missing is not None)
    return Scan(
        Points.join([scan.candidates for scan in scans]),
        np.concatenate([scan.scores for scan in scans]),
        np.concatenate([scan.blocks for scan in scans]),
        np.concatenate([scan.bounds for scan in scans]),
        np.concatenate([scan.missing for scan in scans]),
        min(firsts, default=None),
    )


class Merger:
    """Merges scans as they come."""

    def __init__(
        self, keep: int, blocks_of: Callable[[Ints], Ints], floor: float = NOTHING
    ) -> None:
        self.floor = floor
        """A point that scores no more than this has `keep` others ahead of it already."""
        self._keep, self._blocks_of = keep, blocks_of
        self._merged: list[Scan] = []

    def add(self, scan: Scan) -> None:
        self._merged = [merge([*self._merged, scan], self._keep, self._blocks_of)]
        self.floor = float(self._merged[0].bounds.max(initial=self.floor))

    def result(self, dimension: int) -> Scan:
        return self._merged[0] if self._merged else Scan.none(dimension)
