"""The search for a partition of small total volume. It is a heuristic, and proves nothing.

Starts come from splitting one piece at a time, and from Gaussian mixtures. Three moves improve
them: items go to the piece that they enlarge least, two neighbours are cut apart afresh, and a
piece that is cheap to do without is spent on a split elsewhere. Every move is judged by real fits.
"""

from itertools import combinations

import numpy as np

from mvee_gpu.applications.cover.pieces import FLAT, Fitter, Piece, cheapest, squares, total
from mvee_gpu.runtime.aliases import Floats, Ints

_SHRINKS = 0.8, 0.86, 0.91, 0.95, 0.98
"""Items are reassigned under each in turn: many may move at first, and at last only a few."""

_CUTS, _RECUTS, _MIXTURES, _ROUNDS = 15, 8, 6, 8
"""The cuts tried on a piece and on a pair, the mixtures, and the most rounds of a polish. More of
them buys a few per cent of the volume for several times the time."""

_FINALISTS, _SWEEPS, _WORTHWHILE = 4, 4, 0.005
"""The starts that are improved, a round's sweeps over pairs, and the gain that earns another."""

_SLOW = 4
"""Without the compiled solver, the search tries this many times fewer of each move."""

_EM_STEPS, _ICA_STEPS = 16, 6
"""A mixture or a direction is only a start, and need not converge."""


class Search:
    def __init__(self, fitter: Fitter, random: np.random.Generator) -> None:
        self._fitter, self._random = fitter, random
        self._thrift = 1 if fitter.is_quick else _SLOW
        self._splits: dict[bytes, list[Piece]] = {}

    def whole(self) -> list[Piece]:
        return self._fitter.fit([np.arange(len(self._fitter.items))])

    def best(self, count: int, start: list[Piece]) -> list[Piece]:
        """Return at most `count` pieces that cost no more than `start`."""
        path = [self.whole()]
        while len(path) < count and (more := self.split(path[-1])):
            path.append(more)
        starts = [path[-1], *(self._mixture(count) for _ in range(_MIXTURES // self._thrift))]
        starts = sorted(map(self.reassigned, sorted(starts, key=total)[:_FINALISTS]), key=total)
        starts = [start, *(self._swept(each) for each in starts[:2])]
        return min([*path, self.polished(min(starts, key=total), count)], key=total)

    def polished(self, pieces: list[Piece], count: int) -> list[Piece]:
        for _ in range(_ROUNDS // self._thrift):
            before = total(pieces)
            pieces = self._swept(min(pieces, self._moved(pieces, count), key=total))
            if total(pieces) > before * (1 - _WORTHWHILE):
                break
        return self.reassigned(pieces)

    def reassigned(self, pieces: list[Piece]) -> list[Piece]:
        best = pieces
        for shrink in _SHRINKS[:: self._thrift]:
            if len(pieces) > 1 and total(pieces) < np.inf:
                pieces = self._fitter.partition(cheapest(self._fitter.items, pieces, shrink)[0])
                best = min(best, pieces, key=total)
        return best

    def split(self, pieces: list[Piece]) -> list[Piece]:
        """Cut the piece that gains most, or loses least. Return nothing if none can be cut."""
        halves = [self._halves(piece) for piece in pieces]
        changes = [total(two) - piece.cost for two, piece in zip(halves, pieces, strict=True)]
        at = int(np.argmin(changes))
        return [*pieces[:at], *pieces[at + 1 :], *halves[at]] if changes[at] < np.inf else []

    def merged(self, pieces: list[Piece]) -> list[Piece]:
        """Join the two neighbours whose union adds least."""
        pairs = self._neighbours(pieces)[: 2 * len(pieces)]
        unions = self._fitter.fit([_union(pieces[a], pieces[b]) for a, b in pairs])
        added = [
            u.cost - pieces[a].cost - pieces[b].cost
            for u, (a, b) in zip(unions, pairs, strict=True)
        ]
        at = int(np.argmin(added))
        return [piece for each, piece in enumerate(pieces) if each not in pairs[at]] + [unions[at]]

    def _swept(self, pieces: list[Piece]) -> list[Piece]:
        for _ in range(_SWEEPS // self._thrift):
            pieces = self._recut(pieces)
        return pieces

    def _moved(self, pieces: list[Piece], count: int) -> list[Piece]:
        more = self.split(pieces) or pieces
        return self.reassigned(self.merged(more) if len(more) > count else more)

    def _halves(self, piece: Piece) -> list[Piece]:
        """Return the best of some straight cuts.

        A third are across the longest axis, and a third at random. The rest follow the directions
        in which the points are least Gaussian, as FastICA finds them, and go through a gap.
        """
        if (key := piece.members.tobytes()) not in self._splits:
            points = self._fitter.middles[piece.members]
            white, count = _whitened(points), _CUTS // self._thrift
            directions = self._random.standard_normal((count, len(white)))
            for _ in range(_ICA_STEPS):
                sought = directions[::3] / np.linalg.norm(directions[::3], axis=1)[:, None]
                along = sought @ white
                directions[::3] = (along * along * along) @ white.T / len(points) - 3 * sought
            heights = directions @ white
            heights[1::3] = points @ np.linalg.svd(piece.transform).Vh[-1]
            ranked = np.sort(heights)
            levels = ranked[:, 0] + np.ptp(ranked, axis=1) * np.linspace(0.1, 0.9, count)
            least = min(self._fitter.least, len(points) // 2)
            inner = ranked[::3, least - 1 : len(points) - least + 1]
            if inner.shape[1] > 1:
                weights = np.sqrt(
                    np.arange(1, inner.shape[1]) * np.arange(inner.shape[1] - 1, 0, -1)
                )
                levels[::3] = inner[
                    np.arange(len(inner)), (np.diff(inner) * weights).argmax(axis=1)
                ]
            self._splits[key] = self._best_cuts([(piece.members, heights <= levels[:, None])])[0]
        return self._splits[key]

    def _best_cuts(self, trials: list[tuple[Ints, np.ndarray]]) -> list[list[Piece]]:
        """For each set of items, return the best of as many cuts as its mask has rows."""
        sides = [rows[side] for rows, masks in trials for mask in masks for side in (mask, ~mask)]
        fits = self._fitter.fit(sides)
        costs = np.reshape([piece.cost for piece in fits], (len(trials), -1, 2)).sum(axis=2)
        firsts = 2 * (costs.argmin(axis=1) + costs.shape[1] * np.arange(len(trials)))
        return [fits[at : at + 2] for at in firsts.tolist()]

    def _neighbours(self, pieces: list[Piece], noise: float = 0.0) -> list[tuple[int, int]]:
        """Return all pairs, those first in which an item of one is nearest to the other."""
        square = squares(self._fitter.items, pieces)
        near = np.array([square[:, piece.members].min(axis=1) for piece in pieces])
        near = np.log(np.maximum(np.minimum(near, near.T), 1))
        near += noise * self._random.random(near.shape)
        return sorted(combinations(range(len(pieces)), 2), key=near.__getitem__)

    def _recut(self, pieces: list[Piece]) -> list[Piece]:
        """Pair off neighbours, and try other borders between each two."""
        pairs, free = [], set(range(len(pieces)))
        for pair in self._neighbours(pieces, noise=1.0)[: 2 * len(pieces)]:
            if free.issuperset(pair):
                pairs.append(pair)
                free.difference_update(pair)
        if not pairs:
            return pieces
        old = [[pieces[a], pieces[b]] for a, b in pairs]
        new = self._best_cuts([self._borders(*two) for two in old])
        kept = [piece for two in zip(old, new, strict=True) for piece in min(two, key=total)]
        return kept + [pieces[at] for at in sorted(free)]

    def _borders(self, one: Piece, other: Piece) -> tuple[Ints, np.ndarray]:
        """Half are curved, by the ratio of the two distances. The rest are straight, and tilted."""
        rows, count, random = _union(one, other), _RECUTS // self._thrift, self._random
        white = _whitened(self._fitter.middles[rows])
        across = white[:, len(one.members) :].mean(axis=1)
        tilts = random.standard_normal((count, len(across))) * np.geomspace(0.05, 1, count)[:, None]
        heights = (across / np.linalg.norm(across) + tilts) @ white
        square = squares(self._fitter.items[rows], [one, other])
        heights[::2] = square[0] / (square[0] + square[1] + 1e-300)
        shifts = random.standard_normal(count) * np.geomspace(0.02, 0.25, count)
        sizes = np.clip(len(one.members) + shifts * len(rows), 0, len(rows) - 1).astype(np.int64)
        return rows, heights < np.sort(heights)[np.arange(count), sizes, None]

    def _mixture(self, count: int) -> list[Piece]:
        """Fit a Gaussian mixture roughly, from seeds that lie far apart, as in k-means++."""
        points, random = self._fitter.middles, self._random
        size, d = points.shape
        apart = np.ones((1, size))
        for at in range(count):
            chances = apart.min(axis=0) + 1e-300
            seed = points[random.choice(size, p=chances / chances.sum())]
            apart = np.vstack([apart[:at], ((points - seed) ** 2).sum(axis=1)])
        shares = (apart == apart.min(axis=0)).astype(np.float64)
        lifted = np.column_stack([points, np.ones(size)])
        for _ in range(_EM_STEPS):
            weights = shares.sum(axis=1) + 1e-9
            moments = (shares[:, None] * lifted.T) @ lifted / weights[:, None, None]
            roots = np.linalg.cholesky(moments + 1e-6 * np.eye(d + 1))
            scale = np.log(weights) - np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
            mapped = np.linalg.inv(roots) @ lifted.T
            fit: Floats = scale[:, None] - np.einsum("kin,kin->kn", mapped, mapped) / 2
            shares = np.exp(np.maximum(fit - fit.max(axis=0), -50))
            shares /= shares.sum(axis=0)
        return self._fitter.partition(shares.argmax(axis=0))


def _union(one: Piece, other: Piece) -> Ints:
    return np.concatenate([one.members, other.members])


def _whitened(points: Floats) -> Floats:
    """Return points (n, d) as (d, n), with no mean and unit covariance."""
    offsets = (points - points.mean(axis=0)).T
    spread = offsets @ offsets.T / len(points) + (FLAT / 10) ** 2 * np.eye(len(offsets))
    return np.asarray(np.linalg.inv(np.linalg.cholesky(spread)) @ offsets)
