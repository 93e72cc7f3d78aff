"""Two ellipsoids' shared volume, the normal distribution's ellipsoid, and enclosing meshes."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from mvee_gpu import Ellipsoid
from mvee_gpu.geometry.overlap import shared_fraction

ERRORS = {1: 1e-9, 2: 1e-9, 3: 1e-6, 4: 1e-3, 7: 1e-3, 10: 1e-3}


def lens(dimension, radius, apart):
    """Return the share of the unit ball that is in a ball of this radius."""

    def cap(height):
        half = special.betainc((dimension + 1) / 2, 0.5, height * (2 - height)) / 2
        return half if height <= 1 else 1 - half

    own = (radius - apart + 1) * (radius + apart - 1) / (2 * apart)
    return cap(own) + radius**dimension * cap((1 + radius - apart - own) / radius)


@pytest.mark.parametrize("dimension", ERRORS)
@pytest.mark.parametrize(
    ("radius", "apart"), [(1, 1), (1, 1e-4), (1, 1.99), (3, 2.9), (200, 200.3)]
)
@pytest.mark.parametrize("thinness", [1, 1e-5])
def test_images_of_two_balls(dimension, radius, apart, thinness):
    random = np.random.default_rng(dimension)
    turn, other = (np.linalg.qr(random.standard_normal((dimension,) * 2)).Q for _ in range(2))
    linear = turn * np.geomspace(1, thinness, dimension) @ other
    shift = np.full(dimension, 1e5 * (thinness == 1))
    one = Ellipsoid.from_axes(np.zeros(dimension), 1).transformed(linear, shift)
    two = Ellipsoid.from_axes(apart * turn[0], radius).transformed(linear, shift)
    volume = one.overlap_volume(two)
    assert volume == two.overlap_volume(one)
    assert volume / one.volume == pytest.approx(
        lens(dimension, radius, apart), abs=ERRORS[dimension]
    )


@pytest.mark.parametrize("ratio", [1.0001, 2, 1e3, 1e8])
def test_crossed_ellipses(ratio):
    one, two = Ellipsoid.from_axes([0, 0], [ratio, 1]), Ellipsoid.from_axes([0, 0], [1, ratio])
    assert one.overlap_volume(two) == pytest.approx(4 * ratio * math.atan(1 / ratio), rel=1e-7)


@pytest.mark.parametrize("seed", range(20))
def test_any_two_ellipses_against_quadrature(seed):
    random = np.random.default_rng(seed)
    shapes = [Ellipsoid(random.normal(0, 0.1, 2), random.standard_normal((2, 2))) for _ in range(2)]

    def reach(angle):
        way, found = np.array([math.cos(angle), math.sin(angle)]), []
        for each in shapes:
            u, c = each.transform @ way, each.transform @ each.center
            found.append((u @ c + math.sqrt((u @ c) ** 2 + u @ u * (1 - c @ c))) / (u @ u))
        return min(found) ** 2 / 2

    edges = np.linspace(0, 2 * math.pi, 50)
    area = integrate.quad_vec(reach, 0, edges[-1], epsabs=1e-12, epsrel=1e-12, points=edges)[0]
    least = min(each.volume for each in shapes)
    assert shapes[0].overlap_volume(shapes[1]) == pytest.approx(area, abs=1e-9 * least)


@pytest.mark.parametrize("seed", range(20))
def test_a_volume_is_the_same_from_either_ball(seed):
    random = np.random.default_rng(seed)
    one, two = (Ellipsoid(random.normal(0, 0.5, 3), random.standard_normal((3, 3))) for _ in "ab")
    first, second = (
        shared_fraction(a._frame, b._frame) * a.volume for a, b in [(one, two), (two, one)]
    )
    assert first == pytest.approx(second, abs=1e-7 * max(one.volume, two.volume))
    assert first / one.volume == pytest.approx(
        two.contains(one.sample(40_000, seed=0)).mean(), abs=0.01
    )


def test_nested_separate_and_flat_pairs_are_exact():
    ball = Ellipsoid.from_axes(np.zeros(5), 1)
    assert ball.overlap_volume(ball.scaled(2)) == ball.overlap_volume(ball) == ball.volume
    assert ball.overlap_volume(Ellipsoid.from_axes(np.ones(5), 1)) == 0
    assert ball.overlap_volume(Ellipsoid.from_axes(np.zeros(5), [2, 2, 2, 2, 0])) == 0


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-9, 1, 1e9]])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_a_covariance_gives_the_normal_region(rank, units):
    root = np.random.default_rng(0).standard_normal((3, rank)) * np.array(units)[:, None]
    shape = Ellipsoid.from_covariance(units, root @ root.T, probability=0.8)
    assert shape.rank == rank
    np.testing.assert_allclose(shape.distance(units + root.T), stats.chi2.ppf(0.8, rank) ** -0.5)


@pytest.mark.parametrize(
    "covariance",
    [[[1, 2], [2, 1]], [[1, 0], [0.5, 1]], [[-1, 0], [0, 1]], [[0, 1], [1, 1]], [1, 1]],
)
def test_what_is_no_covariance(covariance):
    with pytest.raises(ValueError, match="covariance"):
        Ellipsoid.from_covariance([0, 0], covariance)


@pytest.mark.parametrize("center", [0, 1e12])
def test_an_enclosing_mesh_lies_outside(center):
    shape = Ellipsoid(np.full(3, center), np.random.default_rng(0).standard_normal((3, 3)))

    def nearest(enclosing):
        vertices, faces = shape.mesh(enclosing=enclosing)
        a, b, c = ((vertices - shape.center) @ shape.transform.T)[faces.T]
        normals = np.cross(b - a, c - a)
        return (np.abs((normals * a).sum(axis=1)) / np.linalg.norm(normals, axis=1)).min()

    assert nearest(False) < 1 < nearest(True) < 1.05


def test_in_takes_one_point():
    shape = Ellipsoid.from_axes([0, 0], [2, 1])
    assert [1.5, 0] in shape
    assert [0, 1.5] not in shape
    with pytest.raises(ValueError, match="one point"):
        assert [[0, 0]] in shape


@pytest.mark.parametrize("wide", [3, 15, 40, 300, 5000])
@pytest.mark.parametrize("thin", [0.05, 0.5, 0.9])
def test_a_ball_and_a_wide_lens(thin, wide):
    """The ball has the smaller slices up to the height where the two surfaces cross."""
    z = np.sqrt((wide**2 - 1) / (wide**2 / thin**2 - 1))
    cap = wide**2 * (thin - z) ** 2 * (2 * thin + z) / (3 * thin**2)
    ball = Ellipsoid.from_axes([0, 0, 0], 1)
    lens = Ellipsoid.from_axes([0, 0, 0], [wide, thin, wide])
    error = ball.overlap_volume(lens) - 2 * np.pi * (z - z**3 / 3 + cap)
    assert abs(error) <= 1e-7 * min(ball.volume, lens.volume)
