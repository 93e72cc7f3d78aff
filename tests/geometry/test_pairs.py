"""`intersects` and `encloses`, on pairs that are built a known step from contact."""

import numpy as np
import pandas as pd
import pytest

from mvee_gpu import Ellipsoid, mvee
from tests.geometry.test_queries import rotation

RADII = {
    "round": [3, 2, 1],
    "ball": [1, 1, 1],
    "thin": [1, 1e-2, 1e-5],
    "tiny": [1e-3, 2e-3, 1e-3],
    "disc": [2, 1, 0],
    "segment": [2, 0, 0],
    "point": [0, 0, 0],
}


def extreme(semiaxes, direction):
    """Return the offset from the centre of the point that is farthest along `direction`."""
    along = semiaxes.T @ direction
    return semiaxes @ along / (np.linalg.norm(along) or 1)


def test_a_known_pair(kernels):
    small = Ellipsoid.from_matrix([1.5, 1.5], [[4, 0.5], [0.5, 6]])

    def large(a):
        return Ellipsoid.from_matrix([1.6 + a, 1.4 + a], [[0.4, -0.1], [-0.1, 0.5]])

    assert large(0).encloses(small)
    assert not small.encloses(large(0))
    assert small.intersects(large(0))
    assert small.intersects(large(1.508173))
    assert not small.intersects(large(1.508175))


@pytest.mark.parametrize("offset", [0, 5e6])
@pytest.mark.parametrize("second", RADII)
@pytest.mark.parametrize("first", ["round", "ball", "thin", "disc"])
def test_a_millionth_from_touching(random, first, second, offset):
    for _ in range(15):
        axes, normal = [rotation(random, 3), rotation(random, 3)], rotation(random, 3)[0]
        reach = extreme(axes[0] * RADII[first], normal) + extreme(axes[1] * RADII[second], normal)
        center = offset + random.normal(size=3)
        one = Ellipsoid.from_axes(center, RADII[first], axes[0])
        apart = Ellipsoid.from_axes(center + reach + 1e-6 * normal, RADII[second], axes[1])
        assert not one.intersects(apart)
        assert not apart.intersects(one)
        solid = np.count_nonzero([*RADII[first], *RADII[second]]) >= 3
        if solid and not (offset and first in ("thin", "disc") and second in ("point", "segment")):
            close = Ellipsoid.from_axes(center + reach * (1 - 1e-6), RADII[second], axes[1])
            assert one.intersects(close)
            assert close.intersects(one)


@pytest.mark.parametrize("offset", [0, 5e5])
@pytest.mark.parametrize("inner", RADII)
@pytest.mark.parametrize("stretch", [[1, 1, 1], [9, 1, 0.3], [100, 10, 0.1]])
def test_a_millionth_from_sticking_out(random, stretch, inner, offset):
    """A shape touches the unit ball from inside, and both are then stretched."""
    for _ in range(15):
        axes, normal = rotation(random, 3), rotation(random, 3)[0]
        radii = np.array(RADII[inner]) / 100
        if inner in ("thin", "disc", "segment"):  # a flat side would stick out elsewhere
            normal = axes[:, 0]
        A, b = rotation(random, 3) * stretch, offset + random.normal(size=3)
        outer = Ellipsoid.from_axes(np.zeros(3), 1).transformed(A, b)
        for step in (-1e-6, 1e-6):
            center = normal * (1 + step) - extreme(axes * radii, normal)
            shape = Ellipsoid.from_axes(center, radii, axes).transformed(A, b)
            assert outer.encloses(shape) == (step < 0)


@pytest.mark.parametrize("name", RADII)
def test_each_holds_itself_and_not_a_larger_copy(random, name):
    shape = Ellipsoid.from_axes(1e3 * random.normal(size=3), RADII[name], rotation(random, 3))
    assert shape.encloses(shape)
    assert shape.intersects(shape)
    assert shape.encloses(shape.scaled(1 - 1e-6))
    assert shape.encloses(shape.scaled(1 + 1e-6)) == (name == "point")


def test_flat_pairs_in_one_plane(kernels, random):
    A, b = random.normal(size=(3, 3)), random.normal(size=3)

    def shape(center, radii):
        return Ellipsoid.from_axes(center, radii).transformed(A, b)

    disc = shape([0, 0, 0], [2, 1, 0])
    assert disc.intersects(shape([3 - 1e-6, 0, 0], [1, 1, 0]))
    assert not disc.intersects(shape([3 + 1e-6, 0, 0], [1, 1, 0]))
    assert not disc.intersects(shape([0, 0, 1e-6], [1, 1, 0]))
    assert disc.encloses(shape([1 - 1e-6, 0, 0], [1, 0, 0]))
    assert not disc.encloses(shape([1 + 1e-6, 0, 0], [1, 0, 0]))
    assert not disc.encloses(shape([0, 0, 0], [1, 0, 1e-6]))
    assert shape([0, 0, 0], [1, 0, 0]).intersects(shape([0.5, 0.5, 0], [0, 1, 0]))
    assert not shape([0, 0, 0], [1, 0, 0]).intersects(shape([0.5, 0.5, 1e-6], [0, 1, 0]))


def test_columns_are_matched_by_name(random):
    frame = pd.DataFrame(random.normal(size=(30, 2)) + [0, 50], columns=["a", "b"])
    assert mvee(frame).ellipsoid.encloses(mvee(frame[["b", "a"]]).ellipsoid.scaled(0.9))


def test_the_other_must_be_an_ellipsoid_of_the_same_dimension():
    circle = Ellipsoid.from_axes([0, 0], 1)
    with pytest.raises(ValueError, match="3-D"):
        circle.intersects(Ellipsoid.from_axes([0, 0, 0], 1))
    with pytest.raises(TypeError, match="Result"):
        circle.encloses(mvee([[0, 0]]))
