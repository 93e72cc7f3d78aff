"""Try the wheels in dist/ under qemu and Wine, and the source with other compilers and Pythons.

Each check installs the package, and runs the kernel tests and the command outside the checkout.
Name some checks to run only those.
"""

import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from tools import DIST, ROOT, arm_toolchain, chosen, conda, need, run

NEWEST, FREE_THREADED = "3.15", "3.14"
LIBRARIES = (
    "numpy",
    "scipy",
    "array-api-compat",
    "threadpoolctl",
    "tqdm",
    "colorama",
    "pytest",
    "hypothesis",
)

# An emulated processor is too slow for all of them.
EMULATED = "test_twins.py", "test_scan.py"

ON_EIGHT_THREADS = """
import sys, concurrent.futures, mvee_gpu
clouds = [mvee_gpu.datasets.clusters(3000, 2 + seed % 7, seed=seed) for seed in range(200)]
with concurrent.futures.ThreadPoolExecutor(8) as pool:
    fits = list(pool.map(mvee_gpu.mvee, clouds))
assert all(fit.ellipsoid == mvee_gpu.mvee(each).ellipsoid for fit, each in zip(fits, clouds))
assert fits[0].stats.kernels != "numpy" and not sys._is_gil_enabled()
"""

Python = Callable[..., str]


def wheel(version: str, platform: str) -> Path:
    found = sorted(DIST.glob(f"*-{'cp311' if version == '3.11' else 'abi3'}-*{platform}*.whl"))
    return found[-1] if found else sys.exit(f"dist/ has no wheel for {platform}; run: make wheels")


def exercise(python: Python, folder: Path, tests: tuple[str, ...] = ("",)) -> str:
    """Run the tests and the command, and return the set of kernels that the command used."""
    for name in "tests", "bench":
        shutil.copytree(ROOT / name, folder / name, dirs_exist_ok=True)
    paths = [f"tests/compiled/{each}" for each in tests]
    print("   ", python("-m", "pytest", "-q", "--require-kernels", *paths).splitlines()[-1])
    rows = "".join(f"{x},{y},Åke 樹\n" for x, y in [(-1, 1), (-1, -1), (1, -1), (2, 2)])
    for name in "a.csv", "b.csv":
        (folder / name).write_text("x,y,tree\n" + rows, encoding="utf-8")
    table = python("-m", "mvee_gpu", "fit", "*.csv", "--group-by", "tree")
    assert "\nÅke 樹,8," in table, table
    python("-m", "mvee_gpu", "fit", "a.csv", "--output", "fit.json")
    fit = json.loads((folder / "fit.json").read_text())
    assert fit["converged"], fit
    assert abs(fit["volume"] - 9.996487) < 1e-5, fit
    assert fit["stats"]["kernels"] != "numpy", fit
    return str(fit["stats"]["kernels"])


def installed(folder: Path, version: str, platform: str) -> Path:
    """Install a wheel of another platform, and what the tests need, into a folder."""
    pip = conda(f"python={NEWEST}", "pip") / "bin" / "python", "-m", "pip", "install"
    tags = (
        [platform]
        if "win" in platform
        else [f"manylinux_2_28_{platform}", f"manylinux2014_{platform}"]
    )
    target = "--target", folder / "site", "--python-version", version, "--only-binary", ":all:"
    run(*pip, *target, *(f"--platform={tag}" for tag in tags), *LIBRARIES, wheel(version, platform))
    return folder / "site"


def on_arm(version: str, folder: Path) -> str:
    need("qemu-aarch64")
    program = conda(f"python={version}", platform="linux-aarch64") / "bin" / f"python{version}"
    root = arm_toolchain() / "aarch64-conda-linux-gnu" / "sysroot"
    # On qemu 7's default processor, which has SME, NumPy's own matrix products come out wrong.
    qemu = "qemu-aarch64", "-cpu", "cortex-a72", "-L", root
    site = installed(folder, version, "aarch64")
    return exercise(partial(run, *qemu, program, cwd=folder, PYTHONPATH=site), folder, EMULATED)


def on_windows(version: str, folder: Path) -> str:
    need("wine")
    home = conda(f"python={version}", platform="win-64")
    (home / "DLLs" / "_wmi.pyd").unlink(missing_ok=True)  # which hangs under Wine 8
    wine = partial(
        run,
        cwd=folder,
        WINEPREFIX=folder / "wine",
        WINEDEBUG="-all",
        WINEDLLOVERRIDES="mscoree,mshtml=;ucrtbase=n,b",
        WINEPATH=f"Z:{home / 'Library' / 'bin'}",
        PYTHONPATH=f"Z:{installed(folder, version, 'win_amd64')}",
    )
    wine("wine", "winecfg", "-v", "win10")
    kernels = exercise(partial(wine, "wine", home / "python.exe"), folder, EMULATED)
    wine("wineserver", "--wait")
    return kernels


def environment(home: Path, folder: Path, *wanted: object, **settings: object) -> Path:
    run(home / "bin" / "python", "-m", "venv", folder / "venv")
    python = folder / "venv" / "bin" / "python"
    for each in wanted, LIBRARIES:  # together, a missing wheel would send pip through old versions
        run(python, "-m", "pip", "install", *each, MVEE_GPU_STRICT=1, **settings)
    return python


def without_avx(folder: Path) -> str:
    need("qemu-x86_64")
    python = environment(conda("python=3.11"), folder, wheel("3.11", "x86_64"))
    old = partial(run, "qemu-x86_64", "-cpu", "Nehalem", python, cwd=folder)
    kernels = exercise(old, folder, EMULATED[:1])
    assert kernels == "portable", kernels
    return kernels


def newest_python(folder: Path) -> str:
    """All the extras must install too, with no compiler."""
    wanted = "--only-binary", ":all:", f"{wheel(NEWEST, 'x86_64')}[all]"
    python = environment(conda(f"python={NEWEST}", "pip"), folder, *wanted)
    return exercise(partial(run, python, cwd=folder), folder)


def clang(folder: Path) -> str:
    tools = conda("clangxx") / "bin"
    settings = {"CXX": tools / "clang++", "MVEE_GPU_ALL_SETS": 1}
    python = environment(conda("python=3.11"), folder, ROOT, **settings)
    return exercise(partial(run, python, cwd=folder), folder)


def free_threaded(folder: Path) -> str:
    python = environment(conda(f"python-freethreading={FREE_THREADED}"), folder, ROOT)
    run(python, "-W", "error", "-c", ON_EIGHT_THREADS, cwd=folder)
    return exercise(partial(run, python, cwd=folder), folder)


CHECKS: dict[str, Callable[[Path], str]] = {
    "arm-3.11": partial(on_arm, "3.11"),
    "arm-3.14": partial(on_arm, "3.14"),
    "windows-3.11": partial(on_windows, "3.11"),
    "windows-3.13": partial(on_windows, "3.13"),
    "without-avx": without_avx,
    "newest-python": newest_python,
    "clang": clang,
    "free-threaded": free_threaded,
}

if __name__ == "__main__":
    need()
    for name in "MVEE_GPU_KERNELS", "PYTHONIOENCODING", "PYTHONUTF8", "PYTHON_GIL":
        os.environ.pop(name, None)
    for name in chosen(CHECKS):
        print(name)
        with tempfile.TemporaryDirectory() as scratch:
            print(f"    the command ran on the {CHECKS[name](Path(scratch))} kernels")
