"""Sources that are read a block at a time."""

import io
import tracemalloc

import h5py
import numpy as np
import pytest
import zarr

from bench import terrain
from mvee_gpu import mvee
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.sizes import SIZES
from tests import clouds
from tests.checker import prove

POINTS = clusters(60_000, 3, n_clusters=4)


@pytest.fixture
def small(monkeypatch):
    """Make test-sized clouds behave like huge ones: many blocks, and few of them kept."""
    monkeypatch.setattr(SIZES, "small_chunk_values", 300)
    monkeypatch.setattr(SIZES, "reserve_bytes", 50_000)
    monkeypatch.setattr(SIZES, "part_values", 9000)


def as_function(points, count=20):
    return lambda: iter(np.array_split(points, count))


@pytest.mark.parametrize("wrap", [as_function, lambda points: np.array_split(points, 20)])
@pytest.mark.parametrize("name", clouds.AWKWARD)
@pytest.mark.slow
def test_awkward_clouds(small, name, wrap):
    points, rank = clouds.make(name, 20_000)
    prove(points, mvee(wrap(points)), rank=rank)


def test_memmap_hdf5_and_zarr(small, tmp_path):
    np.save(tmp_path / "a.npy", POINTS)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for stored in (
            np.load(tmp_path / "a.npy", mmap_mode="r"),
            file.create_dataset("plain", data=POINTS),
            file.create_dataset("packed", data=POINTS, chunks=(700, 2), compression="gzip"),
            zarr.create_array(tmp_path / "a.zarr", data=POINTS, chunks=(700, 2)),
        ):
            result = mvee(stored)
            prove(POINTS, result)
            distance = result.ellipsoid.distance
            np.testing.assert_allclose(distance(stored), distance(POINTS), rtol=1e-12)


def test_reads_follow_the_chunks(small):
    reads = []

    class Chunked:
        shape, dtype, chunks = POINTS.shape, POINTS.dtype, (700, 3)

        def __getitem__(self, rows):
            reads.append(rows)
            return POINTS[rows]

    result = mvee(Chunked())
    assert all(rows.start % 700 == 0 and rows.stop - rows.start <= 3000 for rows in reads)
    assert 1 <= sum(rows.stop - rows.start for rows in reads) / len(POINTS) <= result.stats.passes


def test_ragged_empty_and_reused_blocks(small):
    def blocks():
        buffer = np.empty((5000, 3))
        for block in np.split(POINTS, [0, 1, 1, 7, 90, *range(4000, 60_000, 4000)]):
            buffer[: len(block)] = block
            yield buffer[: len(block)]

    prove(POINTS, mvee(blocks))
    prove(POINTS, mvee([POINTS[:0]] * 9 + [POINTS[:5], POINTS[5:]] + [POINTS[:0]]))


@pytest.mark.parametrize("wrap", [as_function, lambda points: np.array_split(points, 20)])
def test_missing_values_have_their_row_numbers(small, wrap):
    points = POINTS.copy()
    points[[31_234, 59_999], 1] = np.nan
    with pytest.raises(ValueError, match="row 31234 "):
        mvee(wrap(points))
    points[:4000] = np.inf
    prove(points, mvee(wrap(points), nan_policy="omit"))


def test_indexed_blocks_that_change_are_an_error(random):
    class Unseeded:
        def __len__(self):
            return 10

        def __getitem__(self, index):
            return random.random((100, 2))

    with pytest.raises(ValueError, match="block 0 changed between passes"):
        mvee(Unseeded())


@pytest.mark.parametrize(
    ("points", "options", "words"),
    [
        (list, {}, "no points"),
        ([POINTS[:0]] * 2, {}, "no points"),
        (lambda: 3, {}, "must return or yield"),
        (lambda: [[1.0, 2.0]], {}, "must be 2-D"),
        ([POINTS, POINTS[:, :2]], {}, "2 columns"),
        (lambda: [POINTS.astype(complex)], {}, "complex"),
        (lambda: [POINTS], {"strategy": "dot"}, "keeps a value for every point"),
    ],
)
def test_bad_sources(points, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mvee(points, **options)


def test_memory_does_not_grow_with_the_source():
    def blocks():
        return (np.random.default_rng(seed).random((200_000, 3)) for seed in range(60))

    tracemalloc.start()
    result = mvee(blocks)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.converged, result.n_points) == (True, 12_000_000)
    assert peak < 80e6


def test_the_same_bits_whatever_the_threads_do(small, monkeypatch):
    stored, fits = zarr.create_array({}, data=POINTS, chunks=(700, 3)), set()
    for threads in "134":
        monkeypatch.setenv("MVEE_GPU_THREADS", threads)
        fits.add(mvee(stored).ellipsoid)
    assert len(fits) == 1


def test_a_survey_sorted_in_tiles_is_read_little_more_than_once(monkeypatch):
    monkeypatch.setattr(terrain, "_PIECE", 20_000)
    monkeypatch.setattr(SIZES, "part_values", 60_000)
    monkeypatch.setattr(SIZES, "glance_rows", 200)
    points = np.concatenate(list(terrain.pieces(2_000_000)))
    with h5py.File(io.BytesIO(), "w") as file:
        result = mvee(file.create_dataset("tiles", data=points))
    prove(points, result)
    assert result.stats.passes < 1.4


def test_a_sample_of_one_point(small):
    points = np.vstack([np.ones((5000, 3)), POINTS])
    prove(points, mvee(np.split(points, [5000, 9000])))


def helix(turns):
    t = np.linspace(0, 1, 800_000)
    return np.split(np.column_stack([np.cos(turns * 6.3 * t), np.sin(turns * 6.3 * t), t]), 8)


@pytest.mark.parametrize("shape", ["tiles", "strips", 3, 20])
@pytest.mark.slow
def test_a_sorted_source_is_read_twice(monkeypatch, shape):
    monkeypatch.setattr(terrain, "_PIECE", 100_000)
    monkeypatch.setattr(SIZES, "reserve_bytes", 16 << 20)
    blocks = list(terrain.pieces(2_000_000, shape)) if isinstance(shape, str) else helix(shape)
    calls = []
    result = mvee(lambda: calls.append(1) or iter(blocks))
    prove(np.concatenate(blocks), result)
    assert result.stats.passes == len(calls) <= 2
