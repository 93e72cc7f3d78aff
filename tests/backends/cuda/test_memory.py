"""Device memory: what a fit takes, where it finds room, and that it gives everything back."""

import gc
from contextlib import contextmanager, nullcontext

import numpy as np
import pytest

import mvee_gpu
from mvee_gpu import mvee
from mvee_gpu.backends.cuda import gpu as gpu_module
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.sizes import SIZES
from tests.checker import prove

POINTS = clusters(12_000, 10)
BLOCKS = np.split(POINTS, 4)

JOBS = {
    "array": lambda **options: mvee(POINTS, **options),
    "paper": lambda **options: mvee(POINTS[:3000], strategy="aggressive", eps=0.5, **options),
    "staged": lambda **options: mvee(POINTS, solver="newton", **options),
    "blocks": lambda **options: mvee(BLOCKS, **options),
    "function": lambda **options: mvee(lambda: BLOCKS, **options),
    "groups": lambda **options: mvee_gpu.mvee_groups(POINTS, np.arange(12_000) % 3, **options),
    "design": lambda **options: mvee_gpu.d_optimal_design(POINTS, **options),
}


@pytest.fixture(autouse=True)
def _unjoined_blocks(monkeypatch):
    monkeypatch.setattr(SIZES, "small_chunk_values", 1)
    monkeypatch.setattr(SIZES, "reserve_bytes", 2 * POINTS.nbytes)


@pytest.fixture
def pool(gpu):
    pool = gpu.cupy.get_default_memory_pool()
    pool.free_all_blocks()
    yield pool
    pool.set_limit(size=0)


@contextmanager
def nothing_stays(pool):
    """Check that the pool ends as it began, with no help from the garbage collector."""
    before = pool.total_bytes()
    gc.disable()
    try:
        yield
        assert pool.total_bytes() == before
    finally:
        gc.enable()


@pytest.mark.parametrize("job", JOBS)
def test_an_upload_goes_back_and_the_callers_idle_blocks_stay(cupy, pool, job):
    cupy.empty(2 * POINTS.nbytes, np.uint8)
    with nothing_stays(pool):
        JOBS[job](backend="cuda")


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("job", JOBS)
def test_a_fit_that_is_cut_short_gives_all_back(gpu, pool, monkeypatch, job, failure):
    launch, launched = gpu.launch, []

    def fail_soon(*arguments, **options):
        launch(*arguments, **options)
        launched.append(pool.used_bytes())
        if len(launched) == 2:
            raise failure

    monkeypatch.setattr(gpu, "launch", fail_soon)
    with nothing_stays(pool), pytest.raises(failure) as traceback:  # which holds every frame
        JOBS[job](backend="cuda")
    assert traceback.tb
    assert min(launched) > POINTS.nbytes / 5


def test_a_bad_row_leaves_nothing_behind(pool):
    with nothing_stays(pool), pytest.raises(ValueError, match="row 5 "):
        mvee(np.insert(POINTS, 5, np.nan, axis=0), backend="cuda")


def test_what_a_callback_allocates_is_its_own(cupy, pool, monkeypatch):
    monkeypatch.setattr("mvee_gpu.strategies.progress.INTERVAL", 0)
    made = []
    mvee(POINTS, backend="cuda", solver="newton", progress=lambda _: made.append(cupy.zeros(64)))
    assert pool.used_bytes() == 512 * len(made) > 512


def test_a_cap_covers_all_that_a_fit_holds(machine, cupy, pool, monkeypatch):
    malloc, held = machine.memory.malloc, []

    def watch(size):
        held.append(machine.memory.used(0) + size)
        return malloc(size)

    monkeypatch.setattr(machine.memory, "malloc", watch)
    for cap in 3 * POINTS.nbytes, POINTS.nbytes * 3 // 4:
        pool.set_limit(size=cap)
        held.clear()
        cupy.empty(cap * 9 // 10, np.uint8)
        prove(POINTS, mvee(POINTS, backend="cuda"))
        assert max(held) <= cap


def test_no_room_at_all_is_a_clear_error(pool):
    pool.set_limit(size=1000)
    with pytest.raises(MemoryError, match="backend='numpy'"):
        mvee(POINTS, backend="cuda")


@pytest.mark.parametrize("pooled", [True, False])
def test_memory_that_lies_idle_in_the_default_pool_is_used(machine, cupy, pool, pooled):
    machine.capacity = 3 * POINTS.nbytes
    cupy.empty(machine.capacity - 1024, np.uint8)
    with nullcontext() if pooled else cupy.cuda.using_allocator(None):
        prove(POINTS, mvee(POINTS, backend="cuda"))
    assert machine.counts["bytes_up"] < 1.1 * POINTS.nbytes


@pytest.mark.parametrize("strategy", ["auto", "farthest"])
@pytest.mark.parametrize("allocator", ["default", "own pool", "none"])
@pytest.mark.parametrize("misled", [False, True])
@pytest.mark.slow
def test_a_small_device_streams_and_shrinks_its_chunks(
    machine, cupy, pool, monkeypatch, misled, allocator, strategy
):
    machine.capacity, own = POINTS.nbytes * 2 // 3, cupy.cuda.MemoryPool()
    if misled:  # as when another process takes the memory first
        monkeypatch.setattr(gpu_module.Gpu, "room", lambda self: 1 << 40)
    chosen = {"default": pool.malloc, "own pool": own.malloc, "none": None}[allocator]
    with cupy.cuda.using_allocator(chosen):
        result = mvee(POINTS, backend="cuda", strategy=strategy, eps=0.1)
    own.free_all_blocks()
    prove(POINTS, result, eps=0.1, sparse=False)
    assert machine.counts["refusals"] >= 1
    assert machine.counts["pinned_copies"] > 4


@pytest.mark.slow
def test_an_array_that_nearly_fills_the_device_is_fitted(machine, cupy, pool):
    points = clusters(60_000, 3)
    machine.capacity = points.nbytes + 200_000
    prove(points, mvee(cupy.asarray(points)))


def test_the_callers_own_allocator_stays_in_charge(cupy, pool):
    own = cupy.cuda.MemoryPool()
    with cupy.cuda.using_allocator(own.malloc):
        mvee(POINTS, backend="cuda")
    assert (own.free_bytes() >= POINTS.nbytes, own.used_bytes(), pool.total_bytes()) == (True, 0, 0)
    own.free_all_blocks()
