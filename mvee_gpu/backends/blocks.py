"""Cutting rows into blocks, and the order in which to read them."""

from collections.abc import Iterator

import numpy as np

from mvee_gpu.arrays import Ints

MAX_BLOCKS = 512

_GROWTH = 4


def sample_rows(size: int, count: int, also: Ints) -> Ints:
    """Pick a row at random from each of `count` equal runs, the same way every time, and `also`."""
    if size <= count:
        return np.arange(size)
    edges = np.arange(count + 1) * size // count
    rows = np.random.default_rng(size).integers(edges[:-1], edges[1:])
    return np.union1d(rows, also[(also >= 0) & (also < size)]) if len(also) else rows


def spread_order(count: int) -> Ints:
    """Order blocks so that every prefix is spread evenly, with both ends first.

    In sorted data the ends hold extreme points, and nearby blocks tell little that is new.
    """
    golden = (np.arange(count) * (5**0.5 - 1) / 2) % 1
    golden[-1:] = 0.0
    return np.argsort(golden, kind="stable")


def growing_stages(count: int, first: int, most: int = 3) -> Iterator[Ints]:
    """Split `count` blocks into at most `most` stages, of which the first has at least `first`."""
    order = spread_order(count)
    ends = [count // _GROWTH**power for power in range(most - 1, 0, -1)]
    for stage in np.split(order, [end for end in ends if end >= max(first, 1)]):
        if len(stage):
            yield np.sort(stage)
