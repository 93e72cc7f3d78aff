"""Awkward clouds by name. Each maker takes a generator and a size, and returns (points, rank)."""

import numpy as np

from mvee_gpu.datasets import clusters

AWKWARD = {}


def awkward(maker):
    AWKWARD[maker.__name__] = maker
    return maker


def make(name, n, seed=0):
    return AWKWARD[name](np.random.default_rng(seed), n)


def rotation(random, d):
    return np.linalg.qr(random.standard_normal((d, d)))[0]


def on_sphere(random, n, d):
    points = random.standard_normal((n, d))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def in_ball(random, n, d):
    return on_sphere(random, n, d) * random.random((n, 1)) ** (1 / d)


def slab(random, n, d, thickness):
    points = random.standard_normal((n, d))
    points[:, -1] = thickness * random.random(n)
    return points @ rotation(random, d)


@awkward
def ordinary(random, n):
    return clusters(n, 5, seed=int(random.integers(100))), 5


@awkward
def one_dimension(random, n):
    return random.standard_normal((n, 1)), 1


@awkward
def survey_offsets(random, n):
    return 5e6 + 0.01 * random.standard_normal((n, 3)), 3


@awkward
def survey_offsets_in_10d(random, n):
    return 5e6 + 0.01 * random.random((n, 10)), 10


@awkward
def timestamps(random, n):
    milliseconds = 1.7e12 + np.sort(random.integers(0, 60_000, n))
    return np.column_stack([milliseconds, random.standard_normal((n, 3))]), 4


@awkward
def nanosecond_integers(random, n):
    times = 1_700_000_000_000_000_000 + random.integers(0, 10**13, n)
    return np.column_stack([times, random.integers(-1000, 1000, (n, 2))]), 3


@awkward
def mixed_units(random, n):
    return clusters(n, 7, seed=int(random.integers(100))) * np.logspace(-9, 9, 7), 7


@awkward
def huge(random, n):
    return 1e150 * (3 + random.standard_normal((n, 3))), 3


@awkward
def tiny(random, n):
    return 1e-150 * (3 + random.standard_normal((n, 3))), 3


@awkward
def thin_slab(random, n):
    return slab(random, n, 3, 1e-7), 3


@awkward
def thin_slab_in_10d(random, n):
    return slab(random, n, 10, 1e-7), 10


@awkward
def plane(random, n):
    return slab(random, n, 3, 0.0) + [10, -20, 5], 2


@awkward
def far_plane(random, n):
    return 30 * slab(random, n, 3, 0.0) + [5e5, 5e6, 100], 2


@awkward
def line(random, n):
    return np.outer(random.standard_normal(n), [1, 2, -3, 0.1]) + 7, 1


@awkward
def one_repeated_point(random, n):
    return np.tile([0.1, -7e8, 0.0], (n, 1)), 0


@awkward
def dependent_columns(random, n):
    a, b, c = random.standard_normal((3, n)) * [[1e-6], [1.0], [1e6]]
    return np.column_stack([a, b + c, b, np.full(n, 0.3), c, 3 * a, np.zeros(n)]), 3


@awkward
def one_point_off_a_plane(random, n):
    points = slab(random, n, 3, 0.0)
    points[n // 3] += [1e-3, 0, 2e-3]
    return points, 3


@awkward
def one_far_point(random, n):
    points = random.standard_normal((n, 3))
    points[n // 3] = [1e6, -2e6, 1.5e6]
    return points, 3


@awkward
def few_points_repeated(random, n):
    return np.repeat(random.standard_normal((12, 3)), n // 12, axis=0), 3


@awkward
def binary(random, n):
    return random.integers(0, 2, (n, 8)).astype(np.uint8), 8


@awkward
def one_hot_with_rare_levels(random, n):
    levels = random.integers(0, 3, n)
    levels[random.choice(n, 4, replace=False)] = [3, 4, 5, 5]
    return np.column_stack([np.eye(6)[levels], random.standard_normal((n, 2))]), 7


@awkward
def sphere(random, n):
    return on_sphere(random, n, 4), 4


@awkward
def ball(random, n):
    return in_ball(random, n, 4), 4


@awkward
def cauchy(random, n):
    return random.standard_cauchy((n, 4)), 4


@awkward
def cauchy_on_a_plane(random, n):
    return random.standard_cauchy((n, 2)) @ random.standard_normal((2, 4)), 2


@awkward
def sorted_rows(random, n):
    points = clusters(n, 3, seed=int(random.integers(100)))
    return points[np.argsort(points[:, 0])], 3


@awkward
def fewer_points_than_dimensions(random, n):
    return random.standard_normal((50, 1000)), 49


def groups_of_every_kind():
    """Solid, flat, repeated, one-point and far-off groups, shuffled."""
    random = np.random.default_rng(0)
    parts = [
        random.standard_normal((20_000, 3)),
        random.random((15_000, 3)) * [1e-6, 1, 1e6],
        random.standard_normal((9000, 3)) * [1, 1, 0] + 5,
        np.tile([1.0, 2, 3], (6000, 1)),
        np.ones((1, 3)),
        random.standard_normal((40, 3)) + 1e9,
        random.integers(0, 2, (8000, 3)),
        np.vstack([random.standard_normal((9000, 3)) * [1, 0, 0], [[0, 1, 0]]]),
        on_sphere(random, 7000, 3),
    ]
    labels = np.repeat(np.arange(len(parts)) * 3, list(map(len, parts)))
    order = random.permutation(len(labels))
    return np.vstack(parts)[order], labels[order]
