"""Groups that are read where they lie."""

import csv
import io
import json
from pathlib import Path

import dask.array
import dask.dataframe
import distributed
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import zarr

from mvee_gpu import Groups, mvee, mvee_groups, open_points
from mvee_gpu.applications.groups.large import LargeGroups
from mvee_gpu.backends.chunk import LabelWindow
from mvee_gpu.backends.host.groups import sweep_groups
from mvee_gpu.backends.selection import NOTHING, unheard
from mvee_gpu.geometry.frames import Frames
from mvee_gpu.runtime.sizes import SIZES
from tests import clouds
from tests.checker import prove_groups

pytestmark = pytest.mark.usefixtures("scaled_down")


POINTS, LABELS = clouds.groups_of_every_kind()


@pytest.fixture(params=["array", "blocks", "function", "hdf5", "zarr", "dask", "mixed"])
def place(request, tmp_path, monkeypatch):
    """Give a function that stores points and labels alike, but cut differently."""
    monkeypatch.setattr(SIZES, "scanned_groups_rows", 10_000)
    monkeypatch.setattr(SIZES, "large_group_rows", 1000)

    def stored(values, size):
        blocks = np.split(values, range(size, len(values), size))
        match request.param:
            case "blocks":
                return blocks
            case "function":
                return lambda: iter(blocks)
            case "hdf5":
                file = h5py.File(tmp_path / f"{len(list(tmp_path.iterdir()))}.h5", "w")
                request.addfinalizer(file.close)
                return file.create_dataset("x", data=values, chunks=(size, *values.shape[1:]))
            case "zarr":
                return zarr.array(values, chunks=(size, *values.shape[1:]))
            case "dask":
                return dask.array.from_array(values, chunks=size)
        return blocks if request.param == "mixed" and values.ndim == 2 else values

    return lambda points, labels: (stored(points, 9000), stored(labels, 7001))


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.slow
def test_every_group_is_proved_wherever_it_lies(place, kernels, ordered):
    order = np.lexsort((POINTS[:, 0], LABELS)) if ordered else slice(None)
    prove_groups(POINTS[order], LABELS[order], mvee_groups(*place(POINTS[order], LABELS[order])))


def test_missing_coordinates(place):
    points = POINTS.copy()
    points[5::1000, 1] = points[LABELS == 15] = np.nan
    points[np.flatnonzero(LABELS == 0)[3:]] = np.inf  # so that its sample has no finite row
    prove_groups(points, LABELS, mvee_groups(*place(points, LABELS), nan_policy="omit"))
    with pytest.raises(ValueError, match="nan_policy"):
        mvee_groups(*place(points, LABELS))


@pytest.mark.parametrize("extra", [-1, 1])
def test_labels_of_another_length(place, extra):
    with pytest.raises(ValueError, match="one entry for each"):
        mvee_groups(*place(POINTS, np.resize(LABELS, len(LABELS) + extra)))


def test_text_and_missing_labels_agree_between_blocks():
    labels = np.array(["a", "b", None], dtype=object)[LABELS % 9 // 3]
    fits = mvee_groups(np.array_split(POINTS, 5), list(map(pd.Series, np.array_split(labels, 4))))
    assert list(map(str, fits)) == ["a", "b", "nan"]
    assert sum(fit.n_points for fit in fits.values()) == len(POINTS)


@pytest.mark.parametrize("shuffled", [False, True])
def test_many_trees_take_three_passes(shuffled):
    random = np.random.default_rng(0)
    labels = np.repeat(np.arange(300), 1500)
    labels = random.permutation(labels) if shuffled else labels
    points = random.standard_normal((len(labels), 3)) + labels[:, None]
    reads = []

    def blocks():
        reads.append(1)
        yield from np.array_split(points, 9)

    fits = mvee_groups(blocks, labels)
    assert fits[0].stats.passes <= 3
    assert len(reads) <= 3 + 1  # the first block is also looked at
    whole = mvee_groups(points, labels).table()
    np.testing.assert_allclose(fits.table()["volume"], whole["volume"], rtol=3e-6)


def test_a_group_in_wild_units_ends():
    random = np.random.default_rng(13)
    units = 10.0 ** random.integers(-100, 101, 5)
    points = random.dirichlet(np.full(6, 0.3), 6000)[:, :5] * units
    (fit,) = mvee_groups([points], [np.zeros(len(points), int)]).values()
    assert fit.converged
    assert fit.ellipsoid.contains(points).all()
    assert fit.stats.passes <= 8


@pytest.mark.parametrize(("count", "scanned"), [(2, True), (16, False), (64, False)])
def test_labels_that_take_turns_are_counted(monkeypatch, random, count, scanned):
    """Only a few large groups are scanned. The others are sorted, and read once."""
    monkeypatch.setattr(SIZES, "scanned_groups_rows", 10_000)
    points = random.standard_normal((1 << 16, 3))
    scans = []
    run = LargeGroups.run
    monkeypatch.setattr(LargeGroups, "run", lambda self: scans.append(1) or run(self))
    mvee_groups(points, np.arange(len(points)) % count)
    assert bool(scans) == scanned


def test_the_scans_of_groups_have_a_cap(monkeypatch):
    monkeypatch.setattr(SIZES, "group_scans", 0)
    with pytest.raises(ValueError, match="every scan finds new points"):
        mvee_groups([POINTS], [LABELS])


def test_labels_that_change_are_an_error():
    rounds = iter(range(99))
    with pytest.raises(ValueError, match="labels differ"):
        mvee_groups([POINTS], lambda: [LABELS + next(rounds)])


@pytest.mark.parametrize("keep", [3, 10**6])
@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 5, 9])
def test_the_scan_finds_each_groups_best(kernels, dimension, keep):
    random = np.random.default_rng(0)
    points, codes = random.standard_normal((5000, dimension)), random.integers(0, 4, 5000)
    points[7] = np.nan
    centers, maps = random.random((5, dimension)), random.random((5, dimension, dimension))
    scores = (np.einsum("nij,nj->ni", maps[codes], points - centers[codes]) ** 2).sum(axis=1)
    frames = Frames(np.full(5, dimension), centers, maps)
    found = sweep_groups(points, codes, LabelWindow(frames, np.full(5, NOTHING), keep, 0), unheard)
    np.testing.assert_array_equal(
        np.sort(found.rows), np.flatnonzero(scores > found.cuts[codes] * (1 + 1e-12))
    )
    np.testing.assert_allclose(found.scores, scores[found.rows], rtol=1e-9)
    np.testing.assert_array_equal(found.sizes, np.bincount(codes, minlength=5))
    np.testing.assert_array_equal(found.missing, np.arange(5) == codes[7])
    assert (len(found.rows), found.first_missing) == (min(4 * keep, 4999), 7)


TABLE = pd.DataFrame(POINTS, columns=list("xyz")).assign(
    plot=np.where(LABELS < 12, "north", "south"), tree=LABELS
)


@pytest.mark.parametrize("kind", ["pandas", "polars", "arrow", "dask", "csv", "parquet"])
def test_columns_name_the_groups(tmp_path, kind):
    if kind in ("csv", "parquet"):
        getattr(TABLE, f"to_{kind}")(tmp_path / f"a.{kind}", index=False)
    table = {
        "pandas": TABLE.copy,
        "polars": lambda: pl.from_pandas(TABLE),
        "arrow": lambda: pa.table(TABLE),
        "dask": lambda: dask.dataframe.from_pandas(TABLE, npartitions=3),
    }.get(kind, lambda: open_points(tmp_path / f"a.{kind}"))()
    fits = mvee_groups(table, by=["plot", "tree"])
    assert list(fits) == sorted(set(zip(TABLE["plot"], TABLE.tree, strict=True)))
    assert list(fits.table())[:2] == ["plot", "tree"]
    assert fits["north", 0].ellipsoid.columns == ("x", "y", "z")
    assert (
        Groups.from_json(fits.to_json()).table()["plot"].tolist() == ["north"] * 4 + ["south"] * 5
    )
    prove_groups(POINTS, LABELS, Groups({tree: fit for (_, tree), fit in fits.items()}))


def test_wrong_ways_to_name_groups():
    with pytest.raises(TypeError, match="either labels"):
        mvee_groups(TABLE, LABELS, by="tree")
    with pytest.raises(TypeError, match="data frame"):
        mvee_groups(POINTS, by="tree")
    with pytest.raises(ValueError, match="'bush'"):
        mvee_groups(TABLE, by="bush")
    with pytest.raises(TypeError, match="coverage"):
        mvee_groups([POINTS], LABELS, coverage=0.9)


def test_the_command_takes_two_columns_and_tests_each_row_in_its_own_group(command):
    TABLE.to_csv("a.csv", index=False)
    flags = "--group-by", "plot", "--group-by", "tree"
    rows = list(csv.DictReader(io.StringIO(command("fit", "a.csv", *flags)[1])))
    assert [(row["plot"], row["tree"]) for row in rows[3:5]] == [("north", "9"), ("south", "12")]
    assert command("fit", "a.csv", *flags, "--output", "g.json", "--support", "s.csv")[0] == 0
    support = pd.read_csv("s.csv", dtype=str).astype({"row": int})
    np.testing.assert_array_equal(support[list("xyz")].map(float), POINTS[support.row])
    assert json.loads(command("contains", "g.json", "a.csv", "--json")[1])["n_inside"] == len(TABLE)
    Path("b.csv").write_text("tree,plot,x,y,z\n0,north,0,0,0\n9,north,0,0,0\n1,north,0,0,0\n")
    found = json.loads(command("contains", "g.json", "b.csv", "--json")[1])
    assert found["inside"] == [True, False, False]


@pytest.mark.slow
def test_on_a_cluster_of_two_processes(command):
    TABLE[:30_000].drop(columns="plot").to_parquet("a.parquet", index=False)
    TABLE[30_000:].drop(columns="plot").to_parquet("b.parquet", index=False)
    settings = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0", "host": "127.0.0.1"}
    with distributed.LocalCluster(n_workers=2, **settings) as cluster:
        flags = "--group-by", "tree", "--scheduler", cluster.scheduler_address, "--json"
        stored = Groups.from_json(command("fit", "a.parquet", "b.parquet", *flags)[1])
        with distributed.Client(cluster):
            lazy = mvee_groups(dask.array.from_array(POINTS, 9000), dask.array.from_array(LABELS))
    for fits in stored, lazy:
        prove_groups(POINTS, LABELS, fits)
        assert fits[0].stats.backend == "dask"
        assert fits[0].ellipsoid.volume == pytest.approx(
            mvee(POINTS[LABELS == 0]).ellipsoid.volume, rel=3e-6
        )
