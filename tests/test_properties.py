import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from mvee_gpu import mvee
from tests.checker import prove
from tests.clouds import rotation

seeds = st.integers(0, 2**32)
sizes = st.sampled_from([8, 50, 700, 6000])
dimensions = st.integers(1, 6)


def log_radii(result):
    return np.log(result.ellipsoid.radii[: result.ellipsoid.rank]).sum()


@given(seeds, sizes, dimensions)
def test_affine_equivariance(seed, n, d):
    random = np.random.default_rng(seed)
    points = random.standard_t(3, (n, d))
    stretch = rotation(random, d) * 10 ** random.uniform(-2, 2, d) @ rotation(random, d)
    shift = 100 * random.standard_normal(d)
    plain, moved = mvee(points), mvee(points @ stretch + shift)
    prove(points @ stretch + shift, moved)
    expected = log_radii(plain) + np.linalg.slogdet(stretch).logabsdet
    assert log_radii(moved) == pytest.approx(expected, abs=2e-6)
    assert moved.ellipsoid.distance(plain.ellipsoid.center @ stretch + shift) < 3e-3


@given(seeds, sizes, dimensions)
def test_row_order_and_duplicates_change_nothing(seed, n, d):
    random = np.random.default_rng(seed)
    points = random.random((n, d))
    shuffled = random.permutation(np.repeat(points, random.integers(1, 5, n), axis=0))
    result = mvee(shuffled)
    prove(shuffled, result)
    assert log_radii(result) == pytest.approx(log_radii(mvee(points)), abs=2e-6)


@given(seeds, sizes, dimensions)
def test_the_support_is_a_core_set(seed, n, d):
    points = np.random.default_rng(seed).standard_normal((n, d))
    result = mvee(points)
    core = mvee(points[result.support], eps=1e-11)
    grown = log_radii(core) + d * np.log(core.ellipsoid.distance(points).max())
    assert grown <= log_radii(result) + 1e-6


@given(
    arrays(np.int8, array_shapes(min_dims=2, max_dims=2, max_side=12), elements=st.integers(-2, 2)),
    st.booleans(),
)
def test_small_grids_full_of_ties(points, centered):
    rank = np.linalg.matrix_rank(points if centered else points - points[0])
    prove(points, mvee(points, centered=centered), centered=centered, rank=rank)
