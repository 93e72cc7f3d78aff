import json

import pytest

from mvee_gpu.cli import doctor_command


@pytest.fixture
def quick(is_real, monkeypatch):
    if not is_real:
        monkeypatch.setattr(doctor_command, "CASES", doctor_command.CASES[:1])
        monkeypatch.setattr(doctor_command, "TIMED", doctor_command.TIMED[:1])
        monkeypatch.setattr(doctor_command, "BANDWIDTH_BYTES", 20_000)


@pytest.mark.slow
def test_a_sound_gpu(gpu, command, quick):
    code, out, _ = command("doctor", "--device", 0)
    assert code == 0
    assert all(word in out for word in ("GPU 0", "all agree with NumPy", "GB/s", "auto       cuda"))
    code, out, _ = command("doctor", "--device", 0, "--json")
    (report,) = json.loads(out)["gpus"]
    assert (code, report["sound"], report["wrong"]) == (0, True, [])
    assert report["scans"][0]["scan_bytes_per_second"] > 0


@pytest.mark.slow
def test_a_wrong_kernel_is_a_failure(gpu, command, monkeypatch):
    monkeypatch.setattr(doctor_command.selftest, "disagreements", lambda *case: ["scan"])
    code, out, _ = command("doctor")
    assert (code, "WRONG: scan" in out) == (1, True)


def test_an_old_card_is_told_to_use_cuda_12(machine, command):
    machine.architecture = 7, 0
    code, out, _ = command("doctor")
    assert (code, "Volta and Pascal" in out, "cupy-cuda12x" in out) == (1, True, True)


def test_no_gpu_is_no_fault(machine, command):
    machine.devices = 0
    code, out, _ = command("doctor")
    assert (code, "auto       numpy" in out) == (0, True)
    report = json.loads(command("doctor", "--json")[1])
    assert (report["gpus"], report["auto"], "no CUDA device" in report["error"]) == (
        [],
        "numpy",
        True,
    )
