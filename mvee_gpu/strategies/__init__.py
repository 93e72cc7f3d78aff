"""Which points to look at next.

The tables name functions as "module:function", so that `--help` can list them without NumPy.
"""

from pkgutil import resolve_name
from typing import Any

ON_ALL_POINTS = {
    "baseline": "elimination:baseline",
    "elimination": "elimination:elimination",
    "aggressive": "elimination:aggressive",
}
SELECTIONS = {
    "farthest": "selections:farthest",
    "sun-freund": "selections:sun_freund",
    "orthant": "selections:orthant",
    "orthant-local": "selections:orthant_local",
    "dot": "selections:dot",
}
STRATEGIES = ("auto", *ON_ALL_POINTS, *SELECTIONS)


def function_of(strategy: str) -> Any:
    return resolve_name(f"{__name__}.paper.{(ON_ALL_POINTS | SELECTIONS)[strategy]}")
