"""Clouds that lie on their ellipsoid, loops that could stall, and early stops."""

import tracemalloc

import numpy as np
import pytest

from bench.cliffs import FAMILIES
from mvee_gpu import ConvergenceWarning, Status, mvee, mvee_groups
from mvee_gpu.solvers.budget import Budget
from mvee_gpu.solvers.caratheodory import reduce_support
from tests import clouds
from tests.checker import prove


@pytest.mark.parametrize(("n", "d"), [(1500, 6), (2500, 15), (1500, 23)])
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_each_family_is_proved_in_few_steps(kernels, random, name, n, d):
    points = FAMILIES[name](random, n, d)
    result = mvee(points)
    prove(points, result, thickness=1e-10)
    assert result.stats.iterations < 3000


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.slow
def test_unit_vectors_take_few_steps_and_little_memory(kernels, random, centered):
    points = clouds.on_sphere(random, 5000, 64).astype(np.float32)
    tracemalloc.start()
    result = mvee(points, centered=centered)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    prove(points, result, centered=centered)
    assert result.stats.iterations < 300
    assert peak < 50e6


def test_a_crowded_surface_that_a_sample_does_not_show(kernels, random):
    points = FAMILIES["shell, 1e-2 thick"](random, 3000, 24)
    points[::2] *= random.random((1500, 1))
    prove(points, mvee(points))


def test_groups_of_shells(kernels, random):
    points, labels = FAMILIES["shell, 1e-4 thick"](random, 3000, 4), np.arange(3000) % 10
    assert all(fit.converged for fit in mvee_groups(points, labels).values())


@pytest.mark.parametrize("rows", [40, 300, 20_000])
def test_a_reduction_keeps_the_moment(kernels, random, rows):
    z, u = random.standard_normal((rows, 5)), random.dirichlet(np.ones(rows))
    z[:, -1] = 1
    reduced = reduce_support(z, u, Budget())
    assert np.count_nonzero(reduced) <= 15
    assert reduced.min() >= 0
    np.testing.assert_allclose((z.T * reduced) @ z, (z.T * u) @ z, atol=1e-7)


def test_progress_reaches_a_reduction(random):
    def interrupt():
        raise LookupError

    z = random.standard_normal((5000, 5))
    with pytest.raises(LookupError):
        reduce_support(z, np.full(5000, 1 / 5000), Budget(pulse=interrupt))


@pytest.mark.parametrize("solver", ["auto", "newton"])
@pytest.mark.parametrize("noise", [1e-9, 1e-11])
@pytest.mark.slow
def test_a_noisy_circle_neither_stalls_nor_blames_precision(kernels, random, noise, solver):
    for _ in range(12):
        points = clouds.on_sphere(random, 400, 2) + noise * random.standard_normal((400, 2))
        result = mvee(points, eps=1e-12, solver=solver, max_iterations=2000)
        prove(points, result, eps=1e-12)


@pytest.mark.parametrize("d", [2, 16])
@pytest.mark.slow
def test_an_eps_below_rounding_ends_by_itself(kernels, random, d):
    points = clouds.on_sphere(random, 400, d) + 1e-9 * random.standard_normal((400, d))
    with pytest.warns(ConvergenceWarning):
        result = mvee(points, eps=1e-17, max_iterations=50_000)
    assert result.status is Status.PRECISION_LIMIT
    prove(points, result, eps=None)
    assert result.gap < 1e-11


@pytest.mark.parametrize(
    "limit", [{"max_seconds": 0}, {"max_iterations": 0}, {"max_iterations": 4}]
)
@pytest.mark.parametrize(("n", "d"), [(300, 3), (20_000, 12), (4000, 45)])
@pytest.mark.parametrize("name", ["unit vectors", "uniform box", "0/1 features"])
@pytest.mark.filterwarnings("ignore::mvee_gpu.ConvergenceWarning")
@pytest.mark.slow
def test_an_early_stop_is_no_worse_than_equal_weights(kernels, random, name, n, d, limit):
    points = FAMILIES[name](random, n, d)
    result = mvee(points, **limit)
    prove(points, result, eps=None, sparse=False)
    offsets = points - points.mean(axis=0)
    covariance = offsets.T @ offsets / n
    square = (offsets * np.linalg.solve(covariance, offsets.T).T).sum(axis=1).max()
    assert np.log1p(result.gap) <= d / 2 * np.log(square / d) + 1e-6
    volume = np.linalg.slogdet(square * covariance).logabsdet / 2
    assert np.log(result.ellipsoid.radii).sum() <= volume + 1e-6


def test_an_early_stop_of_a_flat_cloud_with_missing_rows(kernels, random):
    points = clouds.slab(random, 3000, 8, 0.0)
    points[5] = np.nan
    with pytest.warns(ConvergenceWarning):
        result = mvee(points, max_iterations=0, nan_policy="omit", history=True)
    prove(points, result, eps=None, rank=7, sparse=False)
    assert (result.n_skipped, result.status) == (1, Status.MAX_ITERATIONS)


@pytest.mark.parametrize("decimals", [5, 6, 7])
def test_rounded_unit_vectors_are_solved_once(kernels, random, decimals):
    points = clouds.on_sphere(random, 4000, 20).round(decimals)
    result = mvee(points)
    prove(points, result)
    assert result.stats.rounds == 1
