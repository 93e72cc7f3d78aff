"""Arrays as people hold them are read where they lie."""

import numpy as np
import pytest

from mvee_gpu import mvee, mvee_batch, mvee_groups, mvee_trimmed
from mvee_gpu.backends.cuda.selftest import disagreements, exact_case
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.sizes import SIZES
from tests.applications.test_batch import prove_batch
from tests.checker import prove, prove_groups, prove_trimming

VIEWS = {
    "column-major": lambda library, x: library.asarray(np.asfortranarray(x)),
    "some columns": lambda library, x: library.asarray(np.pad(x, ((0, 0), (1, 2))))[:, 1:-2],
    "backwards": lambda library, x: library.asarray(x[::-1, ::-1].copy())[::-1, ::-1],
}


@pytest.mark.parametrize(
    ("view", "d", "dtype"),
    [
        ("column-major", 3, "f4"),
        ("column-major", 10, "f8"),
        ("backwards", 2, "f2"),
        pytest.param("some columns", 25, "f4", marks=pytest.mark.slow),
        pytest.param("column-major", 33, "f2", marks=pytest.mark.slow),
        pytest.param("column-major", 70, "f4", marks=pytest.mark.slow),
    ],
)
def test_every_kernel_follows_the_strides(gpu, view, d, dtype):
    points, frame = exact_case(2100 if d < 5 else 600, d, np.dtype(dtype), missing=True)
    assert disagreements(gpu, points, frame, VIEWS[view](gpu.cupy, points)) == []


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "?"])
def test_every_type_is_read_over_its_whole_range(cupy, random, dtype):
    bits = random.integers(0, 256, (300, 16), np.uint8)
    points = bits[:, :2] > 127 if dtype == "?" else bits.view(dtype)[:, :2].copy()
    points = points[np.isfinite(points).all(axis=1)]
    ellipsoid = mvee(points).ellipsoid
    found = ellipsoid.distance(cupy.asarray(points)).get()
    np.testing.assert_allclose(found, ellipsoid.distance(points), rtol=1e-12)


@pytest.mark.parametrize("kind", ["column-major", "int32", "bfloat16"])
def test_no_job_copies_the_array(cupy, machine, screening, scaled_down, monkeypatch, kind):
    monkeypatch.setattr(SIZES, "scanned_groups_rows", 10_000)
    dtype = {"int32": np.int32, "bfloat16": pytest.importorskip("ml_dtypes").bfloat16}
    stored = (1000 * clusters(100_000, 3)).astype(dtype.get(kind, np.float32))
    points, labels = stored.astype(np.float32), np.arange(len(stored)) % 3
    other = cupy.asarray(np.asfortranarray(stored) if kind == "column-major" else stored)
    costs = []
    for placed in cupy.asarray(points), other:
        mvee(placed[:5000])
        machine.counts.clear()
        prove(points, fit := mvee(placed))
        assert fit.ellipsoid.contains(placed).get().all()
        prove_trimming(points, mvee_trimmed(placed, 0.99), 0.99)
        prove_groups(points, labels, mvee_groups(placed, labels))
        costs.append((machine.counts["launches"], machine.counts["work"]))
    assert costs[1][0] == costs[0][0]
    assert costs[1][1] < 1.2 * costs[0][1]


def test_a_batch_with_its_coordinates_first_is_not_copied(cupy, machine, random):
    points = random.standard_normal((6, 3, 4000))
    placed = cupy.asarray(points).transpose(0, 2, 1)
    machine.capacity = machine.memory.used(0) + points.nbytes // 2
    batch = mvee_batch(placed)
    assert batch.contains(placed).get().all()
    prove_batch(points.transpose(0, 2, 1), batch)
