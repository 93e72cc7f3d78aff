"""The inequalities on which the certificate rests."""

from fractions import Fraction

import numpy as np
import pytest

from mvee_gpu.backends.host.chunk import HostChunk
from mvee_gpu.backends.selection import Window, unheard
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.precise import UNIT, precise_share
from mvee_gpu.geometry.reach import reach
from tests import clouds


@pytest.mark.parametrize("name", ["thin_slab_in_10d", "survey_offsets", "mixed_units", "tiny"])
def test_both_products_are_within_their_stated_errors(name):
    points, _ = clouds.make(name, 30)
    frame = Frame.spanning(points, centered=False)
    frame = frame.scaled(frame.distances(points).max())
    rational = np.vectorize(Fraction, otypes=[object])
    truth = (rational(points) - rational(frame.center)) @ rational(frame.transform).T
    for error, bound in [
        (np.inf, frame.noise),
        (0, frame.noise * precise_share(points.shape[1]) + 2 * UNIT),
    ]:
        off = (rational(frame.coordinates(points, error)) - truth).astype(float)
        assert np.linalg.norm(off, axis=1).max() <= bound


@pytest.mark.parametrize("seed", range(5))
def test_reach_is_an_upper_bound_and_a_sharp_one(seed):
    random = np.random.default_rng(seed)
    old, new = (Frame.spanning(random.standard_normal((6, 2)), centered=False) for _ in range(2))
    surface = old.center + 0.7 * clouds.on_sphere(random, 20_000, 2) @ old.basis.T
    farthest = new.distances(surface).max()
    assert farthest <= reach(old, np.array([0.7]), new)[0] <= 1.02 * farthest


@pytest.mark.parametrize("name", ["ordinary", "few_points_repeated", "sorted_rows"])
def test_every_row_is_a_candidate_or_under_a_bound(name):
    points, _ = clouds.make(name, 300_000)
    cloud, frame = HostChunk(points, reserving=False), Frame.spanning(points[::99], centered=False)
    scan = cloud.select(frame, Window(100), cloud.all_blocks, unheard)
    scores = frame.distances(points) ** 2
    others = np.setdiff1d(np.arange(len(points)), scan.candidates.ids)
    assert len(scan.candidates) <= 100 + cloud.block_count
    assert scores[scan.candidates.ids].max() == pytest.approx(scores.max())
    assert (scores[others] <= scan.bounds[others // cloud.block_rows] * (1 + 3 * frame.noise)).all()
