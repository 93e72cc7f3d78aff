import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mvee_gpu import Ellipsoid, mvee
from tests.checker import exact_square
from tests.clouds import make, rotation


def built(center, radii, axes):
    return Ellipsoid(center, (axes[:, : len(radii)] / radii).T)


def planar(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def test_conventions(random):
    ellipsoid = built([1, 2, 3], [2, 5, 3], rotation(random, 3))
    axes, radii = ellipsoid.axes, ellipsoid.radii
    assert_allclose(radii, [5, 3, 2])
    assert_allclose(ellipsoid.matrix, axes / radii**2 @ axes.T, atol=1e-14)
    assert np.linalg.det(axes) == pytest.approx(1)
    assert all(axis[np.abs(axis).argmax()] > 0 for axis in axes.T[:-1])
    assert ellipsoid.volume == pytest.approx(40 * np.pi)
    assert_allclose(ellipsoid.distance(ellipsoid.center + 2 * (axes * radii).T), 2)
    assert ellipsoid.distance((ellipsoid.affine @ [0.6, 0, 0.8, 1])[:3]) == pytest.approx(1)
    assert_allclose(ellipsoid.scaled(2).radii, 2 * radii)


@pytest.mark.parametrize("angle", [-1.2, -np.pi / 4, 0, 0.3, np.pi / 2])
def test_angle(angle):
    assert built([0, 0], [3, 1], planar(angle)).angle == pytest.approx(angle)


def test_rounding_does_not_flip_a_diagonal_axis():
    one, other = (built([0, 0], [3, 1], planar(-np.pi / 4 + nudge)) for nudge in (-1e-9, 1e-9))
    assert_allclose(one.axes, other.axes, atol=1e-8)


def test_small_radii_keep_their_digits_in_mixed_units():
    ellipsoid = mvee(make("mixed_units", 500)[0]).ellipsoid
    unit_ball = 16 * np.pi**3 / 105
    assert np.log(ellipsoid.radii).sum() + np.log(unit_ball) == pytest.approx(
        ellipsoid.log_volume, abs=1e-9
    )


def test_volume_may_overflow_but_its_logarithm_does_not():
    ellipsoid = Ellipsoid(np.zeros(3), 1e-150 * np.eye(3))
    assert ellipsoid.volume == np.inf
    assert ellipsoid.log_volume == pytest.approx(450 * np.log(10) + np.log(4 * np.pi / 3))


@pytest.mark.parametrize("rank", [0, 1, 2, 3])
def test_samples_are_uniform_and_fill_the_box(random, rank):
    ellipsoid = built([10, 20, 30], [3, 2, 1][:rank], rotation(random, 3))
    points = ellipsoid.sample(40_000, seed=1)
    assert_array_equal(points, ellipsoid.sample(40_000, seed=1))
    assert ellipsoid.contains(points).all()
    assert (ellipsoid.distance(points) < 0.5).mean() == pytest.approx(0.5**rank, abs=0.01)
    low, high = ellipsoid.bounding_box
    assert ((low <= points) & (points <= high)).all()
    assert_allclose([low, high], [points.min(axis=0), points.max(axis=0)], atol=0.1)


def test_queries_follow_the_shape_of_the_input():
    circle = Ellipsoid([0, 0], np.eye(2))
    assert circle.contains([0.6, 0.7]) is True
    assert circle.distance([3, 4]) == 5
    assert circle.contains(np.zeros((4, 5, 2))).shape == (4, 5)
    assert circle.distance(np.empty((0, 2))).shape == (0,)
    odd = [[np.nan, 0], [np.inf, 0], [1, 0]]
    assert_array_equal(circle.distance(odd), [np.nan, np.inf, 1])
    assert_array_equal(circle.contains(odd), [False, False, True])
    with pytest.raises(ValueError, match="2-D"):
        circle.contains([1, 2, 3])


def test_contains_is_right_where_float64_cannot_tell(random):
    ellipsoid = built([0, 0, 0], [1, 1, 1e-9], rotation(random, 3))
    directions = random.standard_normal((300, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    surface = np.linalg.solve(ellipsoid.transform, directions.T).T
    truth = [exact_square(ellipsoid, point) <= 1 for point in surface]
    assert 50 < sum(truth) < 250
    assert_array_equal(ellipsoid.contains(surface), truth)


@pytest.mark.parametrize(
    ("center", "transform"),
    [([0, 0], [[1, 1], [2, 2]]), ([0, 0], np.eye(3)), ([np.nan], [[1]]), ([0, 0, 0], [[0, 0, 0]])],
)
def test_unsound_ellipsoids_are_refused(center, transform):
    with pytest.raises(ValueError, match="transform"):
        Ellipsoid(center, transform)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{", "not valid JSON"),
        ("[]", "format_version"),
        ('{"format_version": 2}', "upgrade"),
        ('{"format_version": 1, "center": [0]}', "lacks the field 'transform'"),
        ('{"format_version": 1, "center": [0], "transform": "x"}', "damaged"),
    ],
)
def test_bad_json(text, words):
    with pytest.raises(ValueError, match=words):
        Ellipsoid.from_json(text)
