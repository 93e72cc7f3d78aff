"""Living in other people's programs: forks, and their limits on BLAS."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mvee_gpu import Ellipsoid, ellipsoid, mvee
from mvee_gpu.datasets import clusters

FORKS = """
import os, signal, threading, warnings
from mvee_gpu import mvee
from mvee_gpu.datasets import clusters
warnings.simplefilter("ignore", DeprecationWarning)
clouds, stop = [clusters(8, 2), clusters(30, 5)], threading.Event()

def fit():
    return all(mvee(points, solver="newton").converged for points in clouds)

def keep_fitting():
    while not stop.is_set():
        fit()

fit()
threads = [threading.Thread(target=keep_fitting) for _ in range(2)]
[thread.start() for thread in threads]
codes = set()
for _ in range(40):
    if not (child := os.fork()):
        signal.alarm(10)
        os._exit(not fit())
    codes.add(os.waitpid(child, 0)[1])
stop.set()
[thread.join() for thread in threads]
print(codes)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_during_a_fit_can_fit():
    ran = subprocess.run([sys.executable, "-c", FORKS], capture_output=True, text=True, timeout=300)
    assert ran.stdout == "{0}\n", ran.stderr


def limits():
    """Leave out a BLAS that was built without threads, such as the one that cvxpy loads."""
    return {
        each["num_threads"]
        for each in threadpool_info()
        if each["user_api"] == "blas" and each.get("threading_layer") != "disabled"
    }


@pytest.fixture
def two_threads():
    """Set BLAS to two threads from a thread that then ends, and so keeps no control over it."""
    before = max(limits())

    def set_to(count):
        thread = threading.Thread(target=threadpool_limits, args=(count, "blas"))
        thread.start()
        thread.join()

    set_to(2)
    yield
    set_to(before)


class PausedFit(threading.Thread):
    """A fit on another thread that waits, once begun, until it is told to finish."""

    def __init__(self, d):
        super().__init__()
        self.points, self.begun, self.go = clusters(3000, d), threading.Event(), threading.Event()

    def run(self):
        mvee(self.points, solver="newton", progress=self.pause)

    def pause(self, progress):
        if progress.rows_read:
            self.begun.set()
            self.go.wait()

    def begin(self):
        self.start()
        self.begun.wait()

    def finish(self):
        self.go.set()
        self.join()


@pytest.mark.parametrize(("d", "during"), [(3, 2), (6, 1)])
def test_blas_is_held_only_in_many_dimensions(two_threads, d, during):
    fit = PausedFit(d)
    fit.begin()
    seen = limits()
    fit.finish()
    assert (seen, limits()) == ({during}, {2})


@pytest.mark.parametrize("theirs", [1, 3])
def test_a_limit_that_begins_before_a_fit_and_ends_during_it(two_threads, theirs):
    fit = PausedFit(6)
    with threadpool_limits(theirs):
        fit.begin()
    fit.finish()
    assert limits() == {2}


@pytest.mark.parametrize("theirs", [1, 3])
def test_a_limit_that_begins_during_a_fit_and_outlasts_it(two_threads, theirs):
    fit = PausedFit(6)
    fit.begin()
    with threadpool_limits(theirs):
        fit.finish()
        assert limits() == {theirs}
    for _ in range(1000):
        if limits() == {2}:
            break
        time.sleep(0.01)
    assert limits() == {2}


def test_a_thread_that_finds_one_ellipsoids_axes_holds_up_no_other(monkeypatch):
    """Python 3.11's own cached property would, and would hang a child that was forked meanwhile."""
    meeting, find = threading.Barrier(2), ellipsoid.principal_axes

    def met(frame):
        meeting.wait(10)
        return find(frame)

    monkeypatch.setattr(ellipsoid, "principal_axes", met)
    with ThreadPoolExecutor(2) as pool:
        radii = pool.map(lambda scale: Ellipsoid([0], [[scale]]).radii[0], [1, 2])
        assert list(radii) == [1, 0.5]
