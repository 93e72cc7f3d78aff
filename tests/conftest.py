import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from mvee_gpu.cli import main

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
        "--gpu", action="store_true", help="run tests/cuda on real CuPy and a real GPU"
    )


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder, and return its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MVEE_GPU_DEBUG", "1")

    def run(*words):
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run
