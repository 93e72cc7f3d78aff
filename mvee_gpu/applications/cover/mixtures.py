"""Rough Gaussian mixtures, as starts for a partition. They need not converge."""

import numpy as np

from mvee_gpu.geometry.precise import UNIT, squared_norms
from mvee_gpu.runtime.array_types import Floats, Ints

_SEED_TRIES, _LLOYD_STEPS, _EM_STEPS, _ICA_STEPS = 4, 8, 30, 30

_SETTLED = 0.002
"""A mixture is left once a step moves no more than this share of the points."""

_RIDGE = 1e-6
"""It is added to each variance, as a share of the whole cloud's."""

_NOISE = 0.05
"""The scale of a direction in which the points are Gaussian, or have heavier tails."""


def whitened(points: Floats) -> Floats:
    """Return points (n, d) as (d, n), with no mean and unit covariance, however thin they are."""
    offsets = points - points.mean(axis=0)
    ridge = (UNIT * np.abs(offsets).max() or 1) * np.eye(points.shape[1])
    root = np.asarray(np.linalg.qr(np.vstack([offsets / len(points) ** 0.5, ridge]), mode="r"))
    return np.asarray(np.linalg.inv(root * np.sign(root.diagonal())[:, None]).T @ offsets.T)


def telling(points: Floats, random: np.random.Generator) -> Floats:
    """Return the points with the directions stressed in which they form rings or clumps.

    Those have a low kurtosis, and FastICA finds them. Whitening makes mere noise as wide as they.
    """
    white = whitened(points)
    directions = np.linalg.qr(random.standard_normal((len(white), len(white)))).Q
    for _ in range(_ICA_STEPS):
        along = directions @ white
        left, _, right = np.linalg.svd(
            (along * along * along) @ white.T / len(points) - 3 * directions
        )
        directions = left @ right
    along = directions @ white
    lowness = np.maximum(3 - np.square(np.square(along)).mean(axis=1), 0)
    return np.asarray(along.T * (lowness**2 + _NOISE))


def k_means(points: Floats, count: int, random: np.random.Generator) -> Ints:
    """Return each point's cluster, from seeds that lie far apart, as in k-means++."""
    columns, owners = points.T.copy(), np.zeros(len(points), np.int64)
    apart = squared_norms(points - points[random.integers(len(points))])
    for at in range(1, count):
        chances = np.cumsum(apart + 1e-300)
        seeds = points[chances.searchsorted(random.random(_SEED_TRIES) * chances[-1])]
        squares = np.square(columns - seeds[:, :, None]).sum(axis=1)
        square = squares[np.minimum(squares, apart).sum(axis=1).argmin()]
        owners[square < apart], apart = at, np.minimum(square, apart)
    for _ in range(_LLOYD_STEPS):
        shares = _shares(owners)
        means = shares @ points / shares.sum(axis=1)[:, None]
        owners = (points @ (-2 * means.T) + squared_norms(means)).argmin(axis=1)
    return owners


def mixed(points: Floats, owners: Ints) -> Ints:
    """Improve clusters by the steps of a Gaussian mixture."""
    size, d = points.shape
    lifted, shares = np.vstack([whitened(points), np.ones(size)]), _shares(owners)
    for step in range(_EM_STEPS):
        weights = shares.sum(axis=1) + 1e-9
        moments = (shares[:, None] * lifted).reshape(-1, size) @ lifted.T
        moments = moments.reshape(-1, d + 1, d + 1) / weights[:, None, None]
        roots = np.linalg.cholesky(moments + _RIDGE * np.eye(d + 1))
        scale = np.log(weights) - np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        mapped = (np.linalg.inv(roots).reshape(-1, d + 1) @ lifted).reshape(-1, d + 1, size)
        fit: Floats = scale[:, None] - np.einsum("kin,kin->kn", mapped, mapped) / 2
        shares = np.exp(np.maximum(fit - fit.max(axis=0), -50))
        shares /= shares.sum(axis=0)
        if step % 3 == 2:
            owners, before = fit.argmax(axis=0), owners
            if (owners != before).mean() <= _SETTLED:
                break
    return owners


def _shares(owners: Ints) -> Floats:
    return np.asarray(owners == np.flatnonzero(np.bincount(owners))[:, None], np.float64)
