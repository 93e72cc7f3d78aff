"""Large trimming and large groups on the CUDA back end, and what they copy."""

import numpy as np
import pytest

from mvee_gpu import (
    mvee_groups,
    mvee_trimmed,
)
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.sizes import SIZES
from tests import clouds
from tests.checker import prove_groups, prove_trimming


@pytest.mark.parametrize("where", ["device", "device blocks", "host"])
def test_trimming_leaves_most_points_on_the_device(gpu, downloads, scaled_down, where):
    points = clusters(150_000, 3)
    points[77, 1] = np.nan
    placed = {"host": points, "device": gpu.cupy.asarray(points)}
    placed["device blocks"] = [placed["device"][:50_000], placed["device"][50_000:]]
    options = {"backend": "cuda" if where == "host" else "auto", "nan_policy": "omit"}
    result = mvee_trimmed(placed[where], 0.99, **options)
    prove_trimming(points, result, 0.99)
    assert result.stats.backend == "cuda"
    assert downloads() < 0.3 * points.nbytes  # the bands are scaled up


@pytest.mark.parametrize("where", ["device", "device blocks", "host"])
def test_large_groups_are_scanned_on_the_device(gpu, scaled_down, monkeypatch, where):
    monkeypatch.setattr(SIZES, "scanned_groups_rows", 10_000)
    monkeypatch.setattr(SIZES, "large_group_rows", 1000)
    points, labels = clouds.groups_of_every_kind()
    points[77, 1] = np.nan
    placed = [each if where == "host" else gpu.cupy.asarray(each) for each in (points, labels)]
    placed = [[each[:50_000], each[50_000:]] if "blocks" in where else each for each in placed]
    fits = mvee_groups(*placed, backend="cuda" if where == "host" else "auto", nan_policy="omit")
    prove_groups(points, labels, fits)
    assert fits[0].stats.backend == "cuda"


@pytest.mark.parametrize("job", ["trimming", "groups"])
def test_a_job_uploads_once_and_waits_a_few_times(machine, gpu, monkeypatch, job):
    monkeypatch.setattr(SIZES, "trim_whole_rows", 10_000)
    monkeypatch.setattr(SIZES, "scanned_groups_rows", 10_000)
    points, labels = clusters(300_000, 3), np.arange(300_000) % 9

    def run(points, labels, **options):
        machine.counts.clear()
        if job == "trimming":
            return mvee_trimmed(points, 0.99, **options).stats
        return mvee_groups(points, labels, **options)[0].stats

    assert run(points, labels, backend="cuda").passes >= 2
    assert points.nbytes <= machine.counts["bytes_up"] < 1.2 * points.nbytes
    assert run(gpu.cupy.asarray(points), gpu.cupy.asarray(labels)).backend == "cuda"
    assert machine.counts["waits"] <= 12


@pytest.mark.parametrize(("kind", "share"), [("surfaces", 0.3), ("blocks", 0.6)])
def test_awkward_groups_stay_on_the_device(gpu, downloads, random, kind, share):
    points, labels = random.standard_normal((600_000, 3)), random.integers(0, 3, 600_000)
    if kind == "surfaces":
        points = clouds.on_sphere(random, len(points), 3) * (1 + 1e-3 * points[:, :1])
    placed = gpu.cupy.asarray(points), gpu.cupy.asarray(labels)
    placed = [gpu.cupy.split(each, 24) for each in placed] if kind == "blocks" else placed
    assert mvee_groups(*placed)[2].ellipsoid.contains(points[labels == 2]).all()
    assert downloads() < share * points.nbytes


def test_labels_may_lie_on_another_gpu(gpu, second_gpu, monkeypatch):
    monkeypatch.setattr(SIZES, "scanned_groups_rows", 10_000)
    points, labels = clusters(60_000, 3), np.arange(60_000) % 3
    with gpu.cupy.cuda.Device(1):
        elsewhere = gpu.cupy.asarray(labels)
    fits = mvee_groups(gpu.cupy.asarray(points), elsewhere)
    prove_groups(points, labels, fits)
    assert fits[0].stats.backend == "cuda"


def test_large_groups_stay_on_the_device(gpu, downloads):
    points = clusters(600_000, 3)
    placed = gpu.cupy.asarray(points), gpu.cupy.asarray(np.arange(len(points)) % 3)
    assert mvee_groups(*placed)[2].ellipsoid.contains(points[2::3]).all()
    assert downloads() < 0.1 * points.nbytes
