"""Groups, outliers, scikit-learn, design and warm starts."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from sklearn.covariance import MinCovDet
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from mvee_gpu import ConvergenceWarning, d_optimal_design, mvee, mvee_groups, mvee_trimmed
from mvee_gpu.compiled import active
from mvee_gpu.datasets import clusters
from mvee_gpu.sklearn import MinimumVolumeEllipsoid
from tests import clouds
from tests.checker import prove


def prove_rows(points, rows, result, **claims):
    """Prove a result for some rows, whose support is in the numbering of all rows."""
    assert np.isin(result.support, rows).all()
    prove(points[rows], replace(result, support=rows.searchsorted(result.support)), **claims)


@pytest.mark.skipif(active() == "numpy", reason="needs the compiled kernels")
@pytest.mark.parametrize(("d", "centered"), [(1, False), (2, True), (3, False), (7, False)])
def test_small_groups_are_solved_in_one_compiled_call(random, monkeypatch, d, centered):
    labels = random.permutation(np.repeat(np.arange(60), random.integers(d + 2, 300, 60)))
    points = (
        random.standard_normal((len(labels), d)) * 10.0 ** random.integers(-3, 3, (60, d))[labels]
    )
    monkeypatch.setattr("mvee_gpu.strategies.engines.fit_cloud", pytest.fail)
    fits = mvee_groups(points, labels, centered=centered)
    assert list(fits) == list(range(60))
    for label, result in fits.items():
        prove_rows(points, np.flatnonzero(labels == label), result, centered=centered)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 60, 5000])
def test_awkward_groups(size):
    made = {name: clouds.make(name, max(size, 60))[0][:size] for name in clouds.AWKWARD}
    made = {name: points for name, points in made.items() if points.shape[1] == 3}
    made["grid"] = np.array(list(itertools.product(range(3), repeat=3)), float)
    points = np.vstack(list(made.values()), dtype=float)
    labels = np.repeat(list(made), [len(each) for each in made.values()])
    for label, result in mvee_groups(points, labels).items():
        rows = np.flatnonzero(labels == label)
        prove_rows(points, rows, result, rank=mvee(points[rows]).ellipsoid.rank)


def test_group_labels_options_and_missing_values(random):
    points, labels = random.random((40, 2)), ["a", 1, (2, 3), None] * 10
    points[[4, *range(3, 40, 4)]] = np.nan
    with pytest.raises(ValueError, match="row 3 "):
        mvee_groups(points, labels)
    reports = []
    fits = mvee_groups(points, labels, nan_policy="omit", progress=reports.append)
    counts = {label: (fit.n_points, fit.n_skipped) for label, fit in fits.items()}
    assert (counts, reports[-1].rows_read) == ({"a": (9, 1), 1: (10, 0), (2, 3): (10, 0)}, 29)
    with pytest.warns(ConvergenceWarning, match="3 of 3 groups") as caught:
        mvee_groups(points, labels, nan_policy="omit", max_iterations=0)
    assert len(caught) == 1
    with pytest.raises(ValueError, match="one entry for each of the 40"):
        mvee_groups(points, labels[1:])
    with pytest.raises(TypeError, match="no option 'start'"):
        mvee_groups(points, labels, start=fits["a"])


def prove_trimmed(points, result, coverage, **claims):
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    assert len(finite) - len(result.outliers) >= coverage * len(finite) - 1e-9
    assert not result.ellipsoid.contains(points[result.outliers]).any()
    prove_rows(points, np.setdiff1d(finite, result.outliers), result, **claims)


@pytest.mark.parametrize("coverage", [0.98, 0.95, 0.6])
@pytest.mark.parametrize(("n", "d", "far"), [(200, 2, 30), (5000, 10, 1e3), (60_000, 3, 1e30)])
def test_a_distant_clump_is_shed(random, n, d, far, coverage):
    points = random.standard_normal((n, d))
    clump = random.permutation(n)[: n // 50]
    points[clump] = far + 0.1 * points[clump]
    result = mvee_trimmed(points, coverage=coverage)
    prove_trimmed(points, result, coverage)
    assert np.isin(clump, result.outliers).all()


@pytest.mark.parametrize("name", clouds.AWKWARD)
def test_trimming_awkward_clouds(name):
    points, _ = clouds.make(name, 2500)
    prove_trimmed(points, mvee_trimmed(points, 0.9), 0.9)


def test_outliers_off_a_plane_leave_a_flat_ellipsoid(random):
    points = random.random((1000, 3)) * [1, 1, 0]
    points[:20, 2], points[500] = 1, np.nan
    result = mvee_trimmed(points, nan_policy="omit")
    prove_trimmed(points, result, 0.95, rank=2)
    again = pickle.loads(pickle.dumps(result))
    assert (again.to_json(), again.n_skipped) == (result.to_json(), 1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_trimmed_is_no_larger_than_min_cov_det(seed):
    points = clusters(1000, 3, seed=seed, n_clusters=1 + seed)
    rival = MinCovDet(random_state=0).fit(points)
    shape = np.sort(rival.dist_)[949] * rival.covariance_
    assert mvee_trimmed(points).ellipsoid.volume <= 4 / 3 * np.pi * np.sqrt(np.linalg.det(shape))


def test_coverage_at_its_ends(random):
    points = random.random((100, 2))
    assert mvee_trimmed(points, 1).ellipsoid == mvee(points).ellipsoid
    assert mvee_trimmed(points, 1e-9).n_points == 1
    assert not mvee_trimmed(points, 0.5, centered=True).ellipsoid.center.any()
    with pytest.raises(ValueError, match="coverage"):
        mvee_trimmed(points, 95)


@parametrize_with_checks([MinimumVolumeEllipsoid()])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_the_detector_in_a_pipeline(random):
    points = random.standard_normal((500, 3))
    points[:25] += 20
    model = make_pipeline(StandardScaler(), MinimumVolumeEllipsoid(contamination=0.05)).fit(points)
    assert pickle.loads(pickle.dumps(model)).predict(points).tolist() == [-1] * 25 + [1] * 475
    assert (MinimumVolumeEllipsoid(contamination=0).fit_predict(points) == 1).all()
    points[25:, 2] = 0
    flat = MinimumVolumeEllipsoid(contamination=0.05).fit(points)
    assert flat.predict([[0, 0, 0], [0, 0, 1], [99, 0, 0]]).tolist() == [1, -1, -1]


@pytest.mark.parametrize("count", [201, 200_001])
@pytest.mark.parametrize(
    ("degree", "nodes", "determinant"),
    [(2, [-1, 0, 1], 4 / 27), (3, [-1, -(5**-0.5), 5**-0.5, 1], 0.00512)],
)
def test_polynomial_designs(degree, nodes, determinant, count):
    x = np.linspace(-1, 1, count) if count > 201 else np.union1d(np.linspace(-1, 1, count), nodes)
    design = d_optimal_design(np.vander(x, degree + 1))
    efficiency = (np.linalg.det(design.information) / determinant) ** (1 / (degree + 1))
    assert 1 - 1e-6 < design.efficiency <= efficiency * (1 + 1e-9)
    assert len(design.support) == len(nodes)
    np.testing.assert_allclose(x[design.support], nodes, atol=1e-3)
    assert design.round(12).tolist() == [12 // len(nodes)] * len(nodes)


def test_the_full_quadratic_design_and_its_rounding():
    grid = np.array(list(itertools.product([-1, 0, 1], repeat=2)))
    design = d_optimal_design([[1, a, b, a * a, a * b, b * b] for a, b in grid])
    expected = np.array([0.09619, 0.08016, 0.14579])[np.abs(grid).sum(axis=1)]
    np.testing.assert_allclose(design.weights, expected, atol=1e-5)
    for runs in (9, 10, 13, 14, 100, 10**9):
        counts = design.round(runs)
        assert counts.sum() == runs
        # Pukelsheim and Rieder's characterisation of the efficient apportionment.
        assert ((counts - 1) / design.weights).max() <= (counts / design.weights).min()
    with pytest.raises(ValueError, match="at least 9"):
        design.round(8)


def test_a_rank_deficient_model():
    with pytest.raises(ValueError, match="rank-deficient: its 3 columns have rank 2"):
        d_optimal_design([[1, x, 2 * x + 1] for x in range(9)])


@pytest.mark.parametrize("strategy", ["auto", "farthest", "aggressive"])
@pytest.mark.parametrize("d", [3, 15])
def test_a_warm_start_saves_iterations(strategy, d):
    points = clusters(21_000, d, n_clusters=1)
    first = mvee(points[:20_000], strategy=strategy)
    assert mvee(points[:20_000], strategy=strategy, start=first).stats.iterations < 5
    warm, cold = (mvee(points, strategy=strategy, start=start) for start in (first, None))
    prove(points, warm, sparse=False)
    assert warm.stats.iterations < cold.stats.iterations
    prove(points, mvee(points, eps=1e-9, start=warm), eps=1e-9)


@pytest.mark.parametrize("strategy", ["auto", "dot"])
@pytest.mark.parametrize("name", clouds.AWKWARD)
def test_a_stale_start_is_harmless(name, strategy):
    points, rank = clouds.make(name, 4000)
    for stale in (mvee(clusters(9000, 3)), mvee(points[: len(points) // 3 + 1])):
        prove(points, mvee(points, start=stale, strategy=strategy), rank=rank, sparse=False)
