"""Which fields of a file are the coordinates."""

import numbers
import re
from collections.abc import Sequence

from mvee_gpu.io.formats.contract import Pick, Reader, ReadOptions

_INDEX = re.compile(r"|Unnamed: 0|__index_level_\d+__")
"""What pandas and R call an index that has no name."""


def choose(reader: Reader, options: ReadOptions) -> Pick:
    label = None if options.label is None else _find(reader.fields, options.label)
    wanted = options.columns
    if wanted is None:
        names = {name.casefold() for name in reader.fields}
        if not options.expected or any(name.casefold() not in names for name in options.expected):
            return Pick(tuple(_usual(reader, label)), label)
        wanted = options.expected
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in reader.fields else wanted.split(",")
    columns = tuple(_find(reader.fields, name) for name in wanted)
    if not columns or len(set(columns)) < len(columns):
        raise ValueError(f"--columns must name one or more columns, each once, not {list(wanted)}")
    return Pick(columns, label)


def named_axes(fields: Sequence[str]) -> list[int]:
    """Return the positions of all fields called x, y or z, in that order, if there are x and y."""
    names = [name.strip().lower() for name in fields]
    if "x" not in names or "y" not in names:
        return []
    return [position for axis in "xyz" for position, name in enumerate(names) if name == axis]


def _usual(reader: Reader, label: int | None) -> list[int]:
    fields = reader.fields
    if axes := named_axes(fields):
        if len({fields[position].strip().lower() for position in axes}) < len(axes):
            raise ValueError(
                f"several columns have the same name among {_listed(fields)}; pick them by number "
                "with --columns"
            )
        return axes
    usable = [
        position
        for position, name in enumerate(fields)
        if reader.numeric[position] is not False
        and position != label
        and not _INDEX.fullmatch(name)
    ]
    if reader.layout == "named" or not usable:
        lack = "x and y fields" if usable else "numeric columns"
        raise ValueError(f"it has no {lack}, only {_listed(fields)}; pick some with --columns")
    usable = usable[:3] if reader.layout == "leading" else usable
    for position in usable:
        if reader.numeric[position] is None:
            raise ValueError(
                f"column {fields[position]!r} is empty at the top of the file, so it may or may "
                "not hold coordinates; name those that do with --columns"
            )
    return usable


def _find(fields: Sequence[str], wanted: str | int) -> int:
    """Match the name exactly, then in any letter case, then as a position from 0."""
    if isinstance(wanted, str):
        for normal in (str.strip, lambda name: name.strip().casefold()):
            found = [i for i, name in enumerate(fields) if normal(name) == normal(wanted)]
            if len(found) > 1:
                raise ValueError(f"columns {found} are all named {wanted!r}; pick one by number")
            if found:
                return found[0]
        wanted = int(wanted) if wanted.strip().isdecimal() else wanted
    if isinstance(wanted, numbers.Integral) and 0 <= int(wanted) < len(fields):
        return int(wanted)
    raise ValueError(
        f"it has no column {wanted!r}; give a name from {_listed(fields)}, or a number from 0 to "
        f"{len(fields) - 1}"
    )


def _listed(fields: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in fields[:30])
    return shown + (", ..." if len(fields) > 30 else "")
