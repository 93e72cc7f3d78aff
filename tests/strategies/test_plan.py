"""Which engine runs, and why the ones before it declined."""

import pickle

import numpy as np
import pytest

from mvee_gpu import Result, compiled, mvee, mvee_batch, mvee_groups
from mvee_gpu.datasets import clusters
from mvee_gpu.strategies.fits import Fits
from tests.clouds import on_sphere

pytestmark = pytest.mark.skipif(compiled.active() == "numpy", reason="NumPy has no direct fit")

POINTS = clusters(500, 3)


@pytest.mark.parametrize(
    ("points", "options", "engine", "declined"),
    [
        (POINTS, {}, "direct", ""),
        ([POINTS], {}, "staged", ""),
        (POINTS, {"history": True}, "staged", ""),
        (POINTS, {"strategy": "farthest"}, "paper", ""),
        (POINTS, {"min_radius": 50}, "lanes", "direct: least radius"),
        (clusters(500, 5), {"min_radius": 50}, "staged", "direct: least radius"),
        (POINTS * 1e200, {}, "staged", "lanes: out of range; direct: out of range"),
        (on_sphere(np.random.default_rng(0), 3000, 16), {}, "staged", "direct: crowded"),
        (clusters(300, 50), {}, "staged", ""),
    ],
)
def test_a_result_names_its_engine(points, options, engine, declined):
    fit = mvee(points, **options)
    for each in fit, Result.from_json(fit.to_json()):
        assert (each.stats.engine, each.stats.declined) == (engine, declined)


def test_each_set_names_the_engines_that_declined_it():
    sets = np.stack([clusters(9000, 2)] * 3)
    sets[2] *= 1e200
    batch = mvee_batch(sets, sizes=[30, 9000, 30])
    for each in batch, pickle.loads(pickle.dumps(batch)):
        assert [(fit.stats.engine, fit.stats.declined) for fit in each] == [
            ("lanes", ""),
            ("direct", "lanes: too long"),
            ("staged", "lanes: out of range; direct: out of range"),
        ]


def test_a_table_gives_back_every_bit_of_any_result():
    flat = POINTS[:, :2] @ [[1, 0, 2], [0, 1, -3]] + 1000
    fits = [mvee(flat), mvee(POINTS, history=True), mvee(POINTS[:1]), mvee(flat, min_radius=1)]
    fits += mvee_groups(POINTS, np.arange(500) % 2).values()
    table = Fits.of(fits, 3)
    assert [table.result(at).to_json() for at in range(len(fits))] == [f.to_json() for f in fits]
