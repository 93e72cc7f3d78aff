"""The detector, beside `EllipticEnvelope`."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.covariance import EllipticEnvelope

from mvee_gpu import mvee
from mvee_gpu.sklearn import MinimumVolumeEllipsoid


@pytest.mark.parametrize(("d", "count"), [(1, 300), (4, 200), (4, 450), (20, 200)])
def test_too_low_a_contamination_still_flags_only_outliers(random, d, count):
    points = random.standard_normal((1000, d))
    points[:count] += 12
    model = MinimumVolumeEllipsoid(contamination=0.1).fit(points)
    flagged = np.flatnonzero(model.predict(points) == -1)
    assert (len(flagged), flagged.max() < count) == (100, True)
    assert model.dist_[:count].min() > model.dist_[count:].max()
    assert np.abs(model.location_).max() < 0.2


@pytest.mark.parametrize(("n", "d", "most"), [(1000, 30, 0.15), (200, 5, 0.15), (5000, 2, 0.115)])
def test_it_flags_about_its_share_of_fresh_data(random, n, d, most):
    model = MinimumVolumeEllipsoid().fit(random.standard_normal((n, d)))
    assert 0.07 < (model.predict(random.standard_normal((20_000, d))) == -1).mean() <= most


@pytest.mark.parametrize("contamination", [0.01, 0.4])
@pytest.mark.parametrize("centered", [False, True])
def test_the_covariance_is_consistent(random, contamination, centered):
    root = np.array([[2, 0, 0], [1, 1, 0], [0, -1, 0.5]])
    points = random.standard_normal((30_000, 3)) @ root.T
    model = MinimumVolumeEllipsoid(contamination=contamination, assume_centered=centered).fit(
        points
    )
    whitened = np.linalg.solve(root, np.linalg.solve(root, model.covariance_).T)
    np.testing.assert_allclose(whitened, np.eye(3), atol=0.04)
    assert model.location_.any() != centered


def test_it_stands_in_for_elliptic_envelope(random):
    points, fresh = random.standard_normal((2, 2000, 3)) * [1, 5, 9]
    theirs = EllipticEnvelope(support_fraction=0.7, random_state=0)
    ours = MinimumVolumeEllipsoid(**theirs.get_params()).fit(points)
    assert (ours.predict(fresh) == theirs.fit(points).predict(fresh)).mean() > 0.98
    offsets = fresh - ours.location_
    expected = np.sum(offsets @ np.linalg.inv(ours.covariance_) * offsets, axis=1)
    np.testing.assert_allclose(ours.mahalanobis(fresh), expected)
    np.testing.assert_allclose(ours.get_precision() @ ours.covariance_, np.eye(3), atol=1e-12)
    np.testing.assert_array_equal(ours.dist_, ours.mahalanobis(points))
    np.testing.assert_array_equal(ours.predict(fresh) == 1, ours.ellipsoid_.contains(fresh))
    np.testing.assert_array_equal(ours.predict(points) == 1, ours.support_)
    assert (ours.result_.converged, ours.result_.coverage) == (True, 0.9)
    assert not ours.support_[ours.result_.outliers].any()
    clone(ours).set_params(random_state=np.random.RandomState(0)).fit(points)
    with pytest.raises(ValueError, match="support_fraction"):
        ours.set_params(support_fraction=2).fit(points)


def test_no_contamination_is_the_exact_fit(random):
    points = random.standard_normal((2000, 3))
    model = MinimumVolumeEllipsoid(contamination=0).fit(points)
    assert model.ellipsoid_ == model.result_.ellipsoid == mvee(points).ellipsoid
    assert np.linalg.det(model.covariance_) == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize("shares", [[0.04], [0.3], [0.3, 0.04], [0.5, 0.5]])
def test_flags_neither_hide_outliers_nor_are_all_flagged(random, shares):
    points = np.column_stack(
        [random.normal(size=(500, 2)), random.random((500, len(shares))) < shares]
    )
    points[:12, :2] += 1000
    flagged = MinimumVolumeEllipsoid(contamination=0.05).fit_predict(points) == -1
    assert (flagged[:12].all(), flagged.sum()) == (True, 25)


@pytest.mark.parametrize(
    "points", [np.zeros((30, 2)), np.eye(5), np.eye(30)[:, :2], [[1.0], [2.0]]]
)
@pytest.mark.filterwarnings("ignore:5 rows are too few")
def test_degenerate_data(points):
    model = MinimumVolumeEllipsoid().fit(points)
    assert (model.predict(points) == 1).mean() >= 0.9
    assert np.isfinite(model.dist_).all()


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_an_old_pickle_gains_the_new_members():
    model = pickle.loads((Path(__file__).parents[1] / "released/v1/estimator.pickle").read_bytes())
    offset = np.ones(3) - model.location_
    expected = offset @ np.linalg.solve(model.covariance_, offset)
    assert model.mahalanobis([[1, 1, 1]]) == pytest.approx([expected])
    assert clone(model).get_params() == MinimumVolumeEllipsoid().get_params()


def dependent_table():
    free = np.random.default_rng(0).standard_normal((400, 3))
    return np.column_stack([free, free @ [0.7, -1.3, 0]])


@pytest.mark.parametrize("contamination", [0, 0.1])
@pytest.mark.parametrize("saved", [np.float32, lambda table: table.round(3)])
def test_rounding_keeps_rows_on_a_flat_boundary(contamination, saved):
    model = MinimumVolumeEllipsoid(contamination=contamination).fit(dependent_table())
    assert model.ellipsoid_.rank == 3
    assert (model.predict(saved(dependent_table())) == -1).mean() < contamination + 0.03


@pytest.mark.parametrize("last", [1, 0], ids=["dependent", "constant"])
def test_scores_off_a_flat_boundary_are_finite_and_ordered(last):
    model = MinimumVolumeEllipsoid().fit(dependent_table() * [1, 1, 1, last])
    rows = [[0, 0, 0, 0.1], [0, 0, 0, 1], [0, 0, 0, 1e9], [0, 0, 1e12, 1e9]]
    scores = model.decision_function(rows)
    assert (np.diff(scores, prepend=0) < 0).all()
    assert np.isfinite(scores.std())


def test_too_few_rows_get_a_warning():
    with pytest.warns(UserWarning, match="20 rows are too few for 30 columns"):
        MinimumVolumeEllipsoid().fit(np.random.default_rng(0).standard_normal((20, 30)))


@pytest.mark.parametrize("shape", [(50, 10), (200, 20)])
@pytest.mark.slow
def test_a_small_table_flags_about_its_share_of_new_rows(shape):
    random = np.random.default_rng(0)
    fresh = random.standard_normal((2000, shape[1]))
    models = (MinimumVolumeEllipsoid().fit(random.standard_normal(shape)) for _ in range(8))
    assert 0.06 < np.mean([model.predict(fresh) == -1 for model in models]) < 0.18


STORAGE = {
    "float64": lambda rows: rows,
    "float32": lambda rows: rows.astype(np.float32),
    "float16": lambda rows: rows.astype(np.float16).astype(np.float64),
    "5 decimals": lambda rows: rows.round(5),
    "7 decimals": lambda rows: rows.round(7),
}


def embeddings(seed):
    """Normalised as a network's layers are, with a constant, a dead and a nearly dead unit."""
    random = np.random.default_rng(seed)
    rows = random.standard_normal((2000, 9))
    rows[:, :6] -= rows[:, :6].mean(axis=1, keepdims=True)
    rows[:, 6:] -= rows[:, 6:].mean(axis=1, keepdims=True)
    rows[:, 7:] = rows[:, 7:] * [1e-32, 2e-9] + [1e-32, -9.6e-8]
    return np.column_stack([rows, np.full(2000, 0.1)])


@pytest.mark.parametrize("contamination", [0, 0.05])
@pytest.mark.parametrize("trained", STORAGE)
def test_rounding_on_either_side_makes_no_outlier(trained, contamination):
    model = MinimumVolumeEllipsoid(contamination=contamination).fit(STORAGE[trained](embeddings(0)))
    new = embeddings(1)
    for name, stored in STORAGE.items():
        assert (model.predict(stored(new)) == -1).mean() < contamination + 0.04, name
    new[:, 0] += 0.1
    assert (model.predict(new) == -1).all()


def test_a_column_in_tiny_units_still_counts(random):
    units = np.array([1, 1, 1e-9])
    model = MinimumVolumeEllipsoid().fit(random.standard_normal((500, 3)) * units)
    assert model.predict([[0.1, 0.2, 1e-9], [0.1, 0.2, 9.1e-9]]).tolist() == [1, -1]


def test_too_many_columns_are_refused():
    with pytest.raises(ValueError, match="limit is 2000"):
        MinimumVolumeEllipsoid().fit(np.eye(50, 2001))
