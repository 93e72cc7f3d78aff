"""`min_radius`, and the nearest of many groups."""

import io
import json
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mvee_gpu
from mvee_gpu import Groups, Result, mvee, mvee_batch, mvee_groups, mvee_labels
from mvee_gpu.datasets import clusters
from mvee_gpu.geometry import floors
from tests import clouds
from tests.checker import prove_floored


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize(("n", "d"), [(30, 3), (4, 6)])
def test_it_agrees_with_a_conic_solver(random, n, d, centered):
    cvxpy = pytest.importorskip("cvxpy")
    points = random.standard_normal((n, d)) * np.geomspace(2, 0.2, d) @ clouds.rotation(random, d)
    shape, shift = cvxpy.Variable((d, d), PSD=True), np.zeros(d) if centered else cvxpy.Variable(d)
    limits = [cvxpy.norm(shape @ point + shift) <= 1 for point in points]
    problem = cvxpy.Problem(
        cvxpy.Maximize(cvxpy.log_det(shape)), [*limits, shape << np.eye(d) / 1.5]
    )
    fit = mvee(points, min_radius=1.5, centered=centered)
    prove_floored(points, fit, 1.5)
    assert np.log(fit.ellipsoid.radii).sum() == pytest.approx(-problem.solve("CLARABEL"), abs=1e-5)


def test_it_is_smaller_than_the_plain_fit_with_its_radii_raised():
    box = np.array([[x, y] for x in (-1, 1) for y in (-0.1, 0.1)])
    assert_allclose(mvee(box, min_radius=0.5).ellipsoid.radii, [0.96**-0.5, 0.5], rtol=1e-6)


@given(st.integers(1, 60), st.integers(1, 9), st.floats(-3, 1.5), st.booleans(), st.integers(0, 99))
def test_any_small_cloud_is_proved(n, d, power, centered, seed):
    random = np.random.default_rng(seed)
    points = random.standard_normal((n, d)) * random.choice([0, 0.01, 0.3, 1], d)
    points = points.round(seed % 5 + 1) @ clouds.rotation(random, d)
    prove_floored(points, mvee(points, min_radius=10**power, centered=centered), 10**power)


UNITS_APART = {"mixed_units", "huge", "tiny", "timestamps", "nanosecond_integers"}
"""The checker's own decomposition cannot resolve these."""


@pytest.mark.parametrize("share", [0.02, 0.9, 3])
@pytest.mark.parametrize("name", sorted(set(clouds.AWKWARD) - UNITS_APART))
def test_awkward_clouds_are_proved(name, share):
    points, _ = clouds.make(name, 6000)
    radius = float(share * mvee(points).ellipsoid.radii[0]) or share
    prove_floored(points, mvee(points, min_radius=radius), radius)


def test_a_radius_may_bind_on_a_column_in_tiny_units(random):
    points = random.standard_normal((500, 3))
    fit = mvee(points * [1e9, 1e4, 1e-9], min_radius=5e-9)
    assert fit.converged
    assert fit.ellipsoid.radii[2] == pytest.approx(5e-9, rel=1e-5)


def test_one_point_gives_a_ball_and_a_slack_radius_the_plain_fit():
    for point in [3.0], [3.0, 4, 5e6]:
        ball = mvee([point], min_radius=2).ellipsoid
        assert_allclose([ball.center, ball.radii], [point, [2] * len(point)], rtol=1e-9)
    for points in clusters(200, 3), clusters(3000, 45):
        assert mvee(points, min_radius=1e-4).ellipsoid.log_volume == pytest.approx(
            mvee(points).ellipsoid.log_volume, abs=1e-6
        )


def test_the_cost_follows_the_rows(random, monkeypatch):
    sizes, pencil = [], floors.Pencil.of
    monkeypatch.setattr(floors.Pencil, "of", lambda s, b: sizes.append(len(s)) or pencil(s, b))
    points = random.standard_normal((25, 400)) + 50
    points[3, 7] = np.nan
    prove_floored(points, mvee(points, min_radius=9, nan_policy="omit"), 9)
    assert set(sizes) == {24}
    with pytest.raises(ValueError, match="row 3"):
        mvee(points, min_radius=9)


@pytest.mark.parametrize("d", [3, 30, 100])
def test_large_clouds_arrays_and_streams(d, kernels):
    points = clusters(300_000 // d, d, n_clusters=1)
    radius = float(np.median(mvee(points).ellipsoid.radii)) * 1.01
    for source in points, np.array_split(points, 7):
        prove_floored(points, mvee(source, min_radius=radius), radius)


@pytest.mark.parametrize("n", [9, 900])
def test_a_fit_that_is_cut_short_is_still_true(random, n):
    points = random.standard_normal((n, 12)) * np.geomspace(1, 0.01, 12)
    with pytest.warns(mvee_gpu.ConvergenceWarning):
        prove_floored(points, mvee(points, min_radius=0.9, max_iterations=1), 0.9, eps=None)


def patches(random, count=12, size=20):
    """Sets that are flat, thin and round, in turn."""
    sets = random.standard_normal((count, size, 3))
    sets[:, :, 2] *= np.resize([0, 0.05, 1], count)[:, None]
    return sets


def test_batches_groups_and_images(random, kernels):
    sets = patches(random)
    points, labels = sets.reshape(-1, 3), np.arange(240) // 20
    batch = mvee_batch(sets, min_radius=0.4)
    assert batch.contains(sets).all()
    assert batch.radii.min() >= 0.4
    for each in batch, pickle.loads(pickle.dumps(batch)):
        for own, fit in zip(sets, each, strict=True):
            prove_floored(own, fit, 0.4)
    for fits in (
        mvee_groups(points, labels, min_radius=0.4),
        mvee_groups([points], [labels], min_radius=0.4),
    ):
        for label, fit in Groups.from_json(fits.to_json()).items():
            prove_floored(sets[label], replace(fit, support=fit.support - 20 * label), 0.4)
    shapes = mvee_labels(np.eye(5, dtype=int)[None], min_radius=0.5)
    assert_allclose(shapes[1].ellipsoid.radii, [8**0.5, 0.5, 0.5], rtol=1e-6)


def test_large_groups_that_are_scanned(random):
    points, labels = random.standard_normal((30_000, 3)) * [1, 1, 0.01], np.arange(30_000) // 10_000
    fits = mvee_groups(np.split(points, 5), labels, min_radius=1)
    for label, fit in fits.items():
        prove_floored(points[labels == label], replace(fit, support=fit.support % 10_000), 1)


def test_it_is_stored_and_inner_says_what_it_can(random):
    fit = mvee(points := patches(random)[1], min_radius=0.4)
    for restored in Result.from_json(fit.to_json()), pickle.loads(pickle.dumps(fit)):
        assert restored.to_dict() == fit.to_dict()
        assert restored.min_radius == 0.4
    assert mvee(points).ellipsoid.encloses(fit.inner)
    assert "min_radius" not in mvee(points).to_dict()
    with pytest.raises(ValueError, match="without min_radius"):
        _ = mvee(points * [1, 1, 0], min_radius=0.4).inner


def test_where_it_cannot_apply_the_error_says_so():
    points = clusters(50, 2)
    for options in {"strategy": "farthest"}, {"solver": "wynn"}:
        with pytest.raises(ValueError, match="min_radius changes the problem"):
            mvee(points, min_radius=1, **options)
    with pytest.raises(TypeError, match="applies to mvee, mvee_groups"):
        mvee_gpu.mvee_trimmed(points, min_radius=1)
    with pytest.raises(ValueError, match="do not combine"):
        mvee_groups(points, [1] * 50, coverage=0.9, min_radius=1)
    for radius in -1, np.nan, np.inf:
        with pytest.raises(ValueError, match="min_radius must be"):
            mvee(points, min_radius=radius)


def classes(random, names=("a", "b", "c")):
    """Return few training rows in many columns, their labels, and new rows with theirs."""
    means, codes = 3 * random.standard_normal((3, 20)), np.arange(60) % 3
    rows, labels = means[codes] + random.standard_normal((60, 20)), np.array(names)[codes]
    return rows[:24], labels[:24], rows[24:], labels[24:]


@pytest.mark.parametrize("names", [("a", "b", "c"), (7, 5, 9)])
def test_distances_and_the_nearest_group(random, names):
    dask = pytest.importorskip("dask.array")
    train, labels, new, truth = classes(random, names)
    fits = mvee_groups(train, labels, min_radius=1)
    table = np.column_stack([fit.ellipsoid.distance(new) for fit in fits.values()])
    for form in np.asarray, lambda x: np.split(x, 3), lambda x: dask.from_array(x, (10, 20)):
        assert_array_equal(np.asarray(fits.distances(form(new))), table)
        assert_array_equal(np.asarray(fits.nearest(form(new))), truth)
    assert fits.nearest(new[0]) == truth[0]
    assert fits.distances(new.reshape(6, 6, 20)).shape == (6, 6, 3)
    assert fits.nearest(new[:0]).shape == (0,)
    new[1, 1] = np.nan
    assert fits.nearest(new)[:3].tolist() == [truth[0], None, truth[2]]


def test_flat_groups_name_min_radius(random):
    train, labels, new, _ = classes(random)
    fits = mvee_groups(train, labels)
    for query in fits.distances, fits.nearest:
        with pytest.warns(UserWarning, match="36 rows are infinitely far.*min_radius"):
            query(new)
    with warnings.catch_warnings(action="error"):
        assert_array_equal(fits.nearest(train), labels)


def test_the_command(command, random):
    train, labels, new, truth = classes(random)
    pd.DataFrame(train).add_prefix("e").assign(kind=labels).to_csv("train.csv", index=False)
    pd.DataFrame(new).add_prefix("e").to_csv("new.csv", index=False)
    fit, nearest = (
        ["fit", "train.csv", "--group-by", "kind", "-o", "g.json"],
        ["contains", "g.json", "new.csv", "--nearest"],
    )
    assert "--min-radius" in command(*fit)[1]
    assert "--min-radius" in command(*nearest)[2]
    assert "--min-radius" not in command(*fit, "--min-radius", 1)[1]
    found = pd.read_csv(io.StringIO(command(*nearest)[1]))
    assert_array_equal(found.kind, truth)
    assert_allclose(
        found.distance, mvee_groups(train, labels, min_radius=1).distances(new).min(axis=1)
    )
    assert json.loads(command(*nearest, "--json")[1])["label"] == truth.tolist()
    assert "no radius is below 2" in command("fit", "new.csv", "--min-radius", 2)[1]
    assert "do not combine" in command("fit", "new.csv", "--min-radius", 2, "--pieces", 2)[2]
