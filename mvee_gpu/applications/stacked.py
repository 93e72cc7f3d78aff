"""Many small fits at once: the active-set method with Newton steps, on arrays (groups, rows, d).

It takes only groups that are comfortably full-dimensional, and returns only those that it proves.
The others are left for the general solver. Notation is in `solvers.dual`.
"""

import time

import numpy as np

from mvee_gpu.arrays import Floats, Ints, Reals
from mvee_gpu.backends.protocol import exact_below
from mvee_gpu.certificate import certify_stack, moments
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.geometry.precise import power_of_two, squared_norms
from mvee_gpu.options import Options
from mvee_gpu.result import Result, Stats, Status
from mvee_gpu.solvers import newton
from mvee_gpu.solvers.dual import eta_for, inverse_root, lift_height

MAX_ROWS = 4096
_MAX_DIMENSION = 10
_WARM_UP, _MAX_ROUNDS, _MAX_STEPS = 6, 12, 25


def suits(points: Reals, options: Options) -> bool:
    """Any option that says how to solve is left to the general solver, which honours it."""
    plain = options.strategy == options.solver == "auto" and options.backend != "cuda"
    unlimited = options.max_iterations is None and options.max_seconds is None
    return plain and unlimited and not options.history and points.shape[1] <= _MAX_DIMENSION


def fit_stack(points: Reals, rows: Ints, sizes: Ints, options: Options) -> dict[int, Result]:
    """Fit the groups `points[rows]`, each padded beyond its size with copies of its first row."""
    try:
        return _fit(points, rows, sizes, options)
    except np.linalg.LinAlgError:  # NumPy does not say which group it was
        if (half := len(rows) // 2) == 0:
            return {}
        upper = fit_stack(points, rows[half:], sizes[half:], options)
        lower = fit_stack(points, rows[:half], sizes[:half], options)
        return lower | {half + position: result for position, result in upper.items()}


def _fit(points: Reals, rows: Ints, sizes: Ints, options: Options) -> dict[int, Result]:
    began, centered, dimension = time.perf_counter(), options.centered, points.shape[1]
    # Coordinates first, since NumPy is slow along a short last axis.
    x = np.asarray(points[rows].mT, dtype=np.float64, order="C")
    magnitude = np.abs(x).max(axis=2)
    anchor = np.zeros_like(magnitude) if centered else x.mean(axis=2)
    offsets = x - anchor[..., None]
    unit = power_of_two(np.abs(offsets).max(axis=2))
    offsets /= unit[..., None]
    moment = offsets @ offsets.mT / rows.shape[1]
    limit = min(1e100, exact_below(points.dtype))
    tame = ((magnitude > 1e-100) & (magnitude < limit) & (unit > 1e-9 * magnitude)).all(axis=1)
    taken = np.flatnonzero(tame)
    width = np.sqrt(np.abs(np.linalg.eigvalsh(moment[taken])[:, 0]))
    taken = taken[width > np.maximum(1e-5, 1e-11 * (magnitude / unit)[taken].max(axis=1))]
    if not len(taken):
        return {}
    x, anchor, unit, sizes = x[taken].mT, anchor[taken], unit[taken], sizes[taken]

    root = np.linalg.cholesky(moment[taken])
    whiten = np.tril(np.linalg.inv(root)) / np.sqrt(dimension)
    z = np.full((len(x), dimension + (not centered), rows.shape[1]), lift_height(dimension))
    z[:, :dimension] = whiten @ offsets[taken]
    active, u, rounds, steps = _solve(z.mT, sizes, eta_for(options.eps / 4, z.shape[1]))

    mean, moment = moments(_take(z.mT, active)[..., :dimension], u, centered)
    center = anchor + unit * np.sqrt(dimension) * (root @ mean[..., None])[..., 0]
    transform = np.tril(np.linalg.inv(np.linalg.cholesky(dimension * moment))) @ whiten
    transform /= unit[:, None, :]
    transform, gaps, factors = certify_stack(center, transform, x, _take(x, active), u, centered)

    weights = np.zeros(x.shape[:2])
    np.add.at(
        weights, (np.arange(len(x))[:, None], np.where(active < sizes[:, None], active, 0)), u
    )
    counts = np.count_nonzero(weights, axis=1)
    supports = np.split(rows[taken][weights > 0], np.cumsum(counts))
    shares = np.split(weights[weights > 0], np.cumsum(counts))
    proved = (gaps <= options.eps) & (counts <= (dimension + 1) * (dimension + 2) // 2)
    hull, seconds = Hull.whole(dimension), (time.perf_counter() - began) / len(rows)
    return {
        int(taken[i]): Result(
            ellipsoid=Ellipsoid._of(Frame(center[i], transform[i], hull)),
            support=supports[i],
            weights=shares[i],
            gap=float(gaps[i]),
            status=Status.CONVERGED,
            stats=Stats(
                backend="numpy",
                passes=float(sweeps := _WARM_UP + int(rounds[i]) + 1),
                rounds=int(rounds[i]),
                iterations=int(steps[i]),
                evaluations=sweeps * int(sizes[i]),
                seconds=seconds,
            ),
            n_points=int(sizes[i]),
            n_skipped=0,
            rounding=float(factors[i]),
            history=None,
            eps=options.eps,
            centered=bool(centered),
        )
        for i in np.flatnonzero(proved).tolist()
    }


def _solve(z: Floats, sizes: Ints, eta: float) -> tuple[Ints, Floats, Ints, Ints]:
    """Return each group's active rows, their weights, and its rounds and steps."""
    groups, length, size = z.shape
    count = min(length, size * (size + 1) // 2 + 2 * size, 6 * size)
    real = np.arange(length) < sizes[:, None]
    w = real * (size / sizes[:, None])
    for _ in range(_WARM_UP):
        g = _leverages(z, inverse_root(z, w))
        w *= g
    g[np.arange(groups)[:, None], _spanning_rows(z)] = np.inf
    active, u = np.zeros((groups, count), dtype=np.int64), np.zeros((groups, count))
    rounds, steps = np.zeros((2, groups), dtype=np.int64)
    left = np.arange(groups)
    for _ in range(_MAX_ROUNDS):
        active[left] = np.argpartition(np.where(real[left], -g, 0.0), count - 1)[:, :count]
        chosen = _take(z[left], active[left])
        u[left], taken = _newton(chosen, eta)
        rounds[left] += 1
        steps[left] += taken
        g = _leverages(z[left], inverse_root(chosen, size * u[left]))
        unsolved = g.max(axis=1) > 1 + eta
        held = np.take_along_axis(g, active[left], axis=1)
        np.put_along_axis(g, active[left], np.where(u[left] > 0, np.inf, held), axis=1)
        left, g = left[unsolved], g[unsolved]
        if not len(left):
            break
    return active, u, rounds, steps


def _newton(z: Floats, eta: float) -> tuple[Floats, Ints]:
    """Take steps on the groups that still need them. Return the weights and the step counts."""
    w, s = newton.start(z, np.full(z.shape[:2], 1 / z.shape[1]))
    left, steps = np.arange(len(z)), np.zeros(len(z), dtype=np.int64)
    for _ in range(_MAX_STEPS):
        w[left], s[left] = newton.step(z[left], w[left], s[left])
        steps[left] += 1
        left = left[np.vecdot(w[left], s[left]) > max(eta / 50, 1e-13)]
        if not len(left):
            break
    return newton.pruned(w, s, eta / 100), steps


def _spanning_rows(z: Floats) -> Ints:
    """Pick N independent rows of each group, by pivoted Gram–Schmidt."""
    rest, groups, picks = z.mT.copy(), np.arange(len(z)), []
    for _ in range(z.shape[2]):
        picks.append(np.einsum("gij,gij->gj", rest, rest).argmax(axis=1))
        pivot = rest[groups, :, picks[-1]]
        rest -= (pivot / squared_norms(pivot)[:, None])[..., None] * (pivot[:, None] @ rest)
    return np.stack(picks, axis=1)


def _leverages(z: Floats, root: Floats) -> Floats:
    mapped = root.mT @ z.mT
    return np.asarray(np.einsum("gij,gij->gj", mapped, mapped))


def _take(values: Floats, rows: Ints) -> Floats:
    return values[np.arange(len(rows))[:, None], rows]
