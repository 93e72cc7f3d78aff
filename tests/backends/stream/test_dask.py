"""Dask arrays and files, on the local schedulers and on worker processes over loopback."""

import json
import os
import pickle
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

from mvee_gpu import Result, mvee
from mvee_gpu.backends.stream.dask import DaskWorkers
from mvee_gpu.datasets import clusters
from tests import clouds
from tests.checker import prove
from tests.io import writers

POINTS = clusters(200_000, 3, n_clusters=4)

pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "scheduler_port": 0}
    with (
        LocalCluster(**settings, dashboard_address="127.0.0.1:0", silence_logs=50) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("scheduler", ["sync", "threads"])
@pytest.mark.parametrize("chunks", [-1, (7000, 2), ((0, 1, 0, 99_999, 100_000, 0), 3)])
def test_any_chunking(scheduler, chunks):
    with dask.config.set(scheduler=scheduler):
        result = mvee(da.from_array(POINTS, chunks=chunks))
    assert result.stats.backend == "dask"
    prove(POINTS, result)


def test_unknown_row_counts():
    array, wanted = da.from_array(POINTS, chunks=(9000, 2)), POINTS[:, 0] > 3
    kept = array[da.from_array(wanted, chunks=9000)]
    result = mvee(kept)
    prove(POINTS[wanted], result)
    assert result.ellipsoid.contains(kept).compute().tolist() == [True] * wanted.sum()


@pytest.mark.parametrize("name", ["one_point_off_a_plane", "far_plane", "nanosecond_integers"])
def test_awkward_clouds(name):
    points, rank = clouds.make(name, 20_000)
    prove(points, mvee(da.from_array(points, chunks=(900, -1))), rank=rank)


def test_queries_are_lazy():
    ellipsoid, calls = mvee(POINTS[:99]).ellipsoid, []
    array = da.from_array(POINTS, chunks=(50_000, 2))
    array = array.map_blocks(lambda block: calls.append(1) or block, meta=np.empty((0, 0)))
    inside, distance = ellipsoid.contains(array), ellipsoid.distance(array)
    assert not calls
    np.testing.assert_array_equal(inside.compute(), ellipsoid.contains(POINTS))
    np.testing.assert_allclose(distance.compute(), ellipsoid.distance(POINTS))
    assert ellipsoid.contains(array[0]).compute()


def test_round_trips_and_bytes(client, monkeypatch):
    sizes, run = [], DaskWorkers.run

    def counted(*arguments):
        report = run(*arguments)
        sizes.append(len(pickle.dumps(report)))
        return report

    monkeypatch.setattr(DaskWorkers, "run", counted)
    with dask.config.set(scheduler=client):
        prove(POINTS, mvee(da.from_array(POINTS, chunks=(4000, 3))))
    assert len(sizes) <= 8
    assert max(sizes) < 100_000  # the pool's bound, against 4.8 MB of points


@pytest.mark.slow
def test_a_worker_that_dies_in_mid_fit(client, tmp_path):
    marker = tmp_path / "died"

    def fatal(block, block_id=None):
        if block_id[0] == 7 and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    array = da.from_array(POINTS, chunks=(10_000, 3)).map_blocks(fatal, meta=np.empty((0, 0)))
    with dask.config.set(scheduler=client):
        prove(POINTS, mvee(array))
    assert marker.exists()


def test_workers_read_the_files(client, command):
    names = [f"{number}.csv" for number in range(6)]
    for name, tile in zip(names, np.split(POINTS[:60_000], 6), strict=True):
        writers.csv(Path(name), tile)
    words = "fit", *names, "--json", "--scheduler", client.scheduler.address
    result = Result.from_json(command(*words)[1])
    assert result.stats.backend == "dask"
    prove(POINTS[:60_000], result)
    with open("4.csv", "a") as file:
        file.write("1,2,oops\n")
    code, _, err = command(*words)
    assert code == 2
    assert "4.csv: line 10002, column 'z'" in err


def test_workers_filter_the_rows_and_keep_the_files_apart(client, command):
    for name, rows in ("a.npy", POINTS[:5000]), ("b.npy", POINTS[5000:9000]):
        np.save(name, rows)
    middle = np.median(POINTS[:9000, 2])
    flags = "--where", f"`2` > {middle}", "--per-file", "--scheduler", client.scheduler.address
    status, out, told = command("fit", "a.npy", "b.npy", "--json", *flags)
    fits = json.loads(out)["groups"]
    assert (status, [fit["label"] for fit in fits]) == (0, ["a.npy", "b.npy"])
    assert "--where kept 4,500 of 9,000 rows" in told
    assert all((POINTS[fit["support"], 2] > middle).all() for fit in fits)
    assert fits[0]["stats"]["backend"] == "dask"
