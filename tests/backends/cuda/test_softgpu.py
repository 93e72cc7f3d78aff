"""The soft GPU itself: CuPy's own operations against NumPy, and planted faults."""

import numpy as np
import pytest

EXACT = {
    "sum": lambda xp, a, b: a + b,
    "product": lambda xp, a, b: a * b - a,
    "comparison": lambda xp, a, b: xp.where(a >= b, a, b),
    "maximum": lambda xp, a, b: xp.maximum(abs(a), b),
    "transpose": lambda xp, a, b: a.T.copy(),
    "strides": lambda xp, a, b: a[::-3, 1::2].copy(),
    "rows": lambda xp, a, b: a[xp.asarray([7, 0, 7, -1])],
    "reduction": lambda xp, a, b: a.max(axis=0),
    "position": lambda xp, a, b: a.argmin(axis=1),
    "widening": lambda xp, a, b: a.astype(np.float64),
    "halves": lambda xp, a, b: a.astype(np.float16).astype(np.float32),
    "truncation": lambda xp, a, b: a.astype(np.int32),
    "quotient": lambda xp, a, b: a.astype(np.float64) / (abs(b.astype(np.float64)) + 1),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
@pytest.mark.parametrize("name", EXACT)
def test_cupy_agrees_with_numpy(machine, cupy, random, name, dtype):
    a, b = random.uniform(-90, 90, (2, 150, 5)).astype(dtype)
    found = EXACT[name](cupy, cupy.asarray(a), cupy.asarray(b)).get()
    np.testing.assert_array_equal(found, EXACT[name](np, a, b), strict=True)


@pytest.fixture
def run(machine, cupy):
    """Run one block of 96 threads t on an array x, and return that."""

    def launch(body, values=None):
        x = cupy.asarray(np.zeros(96) if values is None else values)
        source = f'extern "C" __global__ void k(double* x) {{ int t = threadIdx.x; {body} }}'
        cupy.RawKernel(source, "k")((1,), (96,), (x,))
        return x.get()

    return launch


def test_rounding_and_flushing(run):
    down, up = run("x[t] = t ? __double2float_ru(x[t]) : __double2float_rd(x[t]);", [0.3] * 96)[:2]
    assert down < 0.3 < up == np.nextafter(np.float32(down), np.float32(1))
    assert not run("x[t] = 0.5f * __double2float_rn(x[t]);", [1.5e-38] * 96).any()


def test_lanes_meet_again_after_a_branch(run):
    body = """double v = t % 3 ? sqrt(x[t]) : 2.0;
        for (int mask = 16; mask; mask /= 2) v += __shfl_xor_sync(~0u, v, mask);
        x[t] = v + __popc(__ballot_sync(~0u, t % 8 == 0)) + __syncthreads_count(t < 10);"""
    assert run(body, [4.0] * 96).tolist() == [64 + 4 + 10] * 96


def test_inline_assembly_has_registers_of_its_own(run):
    body = """double v = x[t];
        for (int turn = 0; turn < v; ++turn) {
            if (t == 5) x[t] += 1;
            if (__syncthreads_or(turn == 1)) x[t] += 10;
        }"""
    assert run(body, [3.0] * 96)[4:7].tolist() == [13, 16, 13]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("x[t + 1] = 1;", "out of bounds in device memory"),
        ("*(double*)((char*)x + 4) = t;", "misaligned"),
        ("__shared__ double s[64]; s[t] = t; __syncthreads(); x[t] = s[t / 2];", "in shared"),
        ("if (t % 2) __syncwarp(); else __syncthreads();", "never come"),
        ("while (*(volatile double*)x == 0) {}", "a wait for another block"),
        ("x[t] = __sinf(t);", "lacks"),
    ],
)
def test_a_fault_is_reported(run, cupy, body, words):
    with cupy.cuda.using_allocator(None), pytest.raises(RuntimeError, match=words):
        run(body)


def test_a_missing_barrier_shows(run):
    body = "__shared__ double s[96]; s[t] = t; {} x[t] = s[95 - t];"
    assert run(body.format("__syncthreads();")).tolist() == list(range(95, -1, -1))
    assert np.isnan(run(body.format(""))).any()


def test_fresh_memory_holds_nan(machine, cupy):
    with cupy.cuda.using_allocator(None):
        assert np.isnan(cupy.empty(4).get()).all()


def test_a_missing_event_shows(machine, cupy):
    x, other = cupy.zeros(3), cupy.cuda.Stream(non_blocking=True)
    assert not x.get().any()
    with other:
        x += 1
    assert not x.get().any()
    cupy.cuda.get_current_stream().wait_event(other.record())
    assert x.get().all()


def test_each_device_has_its_own_memory(machine, cupy):
    machine.capacity = 1 << 20
    with cupy.cuda.Device(1):
        far = cupy.zeros(100_000)
    near = cupy.zeros(100_000)
    with pytest.raises(MemoryError):
        cupy.zeros(100_000)
    with pytest.raises(ValueError, match="device"):
        near + far
