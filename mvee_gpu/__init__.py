"""Certified minimum-volume enclosing ellipsoids of huge point clouds.

The names in `__all__` are the public interface. They load on first use, so that the command line
answers `--help` without importing NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mvee_gpu import datasets as datasets
    from mvee_gpu.applications.design import Design, d_optimal_design
    from mvee_gpu.applications.exact import ExactDesign, exact_design
    from mvee_gpu.applications.grouped import Groups
    from mvee_gpu.applications.groups import mvee_groups
    from mvee_gpu.applications.inscribed import InscribedResult, inscribed_ellipsoid
    from mvee_gpu.applications.label_images import mvee_labels
    from mvee_gpu.applications.shapes import ShapesResult, mvee_balls, mvee_ellipsoids
    from mvee_gpu.applications.trimmed import TrimmedResult, mvee_trimmed
    from mvee_gpu.ellipsoid import Ellipsoid
    from mvee_gpu.fit import mvee
    from mvee_gpu.io.read_points import read_points
    from mvee_gpu.plotting import plot
    from mvee_gpu.result import ConvergenceWarning, Progress, Result, Stats, Status

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Design",
    "Ellipsoid",
    "ExactDesign",
    "Groups",
    "InscribedResult",
    "Progress",
    "Result",
    "ShapesResult",
    "Stats",
    "Status",
    "TrimmedResult",
    "d_optimal_design",
    "exact_design",
    "inscribed_ellipsoid",
    "mvee",
    "mvee_balls",
    "mvee_ellipsoids",
    "mvee_groups",
    "mvee_labels",
    "mvee_trimmed",
    "plot",
    "read_points",
]

_HOMES = {
    "ConvergenceWarning": "result",
    "Design": "applications.design",
    "Ellipsoid": "ellipsoid",
    "ExactDesign": "applications.exact",
    "Groups": "applications.grouped",
    "InscribedResult": "applications.inscribed",
    "Progress": "result",
    "Result": "result",
    "ShapesResult": "applications.shapes",
    "Stats": "result",
    "Status": "result",
    "TrimmedResult": "applications.trimmed",
    "d_optimal_design": "applications.design",
    "exact_design": "applications.exact",
    "inscribed_ellipsoid": "applications.inscribed",
    "mvee": "fit",
    "mvee_balls": "applications.shapes",
    "mvee_ellipsoids": "applications.shapes",
    "mvee_groups": "applications.groups",
    "mvee_labels": "applications.label_images",
    "mvee_trimmed": "applications.trimmed",
    "plot": "plotting",
    "read_points": "io.read_points",
}


def __getattr__(name: str) -> object:
    if name in ("datasets", "sklearn"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
