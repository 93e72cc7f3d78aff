import json
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from mvee_gpu import compiled
from mvee_gpu.cli import main
from mvee_gpu.runtime.sizes import SIZES
from tests import softgpu

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

SAMPLES = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def samples():
    """The folder of public point-cloud files, and what each should give."""
    if not SAMPLES.is_dir():
        pytest.skip("the public sample files are not in ../shared/data")
    return SAMPLES, json.loads((SAMPLES / "expected.json").read_text())


def pytest_addoption(parser):
    parser.addoption(
        "--gpu", action="store_true", help="run tests/backends/cuda on a real GPU, not the soft one"
    )
    parser.addoption("--require-kernels", action="store_true", help="fail if none are compiled")
    parser.addoption("--kernels-from", type=Path, help="test the kernels built in this folder")


def pytest_configure(config):
    if folder := config.getoption("--kernels-from"):
        load_kernels(folder)
    elif not config.getoption("--gpu") and softgpu.is_possible():
        softgpu.install().devices = 0  # until a test asks for them
    if config.getoption("--require-kernels") and compiled.available() == ("numpy",):
        raise pytest.UsageError("the compiled kernels were not built; run `make kernels`")


def load_kernels(folder):
    """Use the sanitized build, in which the widest set needs no more than AVX2."""
    for name in compiled.SETS[1:]:
        (path,) = folder.glob(f"_{name}.*.so")
        spec = spec_from_file_location(f"{compiled.__name__}._{name}", path)
        module = sys.modules[spec.name] = module_from_spec(spec)
        spec.loader.exec_module(module)
        if name == "portable" and "avx2" not in module.instruction_sets():
            break
    sets = compiled.SETS[: compiled.SETS.index(name) + 1]
    compiled.available = lambda: sets


def pytest_generate_tests(metafunc):
    if "kernels" in metafunc.fixturenames:
        metafunc.parametrize("kernels", compiled.available(), indirect=True)


@pytest.fixture
def kernels(request, monkeypatch):
    """Run the test with each set of kernels that this machine has, NumPy's too."""
    monkeypatch.setenv("MVEE_GPU_KERNELS", request.param)
    return request.param


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder, and return its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MVEE_GPU_DEBUG", "1")

    def run(*words):
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def scaled_down(monkeypatch):
    """Treat some thousands of rows as a cloud that is too large to load."""
    monkeypatch.setattr(SIZES, "trim_sample_rows", 4000)
    monkeypatch.setattr(SIZES, "trim_whole_rows", 10_000)
    monkeypatch.setattr(SIZES, "small_chunk_values", 1)
    monkeypatch.setattr(SIZES, "loaded_bytes", -1)
