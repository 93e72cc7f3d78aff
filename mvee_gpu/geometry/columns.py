"""Algebra on many small problems, each in the last axis of its arrays, in NumPy or in CuPy.

One call of LAPACK for each problem would take far longer, and CuPy may have no cuBLAS.
"""

import sys
from itertools import combinations
from typing import Any

import numpy as np

_JACOBI_SIZE = 4
"""Larger matrices go to LAPACK, since the rotations would be too many."""


def library(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else sys.modules["cupy"]


def contracted(formula: str, a: Any, b: Any) -> Any:
    """Return an `einsum` of two arrays that sums over one index."""
    if isinstance(a, np.ndarray):
        return np.einsum(formula, a, b)
    inputs, kept = formula.split("->")
    order = (set(inputs) - {*kept, ","}).pop() + kept

    def aligned(array: Any, own: str) -> Any:
        turned = array.transpose([own.index(each) for each in order if each in own])
        return turned[tuple(slice(None) if each in own else None for each in order)]

    first, second = map(aligned, (a, b), inputs.split(","))
    return sum(x * y for x, y in zip(first, second, strict=True))


def dots(a: Any, b: Any) -> Any:
    return contracted("in,in->n", a, b)


def solved(matrix: Any, vector: Any, least: float) -> Any:
    """Solve systems (d, d, n) in place. Each pivot is made positive, and at `least` so large."""
    d = len(vector)
    for k in range(d):
        matrix[k, k] = np.maximum(abs(matrix[k, k]), least)
        if k + 1 < d:
            factors = matrix[k + 1 :, k] / matrix[k, k]
            matrix[k + 1 :, k + 1 :] -= factors[:, None] * matrix[k, k + 1 :]
            vector[k + 1 :] -= factors * vector[k]
    for k in reversed(range(d)):
        if k + 1 < d:
            vector[k] -= dots(matrix[k, k + 1 :], vector[k + 1 :])
        vector[k] /= matrix[k, k]
    return vector


def eigen(matrix: Any) -> tuple[Any, Any]:
    """Return the eigenvalues (d, n) of symmetric matrices, in no order, and the vectors as rows."""
    d = len(matrix)
    if d > _JACOBI_SIZE or (isinstance(matrix, np.ndarray) and matrix.shape[2] < 100):
        values, vectors = np.linalg.eigh(matrix.transpose(2, 0, 1))
        return values.T, vectors.transpose(2, 1, 0)
    entries = {(i, j): matrix[i, j] for i in range(d) for j in range(i, d)}
    rows = list(library(matrix).eye(d)[:, :, None] * np.ones_like(matrix[0, 0]))
    for _ in range((1, 1, 4, 5)[d - 1]):  # Jacobi's sweeps
        for i, j in combinations(range(d), 2):
            across, half = entries[i, j], (entries[j, j] - entries[i, i]) / 2
            tangent = across / (half + np.copysign(np.sqrt(half**2 + across**2 + 1e-300), half))
            cosine = 1 / np.sqrt(1 + tangent**2)
            sine, change = tangent * cosine, tangent * across
            entries[i, i], entries[j, j] = entries[i, i] - change, entries[j, j] + change
            entries[i, j] = 0.0
            for k in set(range(d)) - {i, j}:
                first, second = (min(i, k), max(i, k)), (min(j, k), max(j, k))
                x, y = entries[first], entries[second]
                entries[first], entries[second] = cosine * x - sine * y, sine * x + cosine * y
            rows[i], rows[j] = cosine * rows[i] - sine * rows[j], sine * rows[i] + cosine * rows[j]
    return np.stack([entries[i, i] for i in range(d)]), np.stack(rows)
