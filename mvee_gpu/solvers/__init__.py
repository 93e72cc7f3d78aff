"""Weights for a small set of points. `dual` has the notation.

The table names functions of `rules`, so that `--help` can list it without NumPy.
"""

from pkgutil import resolve_name
from typing import Any, NamedTuple


class Rule(NamedTuple):
    """One member of the family of first-order steps."""

    function: str
    away: bool = False
    """It also takes weight away. Without that, iterations grow like 1/eps and not log(1/eps)."""
    uniform_start: bool = False

    @property
    def step(self) -> Any:
        """Makes one step of an `Iterate`, given the number of steps so far."""
        return resolve_name(f"{__name__}.rules:{self.function}")


RULES = {
    "todd-yildirim": Rule("atwood", away=True),
    "wynn": Rule("wynn"),
    "khachiyan": Rule("fedorov", uniform_start=True),
    "kumar-yildirim": Rule("fedorov"),
    "vertex-exchange": Rule("boehning", away=True),
}
SOLVERS = ("auto", "newton", *RULES)
SLOW_SOLVERS = tuple(name for name, rule in RULES.items() if not rule.away)
