"""An exact proof that some rows of A x ≤ b leave no room.

If weights y ≥ 0 make yᵀA = 0, every solution has 0 ≤ yᵀb. So there is none if yᵀb < 0, and if
yᵀb = 0 those rows hold only as equalities. That is Farkas's lemma, and it is checked in integers.
"""

from fractions import Fraction

import numpy as np

from mvee_gpu.runtime.array_types import Floats

_MOST_ROWS = 80
"""The integers grow with each row, and past this the elimination takes more than seconds."""


def farkas_sign(A: Floats, b: Floats) -> int | None:
    """Return the sign of yᵀb, or None if the first dependence among the rows is no such y."""
    count, dimension = A.shape
    if count > _MOST_ROWS:
        return None
    rows = [
        [*_integers(row), *(int(at == each) for each in range(count))]
        for at, row in enumerate(np.column_stack([A, b]).tolist())
    ]
    divisor = 1
    while rows:  # Bareiss's elimination, whose divisions are exact
        first, *rows = rows
        column = next((at for at in range(dimension) if first[at]), None)
        if column is None:
            total, *weights = (each * (1 if divisor > 0 else -1) for each in first[dimension:])
            return (total > 0) - (total < 0) if min(weights) >= 0 else None
        rows = [
            [
                (first[column] * a - row[column] * c) // divisor
                for a, c in zip(row, first, strict=True)
            ]
            for row in rows
        ]
        divisor = first[column]
    return None


def _integers(row: list[float]) -> list[int]:
    """Scale a row by a power of two that makes it whole."""
    exact = list(map(Fraction, row))
    scale = max(each.denominator for each in exact)
    return [int(each * scale) for each in exact]
