"""What the real compiler makes of every instantiation, with the options that CuPy passes."""

import hashlib
import inspect
import json
import os
import re

import numpy as np
import pytest

from bench import sass
from mvee_gpu.backends.cuda import sources
from mvee_gpu.backends.cuda.sources import KERNELS, MAX_STATIC, MAX_STATIC_SCREEN, Module
from tests.backends.cuda.conftest import missing, real_cupy
from tests.softgpu.build import CACHE

# Each tile height, both parities of the padding, and the kernel for any d. EVERY_WIDTH=1 takes all,
# which is worth its half hour after a change to the kernels.
WIDTHS = {np.float64: (0, 3, 10, MAX_STATIC), np.float32: (0, 1, 11, 25, MAX_STATIC_SCREEN)}
if os.environ.get("EVERY_WIDTH"):
    WIDTHS = dict.fromkeys(WIDTHS, range(MAX_STATIC_SCREEN + 1))
WIDEST = {"screened_scan": MAX_STATIC_SCREEN, "labelled_scan": sources.MAX_STATIC_LABELLED}


def modules():
    found = {}
    for kernel, (file, arguments) in KERNELS.items():
        if kernel.startswith("fit_sets"):  # it has a test of its own
            continue
        for dtype, widths in WIDTHS.items():
            for width in widths if "{D}" in arguments else [0]:
                if width > WIDEST.get(kernel, MAX_STATIC):
                    continue
                module = Module.of(kernel, dtype, width)
                found.setdefault((file, tuple(module.expressions())), module)
    others = ("screened_scan", "f4", 3), ("screened_scan", "f2", 3), ("scan", "i4", 10)
    return [*found.values(), *(Module.of(*each, packed=False) for each in others)]


@pytest.fixture(scope="module", autouse=True)
def _needs_nvrtc():
    try:
        real_cupy().cuda.nvrtc.getVersion()
    except Exception as error:
        missing(f"NVRTC is not installed: {error}")


def flushing_widenings(ptx):
    return re.findall(r"cvt\.\S*ftz\S*\.f64\.f32", ptx)


def compiled(module, architecture):
    """Return the compiler's log and the flushes in its PTX. They are kept for the same inputs."""
    inputs = module, module.source(), architecture, real_cupy().cuda.nvrtc.getVersion()
    key = repr([*inputs, sources.OPTIONS, sass.ADDED_BY_CUPY]).encode()
    path = CACHE / f"nvrtc-{hashlib.sha256(key).hexdigest()[:16]}.json"
    if not path.exists():
        built = sass.build(module, architecture)
        assert built.cubin
        CACHE.mkdir(exist_ok=True)
        path.write_text(json.dumps([built.log, flushing_widenings(built.ptx)]))
    return json.loads(path.read_text())


def test_the_options_are_cupys():
    compiler = inspect.getsource(real_cupy().cuda.compiler)
    assert all(f"'{option}'" in compiler for option in sass.ADDED_BY_CUPY)


@pytest.mark.parametrize("architecture", [75, 80, 89, 90, 120])
@pytest.mark.parametrize("module", modules(), ids=lambda m: f"{m.kernels[0]}-{m.points}-{m.width}")
@pytest.mark.slow
def test_compiles_without_spills_or_flushes(module, architecture):
    log, flushes = compiled(module, architecture)
    frames = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores", log)
    assert len(frames) >= len(module.expressions()), log
    assert set(frames) == {("0", "0")}, log
    assert not flushes


@pytest.mark.parametrize("architecture", [75, 80, 89, 90, 120])
@pytest.mark.parametrize("d", [1, 2, 3, 4])
@pytest.mark.slow
def test_a_thread_spills_little_beside_its_stack(d, architecture):
    """Its slots are indexed in loops, so they lie in a stack frame of kilobytes."""
    log, flushes = compiled(Module.of("fit_sets", np.float32, d), architecture)
    assert sass.Resources.of(log).spilled <= {1: 0, 2: 100, 3: 700, 4: 4500}[d]
    assert not flushes


@pytest.mark.parametrize("d", [1, 2, 3, 4])
@pytest.mark.slow
def test_sets_with_a_least_radius_compile_without_flushes(d):
    assert not compiled(Module.of("fit_sets:floored", np.float32, d), 90)[1]


@pytest.mark.parametrize(
    ("old", "new"), [("cvt.f64.f32", "cvt.ftz.f64.f32"), ("return wide;", "return x;")]
)
def test_a_flushing_widening_is_noticed(monkeypatch, old, new):
    read = sources.read_source
    monkeypatch.setattr(sources, "read_source", lambda name: read(name).replace(old, new))
    assert flushing_widenings(sass.build(Module.of("scan", np.float32, 3), 89).ptx)


def swaps(kernel, width):
    return re.findall(
        r"ATOM\S*CAS", sass.disassemble(sass.build(Module.of(kernel, np.float32, width), 89).cubin)
    )


@pytest.mark.parametrize(("kernel", "width"), [("scan", 3), ("screened_scan", 3), ("settle", 0)])
def test_the_scan_has_no_compare_and_swap_loop(kernel, width):
    assert not swaps(kernel, width)


def test_a_wide_shared_atomic_is_noticed(monkeypatch):
    read = sources.read_source
    widened = {
        "unsigned histogram": "u64 histogram",
        "histogram[bin], 1u)": "histogram[bin], 1ULL)",
    }
    pattern = "|".join(map(re.escape, widened))
    monkeypatch.setattr(
        sources, "read_source", lambda name: re.sub(pattern, lambda m: widened[m[0]], read(name))
    )
    assert swaps("settle", 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("d", [3, 25])
@pytest.mark.slow
def test_the_screen_leaves_few_float64_instructions(d, dtype):
    counts = sass.Kernel("screened_scan", d, dtype, 89).screen()
    assert counts["all"] > d * (d + 1) / 2
    assert counts["float64"] < d * (1.5 if dtype is np.float32 else 4.5)
