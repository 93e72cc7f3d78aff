"""Trimming clouds that are not searched whole, wherever they lie. Its limits are scaled down."""

import dask.array
import distributed
import h5py
import numpy as np
import pytest
import zarr

import mvee_gpu
from mvee_gpu import d_optimal_design, mvee_trimmed, open_points
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.sizes import SIZES
from tests import clouds
from tests.checker import prove_trimming

N = 60_000
POINTS = clusters(N, 3, seed=2)
POINTS = POINTS[np.argsort(POINTS[:, 0])]
STRAYS = np.arange(31_000, 31_300)  # all in one block
POINTS[STRAYS] = 1e4 * clouds.on_sphere(np.random.default_rng(0), 300, 3)


pytestmark = pytest.mark.usefixtures("scaled_down")


@pytest.fixture(params=["array", "blocks", "function", "hdf5", "zarr", "dask", "files"])
def place(request, tmp_path):
    """Give a function that stores points in one of the ways that `mvee` reads."""

    def stored(points):
        blocks = np.array_split(points, 7)
        match request.param:
            case "array":
                return points
            case "blocks":
                return blocks
            case "function":
                return lambda: iter(blocks)
            case "hdf5":
                file = h5py.File(tmp_path / "points.h5", "w")
                request.addfinalizer(file.close)
                return file.create_dataset("x", data=points, chunks=(1000, points.shape[1]))
            case "zarr":
                return zarr.array(points, chunks=(9000, points.shape[1]))
            case "dask":
                return dask.array.from_array(points, chunks=(9000, 2))
        for number, block in enumerate(blocks):
            np.save(tmp_path / f"{number}.npy", block)
        return open_points(sorted(tmp_path.glob("*.npy")))

    return stored


@pytest.mark.parametrize("coverage", [0.99, 0.6])
def test_every_kind_of_input(place, coverage):
    points = POINTS.copy()
    points[[7, 40_000], 1] = np.nan, np.inf
    source = place(points)
    result = mvee_trimmed(source, coverage, nan_policy="omit", seed=3)
    prove_trimming(points, result, coverage)
    assert set(STRAYS) <= set(result.outliers)
    assert result.stats.passes <= 4
    assert mvee_trimmed(source, coverage, nan_policy="omit", seed=3).ellipsoid == result.ellipsoid


def test_a_small_stream_gives_what_its_array_gives(place):
    assert (
        mvee_trimmed(place(POINTS[::9]), 0.9).ellipsoid == mvee_trimmed(POINTS[::9], 0.9).ellipsoid
    )


def test_designs_on_every_kind_of_input(place):
    model = np.vander(np.linspace(-1, 1, 20_001), 3)
    design = d_optimal_design(place(model))
    assert design.support.tolist() == [0, 10_000, 20_000]
    assert np.linalg.det(design.information) == pytest.approx(4 / 27, rel=1e-5)


def test_the_volume_is_near_that_of_a_whole_search(monkeypatch):
    sampled = mvee_trimmed(POINTS, 0.95).ellipsoid.volume
    monkeypatch.setattr(SIZES, "trim_whole_rows", N)
    assert sampled < 1.05 * mvee_trimmed(POINTS, 0.95).ellipsoid.volume


@pytest.mark.parametrize("coverage", [0.9, 0.9999])
@pytest.mark.parametrize("name", sorted(set(clouds.AWKWARD) - {"fewer_points_than_dimensions"}))
@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.slow
def test_awkward_clouds(name, coverage, in_blocks):
    points = clouds.make(name, 24_000)[0]
    tied = "repeated" in name or name in ("binary", "sphere", "one_hot_with_rare_levels")
    source = np.array_split(points, 3) if in_blocks else points
    prove_trimming(points, mvee_trimmed(source, coverage), coverage, ties=tied)


@pytest.mark.parametrize("kind", ["gaussian", "lattice", "sphere"])
def test_a_band_that_outgrows_its_room(monkeypatch, random, kind):
    monkeypatch.setattr(SIZES, "band_values", 1)
    points = random.standard_normal((200_000, 3))
    points = {"lattice": points.round(), "sphere": clouds.on_sphere(random, N, 3)}.get(kind, points)
    prove_trimming(points, mvee_trimmed(points, 0.5), 0.5, ties=kind != "gaussian")


@pytest.mark.parametrize("band_values", [9000, 30_000])
def test_a_listed_band_is_narrowed_with_no_further_pass(monkeypatch, random, band_values):
    monkeypatch.setattr(SIZES, "band_values", band_values)
    points = random.standard_normal((150_000, 3))
    result = mvee_trimmed(points, 0.99)
    prove_trimming(points, result, 0.99)
    assert result.stats.passes < 2.1


@pytest.mark.parametrize("lazy", [False, True])
def test_the_last_resort_keeps_enough(monkeypatch, lazy):
    monkeypatch.setattr(SIZES, "band_passes", 0)
    result = mvee_trimmed(dask.array.from_array(POINTS, (9000, 3)) if lazy else POINTS, 0.9)
    prove_trimming(POINTS, result, 0.9, ties=True)
    assert result.n_points < 0.95 * N


@pytest.mark.parametrize("size", [5000, N])
def test_a_missing_value_is_named(size):
    points = POINTS[:size].copy()
    points[[4321, 4999], 0] = np.nan
    with pytest.raises(ValueError, match="row 4321 "):
        mvee_trimmed(np.array_split(points, 4))


def test_mostly_missing_rows():
    points = np.where(np.arange(N)[:, None] % 50, np.nan, POINTS)
    prove_trimming(points, mvee_trimmed(points, 0.9, nan_policy="omit"), 0.9)


def test_an_iterator_serves_if_it_is_small():
    prove_trimming(POINTS[:5000], mvee_trimmed(iter(np.split(POINTS[:5000], 5)), 0.9), 0.9)
    prove_trimming(POINTS, mvee_trimmed(iter(np.split(POINTS, 5)), 0.9), 0.9)


def test_a_source_that_changes_is_an_error(random):
    with pytest.raises(ValueError, match="changed between passes"):
        mvee_trimmed(lambda: [random.standard_normal((N, 3))])


def test_files_keep_their_names_and_row_numbers(tmp_path):
    (path := tmp_path / "table.csv").write_text("id,b,a\n1,0,0\n2,,1\n3,4,0\n4,0,2\n5,1,0.5\n")
    with open_points(path) as files:
        result = mvee_gpu.mvee(files)
        assert (files.columns, result.ellipsoid.columns) == (("b", "a"), ("b", "a"))
        assert (result.support.tolist(), result.n_skipped) == ([0, 2, 3], 1)
        swapped = open_points(path, columns=["a", "b"])
        assert result.ellipsoid.contains(swapped).tolist() == [True, False, True, True, True]
        assert mvee_gpu.mvee_balls(files, 1).n_skipped == 1
    with pytest.raises(ValueError, match="closed"):
        mvee_gpu.mvee(files)
    with pytest.raises(TypeError, match="no option 'colums'"):
        open_points(path, colums="a")


def test_a_job_that_needs_memory_says_so():
    with pytest.raises(TypeError, match="exact_design needs its candidates in this machine's"):
        mvee_gpu.exact_design(np.split(POINTS, 2), 5)


@pytest.mark.slow
def test_on_a_cluster_of_two_processes(command):
    np.save("a.npy", POINTS[:25_000])
    np.save("b.npy", POINTS[25_000:])
    settings = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with distributed.LocalCluster(n_workers=2, **settings) as cluster:
        flags = "--coverage", 0.99, "--scheduler", cluster.scheduler_address, "--json"
        stored = mvee_gpu.TrimmedResult.from_json(command("fit", "a.npy", "b.npy", *flags)[1])
        with distributed.Client(cluster) as client:
            files = open_points(["a.npy", "b.npy"], scheduler=client)
            results = [
                mvee_trimmed(each, 0.99) for each in (files, dask.array.from_array(POINTS, 9000))
            ]
    for result in stored, *results:
        prove_trimming(POINTS, result, 0.99)
        assert result.stats.backend == "dask"
