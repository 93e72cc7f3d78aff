"""Weights for a small set of points. `dual` has the notation, and `rules` the table of steps.

Only names are here, so that `--help` can list them without NumPy.
"""

from typing import Literal, TypeAlias, get_args

SolverName: TypeAlias = Literal[
    "auto", "newton", "todd-yildirim", "wynn", "khachiyan", "kumar-yildirim", "vertex-exchange"
]
SOLVERS: tuple[SolverName, ...] = get_args(SolverName)

SLOW_SOLVERS: tuple[SolverName, ...] = ("wynn", "khachiyan", "kumar-yildirim")
"""They take no weight away, so their iterations grow like 1/eps and not log(1/eps)."""
