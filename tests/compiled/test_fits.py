"""Whole fits with every set of kernels, against the checker and against NumPy."""

import _thread
import json
import os
import signal
import subprocess
import sys
import threading
import warnings
from importlib.metadata import version

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvee_gpu
from mvee_gpu import ConvergenceWarning, Result, Status, compiled, mvee, mvee_groups
from mvee_gpu.datasets import clusters
from tests import clouds
from tests.checker import prove


@pytest.mark.parametrize("n", [60, 4000])
@pytest.mark.parametrize("name", clouds.AWKWARD)
def test_awkward_clouds_are_proved(kernels, name, n):
    points, rank = clouds.make(name, n, seed=3)
    result = mvee(points)
    prove(points, result, rank=rank if n > 100 else None)
    ran = (
        "numpy" if name == "fewer_points_than_dimensions" else kernels
    )  # a simplex needs no solver
    assert (result.stats.backend, result.stats.kernels) == ("numpy", ran)


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize(("n", "d"), [(20, 2), (900, 10), (400_000, 3), (80_000, 16), (900, 45)])
def test_the_ellipsoid_is_numpys(kernels, monkeypatch, n, d, centered):
    points = clusters(n, d, seed=d)
    result = mvee(points, eps=1e-9, centered=centered)
    prove(points, result, eps=1e-9, centered=centered)
    monkeypatch.setenv("MVEE_GPU_KERNELS", "numpy")
    ours, reference = result.ellipsoid, mvee(points, eps=1e-9, centered=centered).ellipsoid
    assert ours.log_volume == pytest.approx(reference.log_volume, abs=2e-9)
    assert_allclose(ours.radii, reference.radii, rtol=1e-4)
    assert_allclose(ours.axes[:, 0], reference.axes[:, 0], atol=1e-3)


def test_groups_of_every_rank_are_proved(kernels, random):
    parts = [
        random.standard_normal((size, rank)) @ random.standard_normal((rank, 3)) + size
        for rank in range(4)
        for size in (1, 2, 3, 4, 30, 500)
    ]
    labels = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    order = random.permutation(len(labels))
    points, labels = np.vstack(parts)[order], labels[order]
    for label, fit in mvee_groups(points, labels).items():
        rows = np.flatnonzero(labels == label)
        record = fit.to_dict() | {"support": rows.searchsorted(fit.support)}
        prove(points[rows], Result.from_dict(record), rank=min(label // 6, len(rows) - 1))


@pytest.mark.parametrize(("n", "d"), [(100, 3), (60_000, 20), (2000, 60)])
def test_the_bits_depend_on_neither_the_run_nor_the_threads(kernels, monkeypatch, n, d):
    points, fits = clusters(n, d, seed=1), []
    for threads in ("1", "2", "2", "5"):
        monkeypatch.setenv("MVEE_GPU_THREADS", threads)
        fits.append(mvee(points))
    assert len({(fit.ellipsoid, fit.gap, fit.weights.tobytes()) for fit in fits}) == 1


@pytest.mark.parametrize("n", [2000, 100_000])
@pytest.mark.parametrize("limit", ["max_seconds", "max_iterations"])
def test_a_limit_still_gives_a_proof(kernels, limit, n):
    points = clusters(n, 12, seed=2)
    with pytest.warns(ConvergenceWarning):
        result = mvee(points, **{limit: 0})
    assert result.status is Status(limit)
    prove(points, result, eps=None, sparse=False)


def slow_cloud(d):
    random = np.random.default_rng(0)
    return clouds.on_sphere(random, 20_000, d) * (1 + 1e-4 * random.random((20_000, 1)))


@pytest.mark.parametrize("d", [40, 64])
def test_progress_can_abort_a_long_solve(kernels, d):
    seen = []

    def watch(progress):
        seen.append(progress.iterations)
        if progress.iterations:
            raise LookupError

    with pytest.raises(LookupError):
        mvee(slow_cloud(d), eps=1e-12, progress=watch)
    assert seen[-1] > 0


@pytest.fixture
def ctrl_c():
    """A shell starts its background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_reaches_a_long_solve(kernels, ctrl_c):
    points, timer = slow_cloud(40), threading.Timer(0.1, _thread.interrupt_main)
    with warnings.catch_warnings(action="ignore"), pytest.raises(KeyboardInterrupt):  # noqa: PT012
        timer.start()
        mvee(points, eps=1e-12)


@pytest.mark.skipif(
    sys.platform != "linux" or "ASAN_OPTIONS" in os.environ, reason="needs a cap on address space"
)
def test_running_out_of_memory_is_a_memory_error():
    if compiled.active() == "numpy":
        pytest.skip("the kernels were not built")
    script = """
import resource, numpy as np
from mvee_gpu.compiled import kernels
z, u = np.broadcast_to(1.0, (2_000_000, 500)), np.full(2_000_000, 1e-6)
kernels.instruction_sets()
held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + 2**28, -1))
try:
    kernels.solve(z, u, 1e-6, 10**6, 100, 100, 2, print)
except MemoryError:
    print("caught")
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ran.stdout == "caught\n", ran.stderr


def test_a_set_that_is_unknown_or_absent_is_a_clear_error(monkeypatch):
    monkeypatch.setenv("MVEE_GPU_KERNELS", "sse")
    with pytest.raises(ValueError, match="must be one of numpy, portable, avx2, avx512"):
        mvee(np.eye(3))
    monkeypatch.setenv("MVEE_GPU_KERNELS", "avx512")
    monkeypatch.setattr(compiled, "available", lambda: ("numpy", "portable"))
    monkeypatch.setattr(compiled, "_runnable", list)
    with pytest.raises(RuntimeError, match="use one of numpy, portable"):
        mvee(np.eye(3))
    monkeypatch.setattr(compiled, "available", lambda: ("numpy",))
    with pytest.raises(RuntimeError, match=r"not installed.*pip install"):
        mvee(np.eye(3))


def test_the_summary_and_the_doctor_name_the_kernels(kernels, command):
    np.save("points.npy", clusters(500, 3))
    assert kernels in command("fit", "points.npy")[1]
    assert any(
        line.startswith("kernels") and kernels in line for line in command("doctor")[1].splitlines()
    )


@pytest.mark.parametrize("backend", ["numpy", "cuda"])
def test_a_result_stored_without_the_kernels_loads(backend):
    record = json.loads(mvee(np.eye(3)).to_json())
    record["stats"]["backend"] = backend
    del record["stats"]["kernels"]
    assert Result.from_dict(record).stats.kernels == backend


def test_the_package_and_its_metadata_agree_on_the_version():
    assert mvee_gpu.__version__ == version("mvee-gpu")
