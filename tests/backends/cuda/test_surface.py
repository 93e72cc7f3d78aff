"""Every public function, constructor and method takes CuPy arrays wherever it takes NumPy's."""

import inspect

import numpy as np
import pytest
from matplotlib.figure import Figure

import mvee_gpu
from mvee_gpu import Ellipsoid
from mvee_gpu.sklearn import MinimumVolumeEllipsoid as Detector
from tests.public import DOCUMENTED

POINTS = mvee_gpu.datasets.clusters(300, 2)
SETS = POINTS.reshape(10, 30, 2)
MODEL = np.vander(np.linspace(-1, 1, 9), 3)
IMAGE = np.pad(np.ones((4, 5, 6), np.int32), 3)
SIGNS = np.where(np.arange(300) % 7, 1, -1)
SHAPE = mvee_gpu.mvee(POINTS).ellipsoid
DETECTOR = Detector().fit(POINTS)


def volumes(groups):
    return groups.table()["volume"]


def drawn(on):
    axes = mvee_gpu.plot(mvee_gpu.mvee(POINTS), on(POINTS), Figure().add_subplot())
    return axes.lines[0].get_xydata()


# Each takes a function that puts an array where it is to be, and returns numbers.
CALLS = {
    "mvee": lambda on: mvee_gpu.mvee(on(POINTS), eps=on(1e-8)).ellipsoid.radii,
    "mvee_trimmed": lambda on: mvee_gpu.mvee_trimmed(on(POINTS), on(0.9)).outliers,
    "mvee_groups": lambda on: volumes(mvee_gpu.mvee_groups(on(POINTS), on(SIGNS))),
    "mvee_batch": lambda on: mvee_gpu.mvee_batch(on(SETS), sizes=on(SIGNS[:10] + 20)).radii,
    "Batch.contains": lambda on: mvee_gpu.mvee_batch(SETS[:, :9]).contains(on(SETS)),
    "Batch.signed_distance": lambda on: mvee_gpu.mvee_batch(SETS[:, :9]).signed_distance(
        on(SETS + 1)
    ),
    "Ellipsoid.calibrated": lambda on: SHAPE.calibrated(on(POINTS), 0.5).radii,
    "Groups.calibrated": lambda on: (
        mvee_gpu.mvee_groups(POINTS, SIGNS).calibrated(on(POINTS), on(SIGNS), 0.5)[1].radii
    ),
    "separation": lambda on: (
        mvee_gpu.separation(SHAPE, SHAPE, pose=on(np.eye(3)[None] + 40 * np.eye(3, k=2))).normal
    ),
    "Batch.distance": lambda on: mvee_gpu.mvee_batch(SETS[:, :9]).distance(on(SETS)),
    "min_radius": lambda on: (
        mvee_gpu.mvee(on(POINTS * [1, 1e-3]), min_radius=on(1)).ellipsoid.radii
    ),
    "min_radius of sets": lambda on: mvee_gpu.mvee_batch(on(SETS), min_radius=on(4)).volume,
    **{
        f"{kind}.{query}": lambda on, query=query: getattr(
            mvee_gpu.mvee_groups(POINTS, SIGNS), query
        )(on(POINTS))
        for kind in ("Groups", "Cover")
        for query in ("distances", "nearest")
    },
    "mvee_cover": lambda on: volumes(
        mvee_gpu.mvee_cover(on(POINTS), on(2), faces=on(np.arange(300).reshape(-1, 3)))
    ),
    "Cover.sample": lambda on: mvee_gpu.mvee_cover(POINTS[:99], 2).sample(on(5), seed=0),
    "Cover.contains": lambda on: mvee_gpu.mvee_cover(POINTS[:99], 2).contains(on(POINTS)),
    "Ellipsoid.from_covariance": lambda on: (
        Ellipsoid.from_covariance(on(SHAPE.center), on(SHAPE.matrix), probability=on(0.5)).radii
    ),
    "mvee_labels": lambda on: volumes(
        mvee_gpu.mvee_labels(on(IMAGE), spacing=on([1, 2, 3]), background=on(0))
    ),
    "mvee_balls": lambda on: mvee_gpu.mvee_balls(on(POINTS), on(SIGNS + 2)).ellipsoid.radii,
    "d_optimal_design": lambda on: mvee_gpu.d_optimal_design(on(MODEL)).support,
    "exact_design": lambda on: mvee_gpu.exact_design(on(MODEL), on(6)).counts,
    "Design.round": lambda on: mvee_gpu.d_optimal_design(MODEL).round(on(6)),
    "inscribed_ellipsoid": lambda on: (
        mvee_gpu.inscribed_ellipsoid(on(POINTS - SHAPE.center), on(SIGNS + 2)).ellipsoid.radii
    ),
    "plot": drawn,
    "datasets.clusters": lambda on: mvee_gpu.datasets.clusters(on(4), on(2)),
    "Ellipsoid": lambda on: Ellipsoid([on(1.0), on(2.0)], on(SHAPE.transform)).radii,
    "Ellipsoid.from_axes": lambda on: (
        Ellipsoid.from_axes(*map(on, ([0, 0], [1, 2], np.eye(2)))).axes
    ),
    "Ellipsoid.from_matrix": lambda on: Ellipsoid.from_matrix(on([0, 0]), on(SHAPE.matrix)).radii,
    "Ellipsoid.transformed": lambda on: SHAPE.transformed(on([[1, 2]]), on([3])).center,
    "Ellipsoid.scaled": lambda on: SHAPE.scaled(on(2.0)).radii,
    "Ellipsoid.sample": lambda on: SHAPE.sample(on(3), seed=0),
    "sklearn.MinimumVolumeEllipsoid": lambda on: Detector(contamination=on(0.2)).fit(POINTS).dist_,
    "sklearn.MinimumVolumeEllipsoid.fit": lambda on: Detector().fit_predict(on(POINTS)),
    "sklearn.MinimumVolumeEllipsoid.score": lambda on: DETECTOR.score(
        on(POINTS), on(SIGNS), on(SIGNS + 2)
    ),
}
QUERIES = ("contains", "distance", "closest_point", "signed_distance")
for query in QUERIES:
    CALLS[f"Ellipsoid.{query}"] = lambda on, name=query: getattr(SHAPE, name)(on(1.1 * POINTS))
for query in "predict", "decision_function", "score_samples", "mahalanobis":
    CALLS[f"sklearn.MinimumVolumeEllipsoid.{query}"] = lambda on, name=query: getattr(
        DETECTOR, name
    )(on(POINTS))

NO_ARRAYS = {"self", "record", "text", "other", "ellipsoids", "options", "enclosing"}
"""Parameters that take the package's own values."""


def test_the_calls_cover_the_public_surface():
    for name, value in DOCUMENTED.items():
        is_record = inspect.isclass(value) and name not in CALLS and name != "Ellipsoid"
        takes_arrays = not is_record and set(inspect.signature(value).parameters) - NO_ARRAYS
        assert name in CALLS or not takes_arrays or name.endswith("_points"), name


@pytest.mark.parametrize("name", CALLS)
def test_cupy_gives_what_numpy_gives(cupy, name):
    found, expected = (CALLS[name](library.asarray) for library in (cupy, np))
    np.testing.assert_allclose(cupy.asnumpy(found), expected, rtol=1e-5)


def test_rows_on_a_device(cupy):
    rows = list(cupy.asarray(POINTS[:20]))
    for points in rows, iter(rows):
        assert mvee_gpu.mvee(points).ellipsoid == mvee_gpu.mvee(POINTS[:20]).ellipsoid


@pytest.fixture
def lazy(cupy, dask):
    with dask.config.set(scheduler="sync"):
        yield lambda array, chunks: dask.array.from_array(
            cupy.asarray(array), chunks, asarray=False
        )


def test_dask_arrays_with_cupy_chunks(lazy):
    found = mvee_gpu.mvee_labels(lazy(IMAGE, 5))
    assert found[1].ellipsoid == mvee_gpu.mvee_labels(IMAGE)[1].ellipsoid
    np.testing.assert_array_equal(drawn(lambda points: lazy(points, 100)), POINTS)
    by_sign = mvee_gpu.mvee_groups(POINTS, lazy(SIGNS, 100))
    np.testing.assert_array_equal(volumes(by_sign), CALLS["mvee_groups"](np.asarray))


@pytest.mark.parametrize("query", QUERIES)
def test_lazy_answers_declare_their_type(cupy, lazy, query):
    answer = getattr(SHAPE, query)(lazy(POINTS, (100, 2)))
    computed = answer.compute()
    assert type(answer._meta) is type(computed) is cupy.ndarray
    np.testing.assert_allclose(computed.get(), getattr(SHAPE, query)(POINTS), rtol=1e-12)
