"""Matching the columns of a frame, by name, to those of a fit or of an earlier block."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

Names: TypeAlias = tuple[str, ...]


class SystemNames(tuple[str, ...]):
    """Names from files that declare a reference system, which goes wherever the names go."""

    system: dict[str, Any]

    @staticmethod
    def of(names: Iterable[str], system: dict[str, Any]) -> Names:
        placed = SystemNames(names)
        placed.system = system
        return placed


def system_of(names: Names | None) -> dict[str, Any] | None:
    return getattr(names, "system", None)


def stored_names(record: Mapping[str, Any]) -> Names:
    names, system = tuple(map(str, record["columns"])), record.get("reference_system")
    return SystemNames.of(names, dict(system)) if system else names


class ColumnOrder:
    """The names of a fit, or if there are none those of the first frame that is met."""

    def __init__(self, fitted: Names | None = None) -> None:
        self.names = fitted
        self._fitted = fitted is not None

    def positions(self, names: Names) -> list[int] | None:
        """Return where the wanted columns are among `names`, or None to take all as they stand.

        A frame that is measured against a fit may have other columns too.
        """
        if self.names is None:
            self.names = names
        if names == self.names:
            return None
        for spelt in str, str.casefold:
            given, wanted = ([spelt(name) for name in each] for each in (names, self.names))
            fits = len(set(wanted)) == len(wanted) and (self._fitted or len(given) == len(wanted))
            if fits and all(given.count(name) == 1 for name in wanted):
                return [given.index(name) for name in wanted]
        is_named = not any(all(map(str.isdecimal, each)) for each in (given, wanted))
        if len(given) == len(wanted) and is_named:
            raise ValueError(
                f"the columns {_listed(names)} are not those of the "
                f"{'fit' if self._fitted else 'first block'}, {_listed(self.names)}. Rename them; "
                "or to match them by position, pass an array"
            )
        return None


def _listed(names: Names) -> str:
    return ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")


def or_numbers(names: Names | None, dimension: int) -> Names:
    """Name columns by their positions, if they have no names."""
    return names or tuple(map(str, range(dimension)))
