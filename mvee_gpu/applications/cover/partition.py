"""Which piece each item goes to: how many there are, and the search on a sample."""

import numpy as np

from mvee_gpu.applications.cover.pieces import FLAT, Fitter, Piece, cheapest, total
from mvee_gpu.applications.cover.search import Search
from mvee_gpu.runtime.aliases import Floats, Ints

SAMPLE_CORNERS = 1200
"""A larger shape is searched on about so many corners, and on those that they leave outside."""

_ROUNDS, _STRAYS = 4, 300
"""How often the items that lie farthest outside join the sample, and how many do each time."""

_CHANGED = 1.3
"""If they raise the volume by this factor, the sample had missed the shape: the search restarts."""

_MOST_PIECES, _LOOK_AHEAD = 32, 8
"""When the number is free: its limit, and how far past the best so far the splitting goes on."""

_PRICE, _CLEARLY = 0.5, 1.12
"""k pieces pay if they divide the volume by k to this power, beyond what chance gives. Of the
numbers that pay, the smallest is taken that is within this factor of the best."""

_JITTER = FLAT / 20
"""It breaks the ties of grids and symmetric shapes, which rounding would otherwise decide."""


def partition(
    items: Floats, count: int | None, random: np.random.Generator, *, centered: bool
) -> Ints:
    """Return the piece of each item (n, m, d). The items span their space, and are overwritten."""
    _whiten(items, random, centered=centered)
    chosen = _sample(items, random)
    fitter = Fitter(items[chosen], centered=centered)
    search = Search(fitter, random)
    pieces = search.whole() if count else _as_many_as_pay(fitter, random)
    count = min(count or len(pieces), len(chosen) // fitter.least)
    if count < 2 or total(pieces) == np.inf:
        return np.zeros(len(items), dtype=np.int64)
    pieces = search.best(count, pieces)
    for turn in range(_ROUNDS + 1):
        owners, square = cheapest(items, pieces)
        for at, piece in enumerate(pieces):
            owners[chosen[piece.members]] = at
        square[chosen] = 0
        if turn == _ROUNDS or not len(strays := np.flatnonzero(square > 1)):
            break
        chosen = np.concatenate([chosen, _farthest(strays, square, owners, len(pieces))])
        fitter, before = Fitter(items[chosen], centered=centered), total(pieces)
        search, pieces = Search(fitter, random), fitter.partition(owners[chosen])
        changed = total(pieces) > _CHANGED * before
        pieces = search.reassigned(pieces)
        if changed or turn == 0:
            pieces = search.best(count, pieces) if changed else search.polished(pieces, count)
    return owners


def _farthest(strays: Ints, square: Floats, owners: Ints, count: int) -> Ints:
    strays = strays[np.argsort(-square[strays])]
    return np.concatenate(
        [strays[owners[strays] == at][: _STRAYS // count + 1] for at in range(count)]
    )


def _whiten(items: Floats, random: np.random.Generator, *, centered: bool) -> None:
    """Take coordinates that depend on the seed and the shape, but not on its units or its axes."""
    points = items.reshape(-1, items.shape[2])
    if not centered:
        points -= points.mean(axis=0)
    points[:] = points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T
    noise = random.standard_normal(points.shape, dtype=np.float32)
    left, _, right = np.linalg.svd(points.T @ noise)
    points[:] = points @ (left @ right) + _JITTER * noise


def _sample(items: Floats, random: np.random.Generator) -> Ints:
    """Half is drawn at random, and half from the cells of a grid, for the sparse parts."""
    size = max(SAMPLE_CORNERS // items.shape[1], 100 * items.shape[2])
    if len(items) <= 1.5 * size:
        return np.arange(len(items))
    rows = random.choice(len(items), min(len(items), 50 * size), replace=False)
    corners, mixer = items[rows, 0], random.integers(1 << 40, size=items.shape[2])
    for cells in np.geomspace(0.5, 200, 18):  # to a unit of length
        firsts = np.unique(np.floor(corners * cells).astype(np.int64) @ mixer, return_index=True)[1]
        if len(firsts) >= size // 2:
            break
    return np.union1d(rows[: size // 2], rows[random.permutation(firsts)[:size]])


def _as_many_as_pay(fitter: Fitter, random: np.random.Generator) -> list[Piece]:
    """Split, and merge again, and take the number of pieces that pays best.

    Few points seem to gain from any split. So a Gaussian cloud of the same size is split alongside,
    and its gain does not count.
    """
    noise = random.standard_normal(fitter.items.shape)
    noise[:, 1:] = noise[:, :1] + 0.1 * noise[:, 1:]
    searches = Search(fitter, random), Search(Fitter(noise, centered=fitter.centered), random)
    ours, chance = ([search.whole()] for search in searches)

    def price(at: int) -> float:
        luck = min(map(total, chance[: at + 1])) / total(chance[0])
        return float(total(ours[at]) / luck * len(ours[at]) ** _PRICE)

    def best() -> int:
        prices = list(map(price, range(len(ours))))
        enough = min(_CLEARLY * min(prices), prices[0] * (1 - 1e-9))
        return next((at for at, each in enumerate(prices) if each <= enough), 0)

    if max(total(ours[0]), total(chance[0])) == np.inf:
        return ours[0]
    while len(ours) < min(2 * best() + _LOOK_AHEAD, _MOST_PIECES):
        if not (more := searches[0].split(ours[-1])):
            break
        ours.append(more)
        chance.append(searches[1].split(chance[-1]) or chance[-1])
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
