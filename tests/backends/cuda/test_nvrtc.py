"""The real compiler accepts every instantiation, with the launcher's own source and options."""

import os
import re

import numpy as np
import pytest

from mvee_gpu.backends.cuda.sources import KERNELS, MAX_STATIC, OPTIONS, Module
from tests.backends.cuda.conftest import missing, real_cupy

# Each tile height, both parities of the padding, and the kernel for any d. EVERY_WIDTH=1 takes all,
# which is worth its seven minutes after a change to the kernels.
WIDTHS = {np.float64: (0, 3, 10, MAX_STATIC), np.float32: (0, 1, 11, 29)}
if os.environ.get("EVERY_WIDTH"):
    WIDTHS = dict.fromkeys(WIDTHS, range(MAX_STATIC + 1))


def modules():
    found = {}
    for kernel, (file, arguments) in KERNELS.items():
        for dtype, widths in WIDTHS.items():
            for width in widths if "{D}" in arguments else [0]:
                module = Module.of(kernel, dtype, width)
                found.setdefault((file, tuple(module.expressions())), module)
    return list(found.values())


@pytest.fixture(scope="module")
def nvrtc():
    nvrtc = real_cupy().cuda.nvrtc
    try:
        nvrtc.getVersion()
    except Exception as error:
        missing(f"NVRTC is not installed: {error}")
    return nvrtc


@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
@pytest.mark.parametrize("module", modules(), ids=lambda m: f"{m.file}-{m.element}-{m.width}")
def test_compiles_without_spills(nvrtc, module, architecture):
    program = nvrtc.createProgram(module.source(), module.file, [], [])
    try:
        for expression in module.expressions():
            nvrtc.addNameExpression(program, expression)
        try:
            nvrtc.compileProgram(
                program, [*OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"]
            )
        except RuntimeError:
            pytest.fail(nvrtc.getProgramLog(program))
        log = nvrtc.getProgramLog(program)
        assert nvrtc.getCUBIN(program)
        assert all(nvrtc.getLoweredName(program, name) for name in module.expressions())
    finally:
        nvrtc.destroyProgram(program)
    frames = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores", log)
    assert len(frames) >= len(module.expressions()), log
    assert set(frames) == {("0", "0")}, log
