"""A point inside {x : A x ≤ b}, or the reason that there is none. Rows of A are about 1 long."""

from collections.abc import Iterator

import numpy as np
import scipy

from mvee_gpu.applications.inscribed.farkas import farkas_sign
from mvee_gpu.geometry.precise import UNIT, lengths, power_of_two, precise_map, precise_share
from mvee_gpu.runtime.array_types import Floats

_SURE = 1e-6
"""A linear programme's answer is trusted down to this share of its scale."""


def slacks(A: Floats, b: Floats, x: Floats) -> Floats:
    """Return b − A x, in extended precision."""
    point = np.append(-x, 1.0)
    rows = np.column_stack([A, b])
    return np.asarray(precise_map(rows, 0 * point, np.abs(point), point[None])[0])


def rounding(A: Floats, b: Floats, x: Floats) -> Floats:
    """Bound the error of b − A x in float64."""
    return np.asarray((len(x) + 2) * UNIT * (np.abs(b) + np.abs(A) @ np.abs(x)))


def slacks_within(A: Floats, b: Floats, x: Floats, share: float) -> tuple[Floats, Floats]:
    """Return b − A x and a bound on its error, in float64 if that is within `share` of it."""
    slack, doubt = b - A @ x, rounding(A, b, x)
    if (doubt <= min(share, 1e-6) * slack).all():
        return slack, doubt
    slack = slacks(A, b, x)
    return slack, doubt * precise_share(len(x) + 1) + 2 * UNIT * slack


def interior_point(A: Floats, b: Floats) -> Floats:
    """Try the origin, and the point whose slacks are most alike. Only then solve for one."""
    x = np.zeros(A.shape[1])
    if b.min() > 0:
        return x
    centred = A - np.full(len(A), 1 / len(A)) @ A
    _, guess, failed = scipy.linalg.lapack.dposv(centred.T @ centred, b @ centred)
    if not failed and (b - A @ guess > 1000 * rounding(A, b, guess)).all():
        return np.asarray(guess)
    # A linear programme overlooks small entries, so one that fails is tried in other coordinates.
    for basis in _bases(A):
        if (point := _deepest_point(A, b, basis)) is not None:
            return point
    raise too_thin()


def _bases(A: Floats) -> Iterator[Floats]:
    yield np.diag(1 / (unit := power_of_two(np.abs(A).max(axis=0))))
    yield np.diag(1 / _typical_entries(A))
    _, values, right = np.linalg.svd(np.linalg.qr(A / unit, mode="r"))
    values = np.append(values, np.zeros(len(right) - len(values)))
    yield right.T / np.where(values > UNIT * values[0], values, values[0]) / unit[:, None]


def _typical_entries(A: Floats) -> Floats:
    """Return the units of the columns that, with some for the rows, bring entries closest to 1."""
    used = A != 0
    logs, columns = np.log2(np.abs(np.where(used, A, 1.0))), np.zeros(A.shape[1])
    for _ in range(20):
        rows = ((logs - columns) * used).sum(axis=1) / used.sum(axis=1)
        columns = ((logs - rows[:, None]) * used).sum(axis=0) / np.maximum(used.sum(axis=0), 1)
    return np.asarray(2.0 ** np.round(columns))


def _deepest_point(A: Floats, b: Floats, basis: Floats) -> Floats | None:
    """Find the centre of a ball inside, at ever finer scales for a thin or distant polytope.

    The ball is round in the coordinates of `basis`. Raise if it is proved that there is none.
    """
    from scipy.optimize import linprog  # slow to import

    sizes = lengths(normals := A @ basis) + 1e-300
    x, slack = np.zeros(A.shape[1]), b / sizes
    scale = -slack.min() or slack[slack > 0].min(initial=1.0)
    for _ in range(40):
        rows = np.flatnonzero(slack < 1e9 * scale)
        found = linprog(
            np.append(0 * x, -1.0),
            np.column_stack([normals[rows] / sizes[rows, None], np.ones(len(rows))]),
            slack[rows] / scale,
            bounds=[(None, None)] * len(x) + [(None, 1)],
        )
        if found.x is None:
            break
        x, depth = x + scale * basis @ found.x[:-1], found.x[-1]
        slack, noise = slacks(A, b, x) / sizes, rounding(A, b, x) / sizes
        if (slack > 2 * noise).all():
            return np.asarray(x)
        floor, blocking = noise[slack <= 2 * noise].max(), rows[found.ineqlin.marginals < 0]
        if (depth_sign := farkas_sign(A[blocking], b[blocking])) == -1:
            raise ValueError("the polytope is empty: no point meets all of A x ≤ b")
        if depth_sign == 0:
            raise ValueError(
                "the polytope is flat: some rows hold only as equalities, so no ellipsoid in it "
                "has any volume; remove the equalities by a change of variables"
            )
        if depth < -_SURE and -depth * scale > floor:
            break
        # Either rows that were left out are violated, or all that matters is at a finer scale.
        scale = max(-slack.min(), np.abs(slack[slack <= 10 * _SURE * scale]).max(initial=0))
        if scale <= floor and depth <= _SURE:
            break
        scale = max(scale, 8 * floor)
    return None


def too_thin() -> ValueError:
    return ValueError(
        "no point was found that is surely inside the polytope, and the precision of float64 "
        "cannot tell if it is very thin, flat or empty; remove any equalities by a change of "
        "variables, or move the origin into it"
    )


def check_bounded(normals: Floats) -> None:
    """Refuse a polytope with a direction that none of its normals (m, d) opposes."""
    from scipy.optimize import linprog

    normals = normals / lengths(normals)[:, None]
    if len(normals) > normals.shape[1] and np.linalg.svd(normals, compute_uv=False)[-1] > 1e-14:
        # It is bounded if the normals span the space, and some positive mix of them is zero.
        basis = np.linalg.qr(normals).Q
        mix = linprog(
            np.zeros(len(basis)), A_eq=basis.T, b_eq=np.zeros(basis.shape[1]), bounds=(1, None)
        )
        if mix.status != 2:
            return
    raise unbounded()


def unbounded() -> ValueError:
    return ValueError(
        "the polytope is unbounded, so it holds ellipsoids of any size; bound every direction"
    )
