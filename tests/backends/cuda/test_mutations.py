"""The tests notice broken kernels and bad launches."""

import ctypes
import re
from contextlib import suppress

import numpy as np
import pytest

from mvee_gpu.backends.cuda import gpu as gpu_module
from mvee_gpu.backends.cuda import sources
from mvee_gpu.backends.cuda.selftest import CHECKS, disagreements, exact_case, keeps_subnormals
from mvee_gpu.runtime.sizes import SIZES


def test_bad_launches_are_refused(machine, gpu):
    marks, rows = gpu.cupy.zeros(4, np.uint8), gpu.cupy.asarray(np.array([0, 4, 1]))
    for arguments, words in [
        ((marks, rows), "takes 3 arguments"),
        ((marks, rows, 1), "argument 2"),
        ((marks, rows, np.int32(1)), "int32, not int64"),
        ((rows, rows, np.int64(1)), "int64, not uint8"),
        ((np.zeros(4, np.uint8), rows, np.int64(1)), "argument 0"),
        ((marks, rows[::2], np.int64(2)), "not contiguous"),
    ]:
        with pytest.raises(AssertionError, match=words):
            gpu.launch("set_marks", 1, *arguments)
    for view, access in (rows, "st.global"), (rows[:1], "ld.global"):
        gpu.launch("set_marks", 1, marks, view, np.int64(2))
        with pytest.raises(RuntimeError, match=f"out of bounds.*{access}"):
            gpu.cupy.cuda.get_current_stream().synchronize()


def barriers():
    files = "common.cuh", "rows.cuh", "mapper.cuh", "select.cuh", "scan.cu", "groups.cu"
    for file in *files, "compact.cu":
        text = sources.read_source(file)
        for index, found in enumerate(re.finditer(r"__syncthreads\(\);", text)):
            tiled = file == "mapper.cuh" and found.start() > text.index("struct Mapper<P, 0,")
            yield (
                file,
                "__syncthreads();",
                ";",
                index,
                33 if tiled else 6 if file == "rows.cuh" else 3,
            )


RACY_SWAP = "table[slot]; if (held == expected) table[slot] = row + 1;"
MUTATIONS = [
    *barriers(),
    ("gradient.cu", "__syncthreads_or(any)", "any", 0, 6),
    ("scan.cu", "__syncthreads_or(full)", "full", 0, 3),
    ("common.cuh", "__syncthreads_or(last)", "last", 0, 3),
    ("common.cuh", "if (last) *arrived = 0;", "", 0, 3),
    ("common.cuh", "ALL_LANES, value, lane_mask)", "ALL_LANES, value, 1)", 0, 3),
    ("common.cuh", "ALL_LANES, tally, lane_mask)", "ALL_LANES, tally, lane_mask / 2)", 0, 3),
    ("common.cuh", "other_row < row", "other_row > row", 0, 3),
    ("haul.cuh", "atomicAdd(&haul->found, 1ULL)", "haul->found++", 0, 3),
    ("haul.cuh", "atomicAdd(&piece->beyond, 1u)", "++piece->beyond", 0, 3),
    ("scan.cu", "atomicAdd(&size, 1)", "size++", 0, 3),
    ("select.cuh", "atomicAdd(&histogram[bin], 1u)", "++histogram[bin]", 0, 3),
    ("select.cuh", "turns = {};", "turns.finished = 0;", 0, 3),
    ("select.cuh", "atomicAdd(&counts[bin], 1ULL)", "++counts[bin]", 0, 3),
    ("select.cu", "atomicAdd(&haul.taken, 1ULL)", "haul.taken++", 0, 3),
    ("select.cu", "atomicAdd(&haul.vacant, 1ULL)", "haul.vacant++", 0, 3),
    ("select.cu", "pilot ? 0 : (i64)haul.held", "(i64)0", 0, 3),
    ("groups.cu", "atomicAdd(&near_counts[key], 1u)", "++near_counts[key]", 0, 3),
    ("orthants.cu", "atomicCAS(&table[slot], expected, (u64)row + 1);", RACY_SWAP, 0, 3),
    ("rows.cuh", "smaller(r, count - 1)", "r", 0, 3),
    ("mapper.cuh", "smaller(output + SLAB, map.d)", "smaller(output, map.d)", 0, 33),
    ("scan.cu", "clear = norm.square <= safe", "clear = !(norm.square > safe)", 0, 3),
    ("scan.cu", "shrink * fmin(", "1.2 * fmin(", 0, 3),
    ("scan.cu", "base < due ? Exact::ROWS : 1", "Exact::ROWS", 0, 3),
]


def mutate(monkeypatch, file, old, new, index=0):
    parts, read = sources.read_source(file).split(old), sources.read_source
    assert len(parts) > index + 1
    broken = old.join(parts[: index + 1]) + new + old.join(parts[index + 1 :])
    monkeypatch.setattr(sources, "read_source", lambda name: broken if name == file else read(name))


def is_noticed(monkeypatch, d):
    gpu = gpu_module.require_gpu(None)
    gpu.max_blocks = 2  # so that every block has several tiles
    for n, launches in (9000, 1), (9300, 3), (9600, 1), (9900, 3):
        monkeypatch.setattr(SIZES, "launch_products", -(-n // launches) * (d // 2 + 10))
        try:
            if disagreements(gpu, *exact_case(n // d, d, np.float64, missing=True)):
                return True
        except (IndexError, ValueError, OverflowError, gpu.cupy.cuda.runtime.CUDARuntimeError):
            return True
    return False


@pytest.mark.parametrize(("file", "old", "new", "index", "d"), MUTATIONS)
@pytest.mark.slow
def test_a_broken_kernel_is_noticed(machine, forget_gpus, monkeypatch, file, old, new, index, d):
    mutate(monkeypatch, file, old, new, index)
    assert is_noticed(monkeypatch, d)


@pytest.mark.parametrize("d", [3, 6, 33])
def test_sound_kernels_pass_the_same_check(machine, forget_gpus, monkeypatch, d):
    assert not is_noticed(monkeypatch, d)


def test_a_plain_widening_flushes_subnormals(machine, forget_gpus, monkeypatch):
    mutate(monkeypatch, "common.cuh", "return wide;", "return x;")
    assert not keeps_subnormals(gpu_module.require_gpu(None))


@pytest.mark.parametrize(
    ("check", "file", "old", "new"),
    [
        ("other layouts", "points.cuh", ": column_step)", ": 2)"),
        ("long sets", "sets.cu", "if (team == 1) return;", "return;"),
        ("sorting by label", "sort.cu", "place + __popc(alike)", "place + 1"),
    ],
)
@pytest.mark.slow
def test_the_other_checks_can_fail(machine, forget_gpus, monkeypatch, check, file, old, new):
    mutate(monkeypatch, file, old, new)
    with suppress(gpu_module.import_cupy()[0].cuda.runtime.CUDARuntimeError):
        assert not CHECKS[check](gpu_module.require_gpu(None))


def test_a_copy_that_reads_the_host_late_is_noticed(machine, gpu, monkeypatch):
    def late(target, source, size, direction, stream):
        machine.streams.submit(stream, lambda: ctypes.memmove(target, source, size))

    assert CHECKS["copies from the host"](gpu)
    copy = gpu._copy
    monkeypatch.setattr(gpu, "_copy", lambda *given: (late if given[3] == 1 else copy)(*given))
    assert not CHECKS["copies from the host"](gpu)
