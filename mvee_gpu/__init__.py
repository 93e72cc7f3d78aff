"""Certified minimum-volume enclosing ellipsoids of huge point clouds.

The names in `__all__` are the public interface. They load on first use, so that the command line
answers `--help` without importing NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mvee_gpu.ellipsoid import Ellipsoid
    from mvee_gpu.fit import mvee
    from mvee_gpu.result import ConvergenceWarning, Progress, Result, Stats, Status

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Ellipsoid",
    "Progress",
    "Result",
    "Stats",
    "Status",
    "mvee",
]

_HOMES = {
    "ConvergenceWarning": "result",
    "Ellipsoid": "ellipsoid",
    "Progress": "result",
    "Result": "result",
    "Stats": "result",
    "Status": "result",
    "mvee": "fit",
}


def __getattr__(name: str) -> object:
    if name == "datasets":
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
