"""Operations on flat ellipsoids in mixed units, one after another."""

import numpy as np
import pytest

from mvee_gpu import Ellipsoid, mvee, mvee_ellipsoids


@pytest.mark.parametrize("seed", range(60))
def test_points_stay_inside_through_a_chain_of_maps(kernels, seed):
    random = np.random.default_rng(seed)
    units = 10.0 ** random.integers(-4, 5, 4)
    points = (
        random.standard_normal((30, 1 + seed % 3)) @ random.standard_normal((1 + seed % 3, 4)) + 1
    ) * units
    shape = mvee(points).ellipsoid.scaled(1.01)
    for _ in range(3):
        count = random.integers(2, 5)
        linear = random.standard_normal((count, len(units))) / units
        linear[random.integers(count)] *= random.integers(2)
        units = 10.0 ** random.integers(-4, 5, count)
        linear, shift = linear * units[:, None], units * random.integers(2)
        inner = shape.scaled(0.5).transformed(linear, shift)
        shape, points = shape.transformed(linear, shift), points @ linear.T + shift
        assert shape.contains(points).all()
        assert shape.encloses(inner)
        if shape.rank < count:
            nearest = shape.closest_point(5 * units * random.standard_normal((4, count)))
            assert np.isfinite(shape.distance(nearest)).all()


@pytest.mark.parametrize("seed", range(10))
def test_shadows_on_a_wall_are_enclosed_in_it(seed):
    random = np.random.default_rng(seed)
    solids = [Ellipsoid(random.standard_normal(3), random.standard_normal((3, 3))) for _ in "abc"]
    shadows = [each.transformed(np.diag([0, 1, 1])) for each in solids]
    around = mvee_ellipsoids(shadows).ellipsoid
    assert around.rank == 2
    assert all(map(around.encloses, shadows))
