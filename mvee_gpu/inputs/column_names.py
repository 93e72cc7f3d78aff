"""Matching the columns of a frame, by name, to those of a fit or of an earlier block."""

from typing import TypeAlias

from mvee_gpu.runtime.notices import warn

Names: TypeAlias = tuple[str, ...]


class ColumnOrder:
    """The names of a fit, or if there are none those of the first frame that is met."""

    def __init__(self, fitted: Names | None = None) -> None:
        self.names = fitted
        self._fitted = fitted is not None
        self._warned = False

    def positions(self, names: Names) -> list[int] | None:
        """Return where the wanted columns are among `names`, or None to take all as they stand.

        A frame that is measured against a fit may have other columns too.
        """
        if self.names is None:
            self.names = names
        wanted = self.names
        if names == wanted:
            return None
        distinct = len(set(wanted)) == len(wanted)
        fits = self._fitted or len(names) == len(wanted)
        if distinct and fits and all(names.count(name) == 1 for name in wanted):
            return [names.index(name) for name in wanted]
        if len(names) == len(wanted) and not self._warned:
            self._warned = True
            warn(
                f"the columns {_listed(names)} are not those of the "
                f"{'fit' if self._fitted else 'first block'}, {_listed(wanted)}, so they are "
                "matched by position. Rename them, or pass an array, to silence this warning"
            )
        return None


def _listed(names: Names) -> str:
    return ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")


def or_numbers(names: Names | None, dimension: int) -> Names:
    """Name columns by their positions, if they have no names."""
    return names or tuple(map(str, range(dimension)))
