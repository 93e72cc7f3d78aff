import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mvee_gpu import ConvergenceWarning, mvee
from mvee_gpu.datasets import clusters
from tests import clouds
from tests.checker import prove


def quietly(points, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return mvee(points, **options)


@pytest.mark.parametrize("n", [200, 120_000])
@pytest.mark.parametrize("name", clouds.AWKWARD)
def test_converges_with_a_true_certificate(name, n):
    points, rank = clouds.make(name, n)
    prove(points, mvee(points), rank=rank)


@pytest.mark.parametrize("name", ["ordinary", "plane", "line", "binary", "cauchy", "mixed_units"])
def test_centred(name):
    points, _ = clouds.make(name, 30_000)
    prove(points, mvee(points, centered=True), centered=True)


@pytest.mark.parametrize("name", ["one_point_off_a_plane", "one_far_point"])
def test_one_odd_point_among_half_a_million(name):
    points, rank = clouds.make(name, 500_000, seed=1)
    result = mvee(points)
    prove(points, result, rank=rank)
    assert len(points) // 3 in result.support


@pytest.mark.parametrize(("n", "d"), [(50_000, 2), (50_000, 10), (20_000, 25), (3000, 60)])
def test_tight_eps(n, d):
    points = clusters(n, d, seed=d)
    prove(points, mvee(points, eps=1e-10), eps=1e-10)


@pytest.mark.parametrize("d", [2, 10, 20])
def test_support_on_a_sphere_is_reduced(random, d):
    points = clouds.on_sphere(random, 20_000, d)
    result = mvee(points)
    prove(points, result)
    assert_allclose(result.ellipsoid.radii, 1, rtol=1e-3)


@pytest.mark.slow
def test_support_of_symmetric_data_is_reduced():
    points, rank = clouds.make("binary", 500_000)
    prove(points, mvee(points), rank=rank)


def test_a_centre_that_float64_cannot_hold_is_made_up_for(random):
    points = 1e9 + 0.3 * random.standard_normal((3000, 20))
    prove(points, mvee(points), rank=20)


@pytest.mark.parametrize("thickness", [1e-10, 1e-12, 1e-13, 3e-14, 1e-14, 1e-15, 1e-16])
@pytest.mark.parametrize("d", [3, 20])
def test_widths_near_rounding_converge(random, d, thickness):
    points = clouds.slab(random, 10_000, d, thickness)
    prove(points, mvee(points), thickness=thickness)


@pytest.mark.parametrize("distance", [1e9, 1e14, 1e18, 1e200])
def test_an_absurd_outlier_still_gives_a_true_answer(random, distance):
    points = random.standard_normal((30_000, 3))
    points[777] = distance * np.array([1, -2, 3])
    prove(points, quietly(points), eps=None)


@pytest.mark.parametrize("n", [10, 1000, 200_000])
@pytest.mark.parametrize("units", [1, [1e-8, 1, 1e8]])
def test_rank_depends_on_neither_size_nor_units(random, n, units):
    flat = np.sort(random.random((n, 2)), axis=0) @ random.standard_normal((2, 3)) + 100
    assert mvee(flat * units).ellipsoid.rank == 2
    flat[n // 2, 0] += 1e-9
    assert quietly(flat * units).ellipsoid.rank == 3


def test_a_flat_fit_rejects_points_off_its_plane():
    points, _ = clouds.make("plane", 5000)
    ellipsoid = mvee(points).ellipsoid
    normal = ellipsoid.axes[:, 2]
    assert ellipsoid.contains(ellipsoid.center)
    assert not ellipsoid.contains(ellipsoid.center + 1e-10 * normal)
    assert ellipsoid.distance(ellipsoid.center - normal) == np.inf
    assert ellipsoid.distance(ellipsoid.center + 1e6 * ellipsoid.axes[:, 0]) == pytest.approx(
        1e6 / ellipsoid.radii[0]
    )
    assert_allclose(ellipsoid.transform @ normal, 0, atol=1e-12)
    assert (ellipsoid.volume, ellipsoid.log_volume, ellipsoid.radii[2]) == (0, -np.inf, 0)


def test_long_doubles_are_enclosed_as_they_are(random):
    points = np.longdouble(1e8) + random.standard_normal((500, 3)).astype(np.longdouble)
    prove(points, mvee(points))


@pytest.mark.parametrize("scale", [1e-310, 1e305])
def test_magnitudes_beyond_float64_are_refused(random, scale):
    with pytest.raises(ValueError, match="rescale"):
        mvee(scale * random.standard_normal((100, 2)))


def test_the_checker_can_fail(random):
    from dataclasses import replace

    points = random.standard_normal((100, 3))
    result = mvee(points)
    for factor in (1 - 1e-12, 1 + 1e-6):  # a point left out; a gap that is too small
        with pytest.raises(AssertionError):
            prove(points, replace(result, ellipsoid=result.ellipsoid.scaled(factor)))
