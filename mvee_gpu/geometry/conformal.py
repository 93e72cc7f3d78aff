"""How far out a region must reach to hold new points, from the distances of held-out ones.

This is split conformal prediction. If m held-out points and a new one come alike from one source,
the new one is as likely to have any of the m + 1 ranks. So it is within the k-th least distance
with a chance of at least k / (m + 1). The share of the source that lies within that distance has
the distribution Beta(k, m + 1 − k), or more where distances tie.
"""

import math
from bisect import bisect_left
from fractions import Fraction

import numpy as np

from mvee_gpu.runtime.array_types import Floats


def reach_for(distances: Floats, coverage: float, confidence: float | None) -> float:
    """Return the distance that gives the coverage. Rows whose distance is NaN do not count."""
    known = distances[~np.isnan(distances)]
    rank = _rank(len(known), coverage, confidence)
    if rank > len(known):
        asked = f"a coverage of {coverage:g}" + f" with a confidence of {confidence or 0:g}" * bool(
            confidence
        )
        raise ValueError(
            f"{asked} needs at least {_least_rows(coverage, confidence):,} held-out rows, and "
            f"there are {len(known):,}; give more, or ask for less"
        )
    return float(np.partition(known, rank - 1)[rank - 1])


def _rank(count: int, coverage: float, confidence: float | None) -> int:
    """It is above `count` if no rank will do."""
    if confidence is None:
        return math.ceil((count + 1) * Fraction(str(coverage)))  # as typed, so that 0.9 × 10 is 9
    from scipy.special import betaincc  # slow to import

    def is_enough(rank: int) -> bool:
        return bool(betaincc(rank, count + 1 - rank, coverage) >= confidence)

    return 1 + bisect_left(range(1, count + 1), True, key=is_enough)


def _least_rows(coverage: float, confidence: float | None) -> int:
    if confidence is None:
        return math.ceil(1 / (1 - Fraction(str(coverage)))) - 1
    about = max(math.floor(math.log1p(-confidence) / math.log(coverage)), 1)
    return about + (_rank(about, coverage, confidence) > about)
