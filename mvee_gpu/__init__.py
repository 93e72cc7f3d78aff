"""Certified minimum-volume enclosing ellipsoids of huge point clouds.

The names in `__all__` are the public interface. They load on first use, so that the command line
answers `--help` without importing NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mvee_gpu import datasets as datasets
    from mvee_gpu import sklearn as sklearn
    from mvee_gpu.applications.batch.fit import mvee_batch
    from mvee_gpu.applications.batch.result import Batch
    from mvee_gpu.applications.cover.fit import mvee_cover
    from mvee_gpu.applications.cover.result import Cover
    from mvee_gpu.applications.design.approximate import Design, d_optimal_design
    from mvee_gpu.applications.design.exact import ExactDesign, exact_design
    from mvee_gpu.applications.groups.fit import mvee_groups
    from mvee_gpu.applications.groups.result import Groups
    from mvee_gpu.applications.inscribed.fit import InscribedResult, inscribed_ellipsoid
    from mvee_gpu.applications.labels.fit import mvee_labels
    from mvee_gpu.applications.shapes.fit import ShapesResult, mvee_balls, mvee_ellipsoids
    from mvee_gpu.applications.trimmed.fit import TrimmedResult, mvee_trimmed
    from mvee_gpu.ellipsoid import Ellipsoid
    from mvee_gpu.fit import mvee
    from mvee_gpu.io.open_points import open_points
    from mvee_gpu.io.read_points import read_points
    from mvee_gpu.plotting import plot
    from mvee_gpu.result import ConvergenceWarning, Progress, Result, Stats, Status

__version__ = "0.4.0"

__all__ = [
    "Batch",
    "ConvergenceWarning",
    "Cover",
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
    "mvee_batch",
    "mvee_cover",
    "mvee_ellipsoids",
    "mvee_groups",
    "mvee_labels",
    "mvee_trimmed",
    "open_points",
    "plot",
    "read_points",
]

_MODULES = {
    "applications.batch.fit": "mvee_batch",
    "applications.batch.result": "Batch",
    "applications.cover.fit": "mvee_cover",
    "applications.cover.result": "Cover",
    "applications.design.approximate": "Design d_optimal_design",
    "applications.design.exact": "ExactDesign exact_design",
    "applications.groups.fit": "mvee_groups",
    "applications.groups.result": "Groups",
    "applications.inscribed.fit": "InscribedResult inscribed_ellipsoid",
    "applications.labels.fit": "mvee_labels",
    "applications.shapes.fit": "ShapesResult mvee_balls mvee_ellipsoids",
    "applications.trimmed.fit": "TrimmedResult mvee_trimmed",
    "ellipsoid": "Ellipsoid",
    "fit": "mvee",
    "io.open_points": "open_points",
    "io.read_points": "read_points",
    "plotting": "plot",
    "result": "ConvergenceWarning Progress Result Stats Status",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name in ("datasets", "sklearn"):
            return import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
