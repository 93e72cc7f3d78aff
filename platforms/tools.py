"""The compilers and Pythons of other platforms, which are fetched into a folder once."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
DIST = ROOT / "dist"
TOOLS = Path(os.environ.get("MVEE_GPU_TOOLS", ROOT / ".venv" / "platforms"))

DEBIAN = {
    "x86_64-w64-mingw32-g++-posix": "g++-mingw-w64-x86-64-posix",
    "qemu-aarch64": "qemu-user",
    "qemu-x86_64": "qemu-user",
    "wine": "wine wine64",
}


def need(*programs: str) -> None:
    """Stop, with the way to install them, unless the programs are there."""
    if not shutil.which("micromamba"):
        sys.exit("This needs micromamba: see https://mamba.readthedocs.io for how to install it.")
    if missing := sorted({DEBIAN[each] for each in programs if not shutil.which(each)}):
        sys.exit(f"Some tools are missing. On Debian, run: apt-get install {' '.join(missing)}")


def run(*words: object, cwd: Path | None = None, **settings: object) -> str:
    """Run a command with some environment variables. Its output is shown only if it fails."""
    done = subprocess.run(
        list(map(str, words)),
        cwd=cwd,
        env=os.environ | {name: str(value) for name, value in settings.items()},
        input="",
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    )
    if done.returncode:
        sys.exit(f"{done.stdout[-8000:]}\nThis failed: {' '.join(map(str, words))}")
    return done.stdout


def conda(*packages: str, platform: str = "linux-64") -> Path:
    """Return a folder that holds these packages of conda-forge."""
    folder = TOOLS / "-".join([platform, *packages]).replace("=", "")
    if not (ready := folder / ".ready").exists():
        print(f"Fetching {', '.join(packages)} for {platform}")
        shutil.rmtree(folder, ignore_errors=True)
        channel = "--override-channels", "--channel", "conda-forge", "--platform", platform
        run("micromamba", "create", "--yes", "--prefix", folder, *channel, *packages)
        ready.touch()
    return folder


def arm_toolchain() -> Path:
    return conda("gxx_linux-aarch64=14", "sysroot_linux-aarch64=2.28")


def chosen(jobs: dict[str, object]) -> list[str]:
    """Return the names on the command line, or else all."""
    if unknown := set(sys.argv[1:]) - set(jobs):
        sys.exit(f"Unknown: {', '.join(sorted(unknown))}. Choose from {', '.join(jobs)}.")
    return sys.argv[1:] or list(jobs)
