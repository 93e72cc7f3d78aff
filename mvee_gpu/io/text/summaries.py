"""Rows at the foot of a table that sum up the others, and would pass for points."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mvee_gpu.runtime.array_types import Floats

FOOTER_ROWS = 8
"""A summary may have so many other summaries and notes below it."""

_TOTAL = re.compile(r"(grand |sub-?)?totals?|sums?|summe|gesamt")
_STATISTIC = re.compile(
    r"means?|averages?|avg\.?|mittelwert|moyenne|median|(min|max)(imum)?\.?|var(iance)?"
    r"|s\.?d\.?|std\.?|std?\.? ?devs?|standard deviations?"
)

_ROUNDED = 0.05
_LEAST_ROWS = 5
"""An unmarked total must sum so many. Among fewer, one row may be the sum of the rest by chance."""


class Summary(NamedTuple):
    from_end: int
    """1 is the last row."""
    kind: str


def find_summary(texts: Sequence[Sequence[str]], points: Floats) -> Summary | None:
    """`texts` has the other cells of some last rows of the points."""
    words = [{cell.casefold().rstrip(": ") for cell in row} for row in texts]
    counts = Counter(word for row in words for word in row)
    with np.errstate(all="ignore"):
        for back in range(min(FOOTER_ROWS + 1, len(words)), 0, -1):
            above, row = points[:-back], points[-back]
            if not np.isfinite(row).all():  # it is skipped in any case
                continue
            above = above[np.isfinite(above).all(axis=1)]
            for word in words[-back]:
                if counts[word] == 1 and (kind := _kind_of(word)):
                    return Summary(back, kind)
                if _TOTAL.fullmatch(word) and _is_subtotal(word, words, points, back):
                    return Summary(back, "total")
            if back == 1 and len(above) >= _LEAST_ROWS and _is_sum(above, row, 1e-3):
                return Summary(back, "total")
    return None


def _kind_of(word: str) -> str | None:
    """Judge a row by a word that no other has."""
    return "total" if _TOTAL.fullmatch(word) else "summary" if _STATISTIC.fullmatch(word) else None


def _is_subtotal(word: str, words: Sequence[set[str]], points: Floats, back: int) -> bool:
    """A word that several rows have is a label, unless this row sums those since the last one."""
    since = next((k for k in range(back + 1, len(words) + 1) if word in words[-k]), len(points) + 1)
    return since - back > 2 and _is_sum(points[1 - since : -back], points[-back], _ROUNDED)


def _is_sum(above: Floats, row: Floats, slack: float) -> bool:
    """A sum that lies among its terms, as the centre of a design does, is taken for a point."""
    is_beyond = np.abs(row) > 1.5 * np.abs(above).max(axis=0)
    return bool(is_beyond.any() and np.allclose(above.sum(axis=0), row, slack, 0))
