"""Which piece each item goes to: how many there are, and the search on a sample.

The search sees a small sample of a pool. Items of the pool that its pieces leave outside join the
sample. Last, the common pass measures all the items, and the few that are still outside join too.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mvee_gpu.applications.cover.pieces import FLAT, Fitter, Piece, cheapest, total
from mvee_gpu.applications.cover.search import MOST_PIECES, Search
from mvee_gpu.backends.queries import nearest_of
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import lengths
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.result import Result
from mvee_gpu.runtime.array_types import Floats, Ints, Reals

SAMPLE_CORNERS, _POOL, _POOL_A_SAMPLE = 1200, 60_000, 8
"""A larger shape is searched on about so many corners. The pool has so many items, or else so many
samples."""

_ITEMS_A_PIECE = 25
"""The sample has at least so many items a piece and a dimension, or the pieces fit its gaps."""

_ROUNDS, _STRAYS = 4, 300
"""How often the items that lie farthest outside join the sample, and how many do each time."""

_CHANGED, _FAR = 1.3, 9
"""If they raise the volume by this factor, and one has such a square, the sample had missed a part
of the shape. The search then restarts."""

_LOOK_AHEAD = 8
"""When the number is free: how far past the best so far the splitting goes on. At each multiple of
this, mixtures compete, since a ring gains nothing from its first few splits."""

_PRICE, _CLEARLY = 0.5, 1.12
"""k pieces pay if they divide the volume by k to this power, beyond what chance gives. Of the
numbers that pay, the smallest is taken that is within this factor of the best."""

_JITTER, _JITTER_A_GAP = FLAT / 20, 1e-4
"""It breaks the ties of grids and symmetric shapes, which rounding would otherwise decide. It is
at most the second share of the usual gap between a column's values, lest it blur tiny clumps."""

_STEP_ROWS = 1 << 18


class _Shape:
    """The items, in coordinates that depend on the seed, but not on the units or the axes."""

    def __init__(
        self,
        values: Reals,
        corners: Ints,
        pool: Ints,
        frame: Frame,
        random: np.random.Generator,
        *,
        centered: bool,
    ) -> None:
        self._values, self._corners, self._frame = values, corners, frame
        given = values[corners[pool].ravel()].astype(np.float64)
        points = frame.coordinates(given)
        self._mean = points.mean(axis=0) * (not centered)
        root = np.linalg.qr((points - self._mean) / len(points) ** 0.5, mode="r")
        whiten, noise = np.linalg.inv(root), random.standard_normal(points.shape, dtype=np.float32)
        left, _, right = np.linalg.svd(((points - self._mean) @ whiten).T @ noise)
        self._map = whiten @ left @ right
        basis = frame.basis @ np.linalg.inv(self._map).T
        gaps = [np.diff(np.unique(column)) for column in given.T]
        shares = [
            np.median(g) / s for g, s in zip(gaps, lengths(basis), strict=True) if len(g) and s
        ]
        jitter = min([_JITTER, *(_JITTER_A_GAP * each for each in shares)])
        self.pool = self.at(pool) + jitter * noise.reshape(len(pool), -1, frame.rank)
        self.fitter = partial(Fitter, centered=centered, basis=basis, jitter=jitter)

    def at(self, rows: Ints) -> Floats:
        points = self._frame.coordinates(
            self._values[self._corners[rows].ravel()].astype(np.float64)
        )
        mapped: Floats = (points - self._mean) @ self._map
        return mapped.reshape(len(rows), self._corners.shape[1], len(self._map))

    def assigned(self, pieces: Sequence[Piece]) -> tuple[Ints, Floats]:
        """Return a piece for every item, and its square there."""
        count, frame = len(self._corners), self._frame
        owners, square = np.zeros(count, np.int64), np.full(count, np.inf)
        if self._corners.shape[1] == 1:
            back = np.linalg.inv(self._map)
            frames = [
                Frame(
                    frame.center + frame.basis @ (piece.center @ back + self._mean),
                    piece.transform @ self._map.T @ frame.transform,
                    frame.hull,
                )
                for piece in pieces
            ]
            found = nearest_of(frames, Array(self._values), lambda _: None)
            rows = slice(None) if count == len(self._values) else self._corners[:, 0]
            owners, square = found.numbers[rows], found.distances[rows] ** 2
        outside = np.flatnonzero(~(square <= 1))
        for part in np.array_split(outside, 1 + len(outside) // _STEP_ROWS):
            owners[part], square[part] = cheapest(self.at(part), pieces)
        return owners, square


def partition(
    values: Reals,
    corners: Ints,
    whole: Result,
    count: int | None,
    random: np.random.Generator,
) -> Ints:
    """Return the piece of each item. `corners` (n, m) are their rows, and `whole` fits them all."""
    rank, width, centered = whole.ellipsoid.rank, corners.shape[1], whole.centered
    size = max(SAMPLE_CORNERS // width, 100 * rank, _ITEMS_A_PIECE * rank * (count or 1) // width)
    pool = np.arange(len(corners))
    if len(pool) > (most := max(_POOL, _POOL_A_SAMPLE * size)):
        is_support = np.zeros(len(values), bool)
        is_support[whole.support] = True
        touching = np.flatnonzero(is_support[corners].any(axis=1))
        pool = np.union1d(random.choice(len(pool), most, replace=False), touching)
    shape = _Shape(values, corners, pool, whole.ellipsoid._frame, random, centered=centered)
    items, chosen = shape.pool, _sample(shape.pool, size, random)
    search = Search(shape.fitter(items[chosen]), random)
    is_free = not count
    pieces = _as_many_as_pay(search, random) if is_free else search.whole()
    count = min(count or len(pieces), 2 * len(chosen) // search.fitter.least)
    if count < 2 or total(pieces) == np.inf:
        return np.zeros(len(corners), dtype=np.int64)
    pieces = search.best(count, pieces)
    for passes in range(_ROUNDS):
        chosen, pieces, owners = _with_strays(shape, items, chosen, pieces, count, random)
        search = Search(shape.fitter(items[chosen]), random)
        if is_free and len(more := search.separated(pieces)) > len(pieces):
            pieces, count, owners = more, len(more), _placed(items, chosen, more)[0]
        if len(pool) == len(corners) and not passes:
            return owners
        pooled, (owners, square) = owners, shape.assigned(pieces)
        owners[pool], square[pool] = pooled, 0
        strays = _farthest(np.flatnonzero(square > 1), square, owners, len(pieces))
        pool, items = np.append(pool, strays), np.concatenate([items, shape.at(strays)])
        rows = np.append(chosen, np.arange(len(pool) - len(strays), len(pool)))
        if total(shape.fitter(items[rows]).partition(owners[pool[rows]])) <= _CHANGED * total(
            pieces
        ):
            break
    return owners


def _with_strays(
    shape: _Shape,
    items: Floats,
    chosen: Ints,
    pieces: list[Piece],
    count: int,
    random: np.random.Generator,
) -> tuple[Ints, list[Piece], Ints]:
    """Return the wider sample, its pieces, and the piece of each item of the pool."""
    for turn in range(_ROUNDS + 1):
        owners, square = _placed(items, chosen, pieces)
        if turn == _ROUNDS or not len(strays := np.flatnonzero(square > 1)):
            break
        chosen = np.concatenate([chosen, _farthest(strays, square, owners, len(pieces))])
        search, before = Search(shape.fitter(items[chosen]), random), total(pieces)
        pieces = search.fitter.partition(owners[chosen])
        changed = total(pieces) > _CHANGED * before and square.max() > _FAR
        pieces = search.reassigned(pieces)
        if changed or turn == 0:
            pieces = search.best(count, pieces) if changed else search.polished(pieces, count)
    return chosen, pieces, owners


def _placed(items: Floats, chosen: Ints, pieces: list[Piece]) -> tuple[Ints, Floats]:
    """Return the piece of each item, and its square there. Those of the sample stay put."""
    owners, square = cheapest(items, pieces)
    for at, piece in enumerate(pieces):
        owners[chosen[piece.members]] = at
    square[chosen] = 0
    return owners, square


def _farthest(strays: Ints, square: Floats, owners: Ints, count: int) -> Ints:
    strays = strays[np.argsort(-square[strays])]
    return np.concatenate(
        [
            strays[owners[strays] == at][: max(_STRAYS // count, _STRAYS // 10)]
            for at in range(count)
        ]
    )


def _sample(items: Floats, size: int, random: np.random.Generator) -> Ints:
    """Half is drawn at random, and half from the cells of a grid, for the sparse parts."""
    if len(items) <= 1.5 * size:
        return np.arange(len(items))
    rows = random.permutation(len(items))
    corners, mixer = items[rows, 0], random.integers(1 << 40, size=items.shape[2])
    for cells in np.geomspace(0.5, 200, 18):  # to a unit of length
        firsts = np.unique(np.floor(corners * cells).astype(np.int64) @ mixer, return_index=True)[1]
        if len(firsts) >= size // 2:
            break
    return np.union1d(rows[: size // 2], rows[random.permutation(firsts)[:size]])


def _as_many_as_pay(search: Search, random: np.random.Generator) -> list[Piece]:
    """Split, and merge again, and take the number of pieces that pays best.

    Few points seem to gain from any split. So a Gaussian cloud of the same size is split alongside,
    and its gain does not count.
    """
    noise = random.standard_normal(search.fitter.items.shape)
    noise[:, 1:] = noise[:, :1] + 0.1 * noise[:, 1:]
    searches = search, Search(Fitter(noise, centered=search.fitter.centered), random)
    ours, chance = ([each.whole()] for each in searches)

    def price(at: int) -> float:
        luck = min(map(total, chance[: at + 1])) / total(chance[0])
        return float(total(ours[at]) / luck * len(ours[at]) ** _PRICE)

    def best() -> int:
        prices = list(map(price, range(len(ours))))
        enough = min(_CLEARLY * min(prices), prices[0] * (1 - 1e-9))
        return next((at for at, each in enumerate(prices) if each <= enough), 0)

    if max(total(ours[0]), total(chance[0])) == np.inf:
        return ours[0]
    while len(ours) < min(2 * best() + _LOOK_AHEAD, MOST_PIECES):
        if not (more := searches[0].split(ours[-1])):
            break
        ours.append(more)
        chance.append(searches[1].split(chance[-1]) or chance[-1])
        for each, path in (
            zip(searches, (ours, chance), strict=True) if not len(ours) % _LOOK_AHEAD else ()
        ):
            mixtures = (each.mixture(len(ours), stressed=kind) for kind in (True, False))
            path[-1] = min(
                path[-1], *(m for m in mixtures if len(m) == len(ours)), path[-1], key=total
            )
    pieces = searches[0].reassigned(ours[-1])
    while len(pieces) > 1:
        ours[len(pieces) - 1] = min(ours[len(pieces) - 1], pieces, key=total)
        pieces = searches[0].reassigned(searches[0].merged(pieces))
    while at := best():  # one piece fewer may only need more care
        fewer = searches[0].best(at, searches[0].merged(ours[at]))
        ours[at - 1] = min(ours[at - 1], fewer, key=total)
        if best() == at:
            break
    return ours[best()]
