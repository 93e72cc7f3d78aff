"""Build the wheels of Linux and Windows into dist/, on a Linux x86-64 machine.

Python 3.11 gets a wheel of its own, and one on the stable ABI serves 3.12 and later. Name some of
linux-x86_64, linux-aarch64 and windows to build only those.
"""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from tools import DIST, ROOT, arm_toolchain, chosen, conda, need, run

PYTHONS = "3.11", "3.12"
MINGW = "x86_64-w64-mingw32-g++-posix"
BUILDERS = "build", "scikit-build-core", "nanobind", "wheel", "auditwheel", "abi3audit"
STATIC = "-static-libstdc++ -static-libgcc -Wl,--exclude-libs,ALL"


def linux_x86_64(version: str) -> dict[str, object]:
    toolchain = conda("gxx_linux-64=14", "sysroot_linux-64=2.28")
    return {
        "CMAKE_CXX_COMPILER": toolchain / "bin" / "x86_64-conda-linux-gnu-g++",
        "CMAKE_MODULE_LINKER_FLAGS": STATIC,
    }


def linux_aarch64(version: str) -> dict[str, object]:
    python = conda(f"python={version}", platform="linux-aarch64")
    return {
        "CMAKE_SYSTEM_NAME": "Linux",
        "CMAKE_SYSTEM_PROCESSOR": "aarch64",
        "CMAKE_CXX_COMPILER": arm_toolchain() / "bin" / "aarch64-conda-linux-gnu-g++",
        "CMAKE_MODULE_LINKER_FLAGS": STATIC,
        "Python_INCLUDE_DIR": python / "include" / f"python{version}",
        "SKBUILD_SOABI": f"cpython-{version.replace('.', '')}-aarch64-linux-gnu",
    }


def windows(version: str) -> dict[str, object]:
    python, digits = conda(f"python={version}", platform="win-64"), version.replace(".", "")
    return {
        "CMAKE_SYSTEM_NAME": "Windows",
        "CMAKE_SYSTEM_PROCESSOR": "AMD64",
        "CMAKE_CXX_COMPILER": MINGW,
        "Python_INCLUDE_DIR": python / "include",
        "Python_LIBRARY": python / "libs" / f"python{digits}.lib",
        "Python_SABI_LIBRARY": python / "libs" / "python3.lib",
        "SKBUILD_SOABI": "",
        "SKBUILD_SOSABI": "",
        "NB_SUFFIX": ".pyd",
    }


TARGETS: dict[str, tuple[str, Callable[[str], dict[str, object]]]] = {
    "linux-x86_64": ("linux_x86_64", linux_x86_64),
    "linux-aarch64": ("linux_aarch64", linux_aarch64),
    "windows": ("win_amd64", windows),
}


def build(target: str, version: str, scratch: Path) -> None:
    tag, definitions = TARGETS[target]
    # A later CMake would want an emulator, to ask the other platform's Python about itself.
    host = conda(f"python={version}", "pip", "cmake=3.31", "ninja", "patchelf") / "bin"

    def tool(*words: object) -> None:
        path = f"{host}{os.pathsep}{os.environ['PATH']}"
        run(host / "python", "-m", *words, PATH=path, MVEE_GPU_STRICT=1, MVEE_GPU_ALL_SETS=1)

    def take() -> Path:
        (wheel,) = scratch.glob("*.whl")
        return wheel

    tool("pip", "install", *BUILDERS)
    settings = [f"-Ccmake.define.{name}={value}" for name, value in definitions(version).items()]
    print(f"Compiling for {target} and Python {version}")
    tool(
        "build", "--wheel", "--no-isolation", "-o", scratch, "-Cwheel.py-api=cp312", *settings, ROOT
    )
    tool("wheel", "tags", "--remove", "--platform-tag", tag, take())
    if "abi3" in take().name:
        tool("abi3audit", "--strict", take())
    if target == "windows":
        (DIST / take().name).write_bytes(take().read_bytes())
        return
    tool("wheel", "unpack", "--dest", scratch / "files", take())
    # conda-forge's compilers write their own folder into each module.
    run(host / "patchelf", "--remove-rpath", *scratch.rglob("*.so"))
    tool("wheel", "pack", "--dest-dir", scratch, *(scratch / "files").iterdir())
    tool("auditwheel", "repair", "--wheel-dir", DIST, take())


if __name__ == "__main__":
    targets = chosen(TARGETS)
    need(*[MINGW] * ("windows" in targets))
    DIST.mkdir(exist_ok=True)
    for each in targets:
        for python in PYTHONS:
            with tempfile.TemporaryDirectory() as folder:
                build(each, python, Path(folder))
    print(*(f"dist/{wheel.name}" for wheel in sorted(DIST.glob("*.whl"))), sep="\n")
