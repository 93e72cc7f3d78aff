"""Clouds that are flat but for their last digits, and what a flat result describes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mvee_gpu import ConvergenceWarning, Ellipsoid, mvee
from mvee_gpu.runtime.sizes import SIZES
from tests import clouds
from tests.checker import prove


def plane(random, n=500):
    return random.standard_normal((n, 2)) @ random.standard_normal((2, 3))


def as_text(points, digits):
    return np.char.mod(f"%.{digits}g", points).astype(float)


@pytest.mark.parametrize("units", [1, [1e-7, 1, 1e6]])
@pytest.mark.parametrize("offset", [[10, 20, 30], [5e5, 5e6, 100]])
@pytest.mark.parametrize("digits", [11, 12, 13, 14])
def test_a_plane_saved_as_text_converges(kernels, random, digits, offset, units):
    points = as_text(30 * plane(random) + offset, digits) * units
    result = mvee(points)
    prove(points, result, thickness=1e-6 * result.ellipsoid.radii[0])
    assert result.ellipsoid.rank == 2 or offset[0] > 10 or digits == 11


@pytest.mark.parametrize("n", [4, 500, 100_000])
def test_a_plane_centred_on_its_mean_is_flat(kernels, random, n):
    points = plane(random, n) + 1e3
    points -= points.mean(axis=0)
    result = mvee(points)
    prove(points, result, rank=2)
    assert not result.ellipsoid.contains(
        result.ellipsoid.center + 1e-9 * result.ellipsoid.axes[:, 2]
    )


def test_only_the_unprovable_direction_is_given_up(random):
    points = (random.random((2000, 4)) * [1, 1, 1e-6, 1e-12]) @ clouds.rotation(random, 4)
    prove(points, mvee(points), rank=3)


def test_a_small_eps_flattens_no_slab(random):
    points = clouds.slab(random, 2000, 3, 1e-7)
    with pytest.warns(ConvergenceWarning, match="float64"):
        prove(points, mvee(points, eps=1e-13), eps=None, rank=3)


def test_streams_are_flattened_even_if_they_cannot_be_read_again(monkeypatch, random):
    monkeypatch.setattr(SIZES, "small_chunk_values", 300)
    monkeypatch.setattr(SIZES, "reserve_bytes", 50_000)
    corners = 9 * np.array([[x, y, z] for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)])
    points = np.vstack([corners, random.random((30_000, 3))]) * [1, 1, 1e-13]
    points = points @ clouds.rotation(random, 3)
    blocks = np.array_split(points, 20)
    prove(points, mvee(lambda: iter(blocks)), rank=2)
    prove(points, mvee(iter(blocks)), rank=2)


@pytest.mark.parametrize("eps", [1e-6, 1e-11])
@pytest.mark.parametrize(
    "make",
    [
        lambda random: np.array([[1e8, 1], [1e8 + 1, 3]]),
        lambda random: plane(random) + [5e5, 5e6, 100],
        lambda random: (plane(random) + 100) * [1e-4, 1, 1e4],
        lambda random: as_text(plane(random) + 20, 13),
    ],
)
@pytest.mark.filterwarnings("ignore::mvee_gpu.ConvergenceWarning")
def test_a_flat_transform_describes_the_radii_and_axes(kernels, random, make, eps):
    ellipsoid = mvee(make(random), eps=eps).ellipsoid
    rank, rebuilt = ellipsoid.rank, Ellipsoid(ellipsoid.center, ellipsoid.transform)
    assert rank < ellipsoid.dimension
    assert_allclose(rebuilt.radii, ellipsoid.radii, rtol=1e-7)
    images = ellipsoid.transform @ ellipsoid.axes
    assert_allclose(np.linalg.norm(images[:, :rank], axis=0) * ellipsoid.radii[:rank], 1, rtol=1e-7)
    assert np.abs(images[:, rank:]).max() < 1e-9 * np.abs(images).max()
