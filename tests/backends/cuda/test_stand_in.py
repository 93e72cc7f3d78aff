"""The stand-in matches the real CuPy, and the emulation notices broken kernels."""

import inspect
import re
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest

from mvee_gpu.backends.cuda import gpu as gpu_module
from mvee_gpu.backends.cuda import sources
from mvee_gpu.backends.cuda.selftest import disagreements, exact_case
from tests.backends.cuda import stand_in
from tests.backends.cuda.conftest import real_cupy


def pairs(fake, real, path="cupy"):
    for name, member in vars(fake).items():
        if name.startswith("_") and not (name.endswith("__") and inspect.isfunction(member)):
            continue
        if name == "__init__":
            if fake is not stand_in.ndarray:  # the launcher never constructs one
                yield path, member, real
            continue
        assert hasattr(real, name), f"{path}.{name} is not in CuPy"
        if isinstance(member, (ModuleType, SimpleNamespace, type)):
            yield from pairs(member, getattr(real, name), f"{path}.{name}")
        elif callable(member) and (not name.startswith("_") or name == "__call__"):
            yield f"{path}.{name}", member, getattr(real, name)


def parameter_names(real):
    """Compiled classes and functions carry their signatures in their docstrings."""
    try:
        names = list(inspect.signature(real).parameters)
    except ValueError:
        names = ["args"]
    if "args" in names[:2]:
        listed = re.search(r"\w\((.*?)\)( ->.*)?$", real.__doc__.strip().splitlines()[0])[1]
        names = [part.split("=")[0].split(":")[0].split()[-1] for part in listed.split(",") if part]
    return [name.lstrip("*") for name in names if name != "self"]


def test_every_mimicked_name_and_signature_is_cupys():
    cupy, checked = real_cupy(), 0
    for path, fake, real in pairs(stand_in.module(), cupy):
        if path == "cupy.RawKernel":
            continue  # it is only ever handed out by RawModule
        if path == "cupy.RawKernel.__call__":
            assert "RawKernel.__call__(self, grid, block, args," in real.__doc__
            continue
        actual = parameter_names(real)
        wanted = [p for p in inspect.signature(fake).parameters.values() if p.name != "self"]
        positional = [p.name for p in wanted if p.kind is not p.KEYWORD_ONLY]
        assert actual[: len(positional)] == positional, path
        assert {p.name for p in wanted} <= set(actual), path
        checked += 1
    assert checked > 20
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
    assert issubclass(cupy.cuda.runtime.CUDARuntimeError, RuntimeError)


def test_bad_launches_are_refused(machine):
    gpu = gpu_module.require_gpu(None)
    marks, rows = gpu.cupy.zeros(4, np.uint8), gpu.cupy.asarray(np.array([0, 4, 1]))
    for arguments, words in [
        ((marks, rows), "number of arguments"),
        ((marks, rows, 1), "argument 2"),
        ((marks, rows, np.int32(1)), "int32, not int64"),
        ((np.zeros(4, np.uint8), rows, np.int64(1)), "argument 0"),
        ((marks, rows[::2], np.int64(2)), "not contiguous"),
        ((marks, rows, np.int64(2)), "store out of bounds"),
        ((marks, rows[:1], np.int64(2)), "load out of bounds"),
    ]:
        with pytest.raises(AssertionError, match=words):
            gpu.launch("set_marks", 1, *arguments)


def barriers():
    for file, d in [("common.cuh", 3), ("mapper.cuh", 3), ("select.cu", 3), ("compact.cu", 3)]:
        text = sources.read_source(file)
        for index, found in enumerate(re.finditer(r"__syncthreads\(\);", text)):
            tiled = file == "mapper.cuh" and found.start() > text.index("struct Mapper<T, 0, Real>")
            yield file, "__syncthreads();", ";", index, 33 if tiled else d


BIN = "histogram[bits >> shift & 255]"
RACY_SWAP = "table[slot]; if (held == expected) table[slot] = row + 1;"
MUTATIONS = [
    *barriers(),
    ("gradient.cu", "__syncthreads_or(any)", "any", 0, 3),
    ("common.cuh", "ALL_LANES, value, lane_mask)", "ALL_LANES, value, 1)", 0, 3),
    ("common.cuh", "ALL_LANES, tally, lane_mask)", "ALL_LANES, tally, lane_mask / 2)", 0, 3),
    ("common.cuh", "other_row < row", "other_row > row", 0, 3),
    ("scan.cu", "atomicAdd(found, 1ULL)", "(*found)++", 0, 3),
    ("select.cu", f"atomicAdd(&{BIN}, 1u)", f"++{BIN}", 0, 3),
    ("select.cu", "atomicAdd(&taken, 1u)", "taken++", 0, 3),
    ("orthants.cu", "atomicCAS(&table[slot], expected, (u64)row + 1);", RACY_SWAP, 0, 3),
    ("mapper.cuh", "i < count * D && ", "", 0, 3),
    ("mapper.cuh", "? end : map.d", "? end - 1 : map.d", 0, 33),
    ("scan.cu", "!(sum <= safe)", "sum > safe", 0, 3),
    ("scan.cu", "shrink * fmin(", "1.2 * fmin(", 0, 3),
]


@pytest.mark.parametrize(("file", "old", "new", "index", "d"), MUTATIONS)
def test_a_broken_kernel_is_noticed(machine, monkeypatch, file, old, new, index, d):
    parts, read = sources.read_source(file).split(old), sources.read_source
    assert len(parts) > index + 1
    broken = old.join(parts[: index + 1]) + new + old.join(parts[index + 1 :])
    monkeypatch.setattr(sources, "read_source", lambda name: broken if name == file else read(name))

    def noticed(n):
        try:
            gpu = gpu_module.require_gpu(None)
            gpu.max_blocks = 2  # so that every block has several tiles
            return bool(disagreements(gpu, *exact_case(n, d, np.float64, missing=True)))
        except (AssertionError, IndexError, ValueError, OverflowError):
            return True

    assert any(noticed(n // d) for n in (9000, 9300, 9600, 9900))
