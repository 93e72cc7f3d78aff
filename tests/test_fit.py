import dataclasses
import json
import pickle
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from threadpoolctl import threadpool_info, threadpool_limits

from mvee_gpu import ConvergenceWarning, Result, Status, compiled, mvee
from mvee_gpu.datasets import clusters
from tests import clouds
from tests.checker import prove

LAYOUTS = {
    "fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(np.repeat(x, 2, 0), 2, 1)[::2, ::2],
    "some columns": lambda x: np.hstack([x, x])[:, :3],
    "reversed": lambda x: x[::-1, ::-1],
    "big-endian": lambda x: x.astype(">f8"),
    "float32": lambda x: x.astype(np.float32),
    "float16": lambda x: x.astype(np.float16),
    "int16": lambda x: (100 * x).astype(np.int16),
    "uint64": lambda x: (100 * np.abs(x)).astype(np.uint64),
    "bool": lambda x: x > 0,
    "broadcast": lambda x: np.broadcast_to(x[:, :1], x.shape),
}


def bits(result):
    return result.ellipsoid, result.gap, result.support.tobytes(), result.weights.tobytes()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_dtype_and_strides_and_the_input_is_left_alone(layout):
    points = LAYOUTS[layout](clusters(100_000, 3))
    points.flags.writeable = False
    prove(points, mvee(points))


def test_lists_and_data_frames(random):
    pandas = pytest.importorskip("pandas")
    points = random.integers(0, 9, (40, 3))
    table = pandas.DataFrame(points).astype({0: "Int64", 1: float})
    assert bits(mvee(points.tolist())) == bits(mvee(table)) == bits(mvee(points))


@pytest.mark.parametrize(
    ("points", "error", "words"),
    [
        ([], ValueError, "no points"),
        (np.empty((0, 3)), ValueError, "no points"),
        (np.empty((3, 0)), ValueError, "no columns"),
        ([1.0, 2.0], ValueError, "reshape"),
        (np.zeros((2, 2, 2)), ValueError, "2-D"),
        ([[1, 2], [3]], ValueError, "equal length"),
        ([[1j, 2]], TypeError, "complex"),
        ([["1", "2"]], TypeError, "text"),
        (np.array([[1, "2"]], dtype=object), TypeError, "text"),
        (np.zeros((2, 2), "M8[s]"), TypeError, "dates"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 2), TypeError, "masked"),
        (scipy.sparse.eye(3), TypeError, "toarray"),
        ("cloud.laz", TypeError, "read_points"),
        (None, TypeError, "NoneType"),
        (np.zeros((3, 2001)), ValueError, "transpose"),
    ],
)
def test_bad_points(points, error, words):
    with pytest.raises(error, match=words):
        mvee(points)


@pytest.mark.parametrize(
    ("option", "value", "words"),
    [
        ("eps", 0, "positive"),
        ("eps", np.nan, "positive"),
        ("eps", "1e-6", "number"),
        ("backend", "gpu", "'auto', 'numpy'"),
        ("nan_policy", "drop", "'raise', 'omit'"),
        ("centered", "yes", "True or False"),
        ("max_iterations", -1, "at least"),
        ("max_iterations", 1.5, "whole"),
        ("max_seconds", np.nan, "zero or more"),
        ("progress", True, "function"),
    ],
)
def test_bad_options(option, value, words):
    with pytest.raises((ValueError, TypeError), match=f"{option}.*{words}"):
        mvee([[0.0]], **{option: value})


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(("n", "name"), [(50, "ordinary"), (900_000, "ordinary"), (9000, "plane")])
def test_non_finite_rows_are_named_or_skipped(bad, n, name):
    points, _ = clouds.make(name, n)
    points[[n // 3, n - 1], [1, 2]] = bad
    with pytest.raises(ValueError, match=f"row {n // 3} .*omit"):
        mvee(points)
    result = mvee(points, nan_policy="omit")
    prove(points, result)
    assert result.n_skipped == 2


def test_nearly_or_wholly_missing():
    points = np.full((100_000, 2), np.nan)
    with pytest.raises(ValueError, match="no points"):
        mvee(points, nan_policy="omit")
    points[[5, 50_000, 99_999]] = [[0, 0], [1, 0], [0, 1]]
    prove(points, mvee(points, nan_policy="omit"), rank=2)


@pytest.mark.parametrize("name", ["ordinary", "one_hot_with_rare_levels", "cauchy", "sphere"])
@pytest.mark.parametrize(
    ("limit", "value"), [("max_iterations", 0), ("max_iterations", 3), ("max_seconds", 1e-9)]
)
def test_an_early_stop_is_still_proved(name, limit, value):
    points, rank = clouds.make(name, 100_000)
    with pytest.warns(ConvergenceWarning, match=limit):
        result = mvee(points, **{limit: value})
    prove(points, result, eps=None, rank=rank)
    assert (result.converged, result.status) == (False, limit)
    assert result.stats.iterations <= value


@pytest.mark.parametrize("name", ["ordinary", "sphere", "survey_offsets"])
def test_an_unreachable_eps_is_reported(name):
    points, _ = clouds.make(name, 30_000)
    with pytest.warns(ConvergenceWarning, match="float64"):
        result = mvee(points, eps=1e-17)
    prove(points, result, eps=None)
    assert result.status is Status.PRECISION_LIMIT
    assert result.gap < (1e-6 if name == "survey_offsets" else 1e-10)


def test_progress_is_reported_and_can_interrupt():
    points, seen = clusters(500_000, 4), []
    result = mvee(points, progress=seen.append)
    assert seen[-1].rows_read == pytest.approx(result.stats.passes * len(points))
    assert seen[0].rows_read < seen[-1].rows_read

    def interrupt(progress):
        raise KeyboardInterrupt

    threads, blas = threading.active_count(), threadpool_info()
    with pytest.raises(KeyboardInterrupt):
        mvee(points, progress=interrupt)
    assert (threading.active_count(), threadpool_info()) == (threads, blas)


def test_the_same_bits_on_any_number_of_threads_and_side_by_side(monkeypatch):
    points = clusters(300_000, 16)
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    with threadpool_limits(1 if compiled.active() == "numpy" else 2):  # threaded BLAS rounds apart
        blas = threadpool_info()
        with ThreadPoolExecutor(3) as pool:
            results = list(pool.map(mvee, [points] * 3))
        assert threadpool_info() == blas
    for threads in "15":
        monkeypatch.setenv("MVEE_GPU_THREADS", threads)
        results.append(mvee(points))
    assert len({bits(result) for result in results}) == 1
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


@pytest.mark.parametrize(("d", "dtype"), [(3, np.float64), (25, np.float32)])
def test_about_one_pass_and_no_copy(d, dtype):
    points = np.asfortranarray(clusters(1_500_000, d).astype(dtype))
    tracemalloc.start()
    result = mvee(points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.stats.passes <= 1.3
    assert peak < min(64e6, points.nbytes / 2)


def test_the_result_is_frozen_and_brief():
    result = mvee(clusters(500, 30))
    assert len(repr(result)) < 250
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.gap = 0
    for array in (result.support, result.weights, result.ellipsoid.center, result.ellipsoid.radii):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


@pytest.mark.parametrize("name", ["ordinary", "huge", "dependent_columns", "one_repeated_point"])
def test_results_survive_json_and_pickle(name):
    points, _ = clouds.make(name, 300)
    result = mvee(points)
    json.loads(result.to_json(), parse_constant=pytest.fail)
    for copy in (Result.from_json(result.to_json()), pickle.loads(pickle.dumps(result))):
        assert bits(copy) == bits(result)
        assert copy.to_json() == result.to_json()
        prove(points, copy)


def test_importing_is_light():
    code = "import sys, mvee_gpu.cli; sys.exit(any(m in sys.modules for m in ('numpy', 'cupy')))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
