"""Which points to look at next. `paper` has the tables of the paper's strategies.

Only names are here, so that `--help` can list them without NumPy.
"""

from typing import Literal, TypeAlias, get_args

OnAllPoints: TypeAlias = Literal["baseline", "elimination", "aggressive"]
"""The strategies that run Algorithm 1 on the whole cloud."""

ActiveSet: TypeAlias = Literal["farthest", "sun-freund", "orthant", "orthant-local", "dot"]
"""Those that run Algorithm 2, each with its own line 11."""

StrategyName: TypeAlias = Literal["auto", OnAllPoints, ActiveSet]

ON_ALL_POINTS: tuple[OnAllPoints, ...] = get_args(OnAllPoints)
STRATEGIES: tuple[StrategyName, ...] = get_args(StrategyName)
