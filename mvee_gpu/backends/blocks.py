"""Cutting rows into blocks, and the order in which to read them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mvee_gpu.runtime.array_types import Ints

MAX_BLOCKS = 512


class Runs(NamedTuple):
    """Runs of positions. Those below n are rows, and position n + i is row `listed[i]`."""

    listed: Ints
    starts: Ints
    stops: Ints


def one_of_each_run(size: int, count: int, random: "np.random.Generator") -> Ints:
    """Cut the rows into `count` equal runs, and pick one of each. Their order cannot bias that."""
    edges = np.arange(count + 1) * size // max(count, 1)
    return random.integers(edges[:-1], edges[1:])


def sample_rows(size: int, count: int, also: Ints | None = None) -> Ints:
    """Pick `count` rows from all over, the same way every time, and `also`."""
    if size <= count:
        return np.arange(size)
    rows = one_of_each_run(size, count, np.random.default_rng(size))
    if also is None or not len(also):
        return rows
    return np.union1d(rows, also[(also >= 0) & (also < size)])


def prime_from(least: int) -> int:
    """Return the first prime, or 1, that is no less."""
    numbers = itertools.count(max(least, 1))
    return next(n for n in numbers if all(n % f for f in range(2, math.isqrt(n) + 1)))


def spread_order(count: int) -> Ints:
    """Order blocks so that every prefix is spread evenly, with both ends first.

    In sorted data the ends hold extreme points, and nearby blocks tell little that is new.
    """
    golden = (np.arange(count) * (5**0.5 - 1) / 2) % 1
    golden[-1:] = 0.0
    return np.argsort(golden, kind="stable")


def growing_stages(
    count: int, first: int, shares: Sequence[float] = (1 / 16, 1 / 4)
) -> Iterator[Ints]:
    """Split `count` blocks into stages that end at `shares`. The first has at least `first`."""
    ends = [int(count * share) for share in shares]
    for stage in np.split(spread_order(count), [end for end in ends if end >= max(first, 1)]):
        if len(stage):
            yield np.sort(stage)
