"""The search for a partition of small total volume. It is a heuristic, and proves nothing.

Starts come from splitting one piece at a time, and from Gaussian mixtures. Three moves improve
them: items go to the piece that they enlarge least, two neighbours are cut apart afresh, and a
piece that is cheap to do without is spent on a split elsewhere. Every move is judged by real fits.
"""

from functools import cached_property
from itertools import compress

import numpy as np

from mvee_gpu.applications.cover.mixtures import k_means, mixed, telling, whitened
from mvee_gpu.applications.cover.pieces import Fitter, Piece, cheapest, squares, total
from mvee_gpu.runtime.array_types import Floats, Ints

_SHRINKS = 0.8, 0.86, 0.91, 0.95, 0.98
"""Items are reassigned under each in turn: many may move at first, and at last only a few."""

_CUTS, _RECUTS, _MIXTURES, _ROUNDS = 15, 8, 6, 8
"""The cuts tried on a piece and on a pair, the mixtures, and the most rounds of a polish. More of
them buys a few per cent of the volume for several times the time."""

_FINALISTS, _SWEEPS, _WORTHWHILE = 4, 4, 0.005
"""The starts that are improved, a round's sweeps over pairs, and the gain that earns another."""

_MOST_AT_ONCE, _REGION = 16, 8
"""More pieces than the first are sought in regions of about the second, so that the time grows in
proportion to their number."""

_SLOW = 4
"""Without the compiled solver, the search tries this many times fewer of each move."""

_ICA_STEPS = 6
"""A direction is only a start, and need not converge."""

_FILLED, _VOID, _TELLING = 0.01, 3, 2
"""A piece is mostly void if its two halves have the first share of its volume, each is so many of
its radii from the other, and each has so many times the fewest items."""

_SIDE_STEP = 6
"""Whitened clumps that are this far apart in each coordinate do not touch."""

MOST_PIECES = 32
"""The limit, when the number of pieces is free."""


class Search:
    def __init__(self, fitter: Fitter, random: np.random.Generator, thrift: int = 1) -> None:
        """It tries `thrift` times fewer of each move."""
        self.fitter, self._random = fitter, random
        self._thrift = thrift if fitter.is_quick else _SLOW
        self._splits: dict[bytes, list[Piece]] = {}

    def whole(self) -> list[Piece]:
        return self.fitter.fit([np.arange(len(self.fitter.items))])

    def best(self, count: int, start: list[Piece]) -> list[Piece]:
        """Return at most `count` pieces that cost no more than `start`."""
        path = [self.whole()]
        while len(path) < count and (more := self.split(path[-1])):
            path.append(more)
        if len(path) > _MOST_AT_ONCE:
            pieces = self._by_regions(path[len(path) // _REGION - 1], path[-1])
            return min([*path, start, self.polished(pieces, count)], key=total)
        kinds = [False, True] * max(_MIXTURES // 2 // self._thrift, 1)
        starts = [path[-1], *(self.mixture(count, stressed=each) for each in kinds)]
        starts = sorted(map(self.reassigned, sorted(starts, key=total)[:_FINALISTS]), key=total)
        starts = [start, *(self._swept(each) for each in starts[:2])]
        return min([*path, self.polished(min(starts, key=total), count)], key=total)

    def _by_regions(self, regions: list[Piece], pieces: list[Piece]) -> list[Piece]:
        """Search each region by itself, for as many pieces as it has been cut into."""
        found, firsts = [], np.array([piece.members[0] for piece in pieces])
        for rows in (region.members for region in regions):
            own = list(compress(pieces, np.isin(firsts, rows)))
            if len(own) > 1:
                search = Search(self.fitter.of(rows), self._random, thrift=2)
                better = search.best(len(own), search.whole())
                own = min(own, [p._replace(members=rows[p.members]) for p in better], key=total)
            found += own
        return found

    def polished(self, pieces: list[Piece], count: int) -> list[Piece]:
        for _ in range(_ROUNDS // self._thrift if count <= _MOST_AT_ONCE else 1):
            before = total(pieces)
            pieces = self._swept(min(pieces, self._moved(pieces, count), key=total))
            if total(pieces) > before * (1 - _WORTHWHILE):
                break
        return self.reassigned(pieces)

    def reassigned(self, pieces: list[Piece]) -> list[Piece]:
        best = pieces
        for shrink in _SHRINKS[:: self._thrift]:
            if len(pieces) > 1 and total(pieces) < np.inf:
                pieces = self.fitter.partition(cheapest(self.fitter.items, pieces, shrink)[0])
                best = min(best, pieces, key=total)
        return best

    def split(self, pieces: list[Piece]) -> list[Piece]:
        """Cut the piece that gains most, or loses least. Return nothing if none can be cut."""
        halves = [self.halves(piece) for piece in pieces]
        changes = [total(two) - piece.cost for two, piece in zip(halves, pieces, strict=True)]
        at = int(np.argmin(changes))
        return [*pieces[:at], *pieces[at + 1 :], *halves[at]] if changes[at] < np.inf else []

    def separated(self, pieces: list[Piece]) -> list[Piece]:
        """Cut each piece that joins clumps across a void, however little it adds to the total."""
        done: list[Piece] = []
        left = list(pieces)
        while left and len(done) + len(left) < MOST_PIECES:
            two = self.halves(piece := left.pop())
            if total(two) < _FILLED * piece.cost and self._are_apart(*two):
                left += two
            else:
                done.append(piece)
        return left + done[::-1]

    def _are_apart(self, one: Piece, other: Piece) -> bool:
        """A piece of few items is thin by chance, so that all else seems far from it."""
        items, least = self.fitter.items, _TELLING * self.fitter.least
        return all(
            len(a.members) >= least and squares(items[b.members], [a]).min() > _VOID**2
            for a, b in ((one, other), (other, one))
        )

    def merged(self, pieces: list[Piece]) -> list[Piece]:
        """Join the two neighbours whose union adds least."""
        pairs = self._neighbours(pieces)
        unions = self.fitter.fit([_union(pieces[a], pieces[b]) for a, b in pairs])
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

    def halves(self, piece: Piece) -> list[Piece]:
        """Return the best of some straight cuts.

        A third are across the longest axis, and a third at random. The rest follow the directions
        in which the points are least Gaussian, as FastICA finds them, and go through a gap.
        """
        if (key := piece.members.tobytes()) not in self._splits:
            points = self.fitter.middles[piece.members]
            white, count = whitened(points), _CUTS // self._thrift
            directions = self._random.standard_normal((count, len(white)))
            directions[0] = white[:, np.square(white).sum(axis=0).argmax()]
            for _ in range(_ICA_STEPS):
                sought = directions[::3] / np.linalg.norm(directions[::3], axis=1)[:, None]
                along = sought @ white
                directions[::3] = (along * along * along) @ white.T / len(points) - 3 * sought
            heights = directions @ white
            heights[1::3] = points @ np.linalg.svd(piece.transform).Vh[-1]
            ranked = np.sort(heights)
            levels = ranked[:, 0] + np.ptp(ranked, axis=1) * np.linspace(0.1, 0.9, count)
            least = min((self.fitter.least + 1) // 2, len(points) // 2)
            inner = ranked[::3, least - 1 : len(points) - least + 1]
            if inner.shape[1] > 1:
                weights = np.sqrt(
                    np.arange(1, inner.shape[1]) * np.arange(inner.shape[1] - 1, 0, -1)
                )
                gaps = (np.diff(inner) * weights).argmax(axis=1)
                levels[::3] = inner[np.arange(len(inner)), gaps]
            # A far point or two cannot be a piece alone, so they take the nearest with them.
            ends = np.argsort(np.argsort(heights[0])) >= len(points) - self.fitter.least
            masks = np.vstack([heights <= levels[:, None], ends])
            self._splits[key] = self._best_cuts([(piece.members, masks)])[0]
        return self._splits[key]

    def _best_cuts(self, trials: list[tuple[Ints, np.ndarray]]) -> list[list[Piece]]:
        """For each set of items, return the best of as many cuts as its mask has rows."""
        sides = [rows[side] for rows, masks in trials for mask in masks for side in (mask, ~mask)]
        fits = self.fitter.fit(sides)
        costs = np.reshape([piece.cost for piece in fits], (len(trials), -1, 2)).sum(axis=2)
        firsts = 2 * (costs.argmin(axis=1) + costs.shape[1] * np.arange(len(trials)))
        return [fits[at : at + 2] for at in firsts.tolist()]

    def _neighbours(self, pieces: list[Piece], noise: float = 0.0) -> list[tuple[int, int]]:
        """Return twice as many pairs as pieces: those where an item of one is nearest the other."""
        rows, sizes = (
            np.concatenate([each.members for each in pieces]),
            [len(each.members) for each in pieces],
        )
        square = squares(self.fitter.items[rows], pieces)
        near = np.minimum.reduceat(square, np.cumsum(sizes) - sizes, axis=1)
        ones, others = np.triu_indices(len(pieces), 1)
        apart = np.log(np.maximum(np.minimum(near, near.T)[ones, others], 1))
        order = np.argsort(apart + noise * self._random.random(len(apart)), kind="stable")[
            : 2 * len(pieces)
        ]
        return list(zip(ones[order].tolist(), others[order].tolist(), strict=True))

    def _recut(self, pieces: list[Piece]) -> list[Piece]:
        """Pair off neighbours, and try other borders between each two."""
        pairs, free = [], set(range(len(pieces)))
        for pair in self._neighbours(pieces, noise=1.0):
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
        white = whitened(self.fitter.middles[rows])
        across = white[:, len(one.members) :].mean(axis=1)
        tilts = random.standard_normal((count, len(across))) * np.geomspace(0.05, 1, count)[:, None]
        heights = (across / np.linalg.norm(across) + tilts) @ white
        square = squares(self.fitter.items[rows], [one, other])
        heights[::2] = square[0] / (square[0] + square[1] + 1e-300)
        shifts = random.standard_normal(count) * np.geomspace(0.02, 0.25, count)
        sizes = np.clip(len(one.members) + shifts * len(rows), 0, len(rows) - 1).astype(np.int64)
        return rows, heights < np.sort(heights)[np.arange(count), sizes, None]

    @cached_property
    def _side_by_side(self) -> Floats:
        """The middles, with far clumps brought near and to one size, for mixtures to see."""
        points: Floats = self.fitter.middles.copy()
        clumps = self.separated(self.whole())
        for at, clump in enumerate(clumps if len(clumps) > 1 else []):
            points[clump.members] = whitened(points[clump.members]).T + _SIDE_STEP * at
        return points

    def mixture(self, count: int, *, stressed: bool = False) -> list[Piece]:
        points = self._side_by_side
        seen = telling(points, self._random) if stressed else points
        owners = k_means(seen, count, self._random)
        pieces = self.fitter.partition(mixed(points, owners))
        return min(pieces, self.fitter.partition(owners), key=total) if stressed else pieces


def _union(one: Piece, other: Piece) -> Ints:
    return np.concatenate([one.members, other.members])
