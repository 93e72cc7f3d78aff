"""Which fields of a file are the coordinates. A choice that is a guess comes with a warning."""

import numbers
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from mvee_gpu.inputs.real_arrays import MAX_DIMENSION, check_shape
from mvee_gpu.io import spellings
from mvee_gpu.io.formats.contract import Pick, Reader, ReadOptions, numbered
from mvee_gpu.runtime.array_types import Floats

_INDEX = re.compile(r"|Unnamed: 0(\.\d+)*|__index_level_\d+__")
"""What pandas and R call an index that has no name."""

_GEOMETRY = re.compile(r"(?i)(the_)?geom(etry)?|wk[tb](_geometry)?")
_LEAST_RUN = 5
"""Fewer consecutive numbers may well be coordinates."""

FILE_LABEL, FILE_FIELD = "file", -1
"""The name and the position of the column that `per_file` adds."""


def with_file_label(labels: Sequence[str]) -> list[str]:
    """Put it first, unless it is named."""
    return [FILE_LABEL] * (FILE_LABEL not in map(str.casefold, labels)) + list(labels)


def field_of(reader: Reader, options: ReadOptions, name: str) -> int:
    """Return the position of a column that labels or filters the rows."""
    is_taken = FILE_LABEL in (each.strip().casefold() for each in reader.fields)
    if name.casefold() == FILE_LABEL and options.per_file and is_taken:
        raise ValueError(
            f"it has a column {FILE_LABEL!r} of its own; rename that, or drop --per-file"
        )
    # An earlier fit may have been made per file.
    if name.casefold() == FILE_LABEL and (options.per_file or options.expected) and not is_taken:
        return FILE_FIELD
    return _find(reader.fields, name)


def choose(
    reader: Reader, options: ReadOptions
) -> tuple[tuple[int, ...], tuple[int, ...], list[str]]:
    """Return the fields of the coordinates and of the labels, and what to warn of."""
    labels = tuple(field_of(reader, options, name) for name in options.labels)
    if len(set(labels)) < len(labels):
        raise ValueError(f"--group-by must name each column once, not {list(options.labels)}")
    radius = [] if options.radius is None else [_find(reader.fields, options.radius)]
    wanted, names = options.columns, {name.casefold() for name in reader.fields}
    if wanted is None and options.expected:
        spelt_alike = {name.casefold() for name in options.expected} <= names
        wanted = (
            options.expected
            if spelt_alike
            else spellings.same_axes(options.expected, reader.fields)
        )
    guesses: list[str] = []
    aside = {*labels, *radius}
    columns = _usual(reader, aside, guesses) if wanted is None else _asked_for(reader, wanted)
    columns = [position for position in columns if position not in radius]
    if not columns:
        raise ValueError("the column of radii cannot be the only one; add centres to --columns")
    check_shape((None, len(columns) + len(radius)), "the table")
    taken = _listed([reader.fields[position] for position in columns])
    notes = [
        f"{guess}. The columns taken are {taken}; name them with --columns" for guess in guesses
    ]
    return (*columns, *radius), labels, [*notes, *_mixed_units(reader, columns)]


def _asked_for(reader: Reader, wanted: Sequence[str | int] | str) -> list[int]:
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in reader.fields else wanted.split(",")
    found = (_find(reader.fields, name) for name in wanted)
    columns = [part for position in found for part in reader.vectors.get(position, [position])]
    if not columns or len(set(columns)) < len(columns):
        raise ValueError(f"--columns must name one or more columns, each once, not {list(wanted)}")
    return columns


def _usual(reader: Reader, aside: set[int], guesses: list[str]) -> list[int]:
    fields = reader.fields
    parts = {part for vector in reader.vectors.values() for part in vector}
    usable = [
        position
        for position, name in enumerate(fields)
        if reader.numeric[position] is not False
        and not (position in aside or position in parts or position in reader.index)
        and not _INDEX.fullmatch(name)
    ]
    if reader.point:
        return _declared(reader, aside, guesses)
    if axes := _by_name(reader, aside, usable, guesses):
        return axes
    for position, components in reader.vectors.items():
        if fields[position].lower() == "xyz" and position not in aside:  # as PDAL writes points
            return list(components)
    if reader.layout == "named":
        raise ValueError(
            f"it has no x and y fields, only {_listed(fields)}; pick some with --columns"
        )
    for position, name in enumerate(fields):
        if position in reader.packed or (
            not reader.numeric[position] and _GEOMETRY.fullmatch(name)
        ):
            raise ValueError(
                f"column {name!r} seems to hold the points, in a form that is not read; split it "
                "into a column for each coordinate, or name other columns with --columns"
            )
    if reader.layout == "table" and len(usable) > 2 * MAX_DIMENSION:
        return usable  # to be refused
    usable = _without_numbering(reader, usable, guesses)
    if reader.vectors:
        usable = _with_vectors(reader, usable, guesses)
    if not usable:
        raise ValueError(
            f"it has no numeric columns to fit, only {_listed(fields)}; pick some with --columns"
        )
    usable = usable[:3] if reader.layout == "leading" else usable
    for position in usable:
        if reader.numeric[position] is None:
            raise ValueError(
                f"column {fields[position]!r} is empty at the top of the file, so it may or may "
                "not hold coordinates; name those that do with --columns"
            )
    return usable


def _declared(reader: Reader, aside: set[int], guesses: list[str]) -> list[int]:
    """Take the file's own point, unless named columns repeat it and have at least its axes."""
    point, named = list(reader.point), _named_beside_point(reader, aside)
    if named and named != _twins(reader):
        others = _listed([reader.fields[at] for at in named])
        guesses.append(f"{others} differ from its geometry, and are left out")
        return point
    return named if len(named) >= len(point) else point


def _named_beside_point(reader: Reader, aside: set[int]) -> list[int]:
    try:
        return _by_name(reader, aside | {*reader.point}, [], [])
    except ValueError:
        return []


def _twins(reader: Reader) -> Sequence[int]:
    if reader.twins is None:
        named = _named_beside_point(reader, set())
        values = [_first_values(reader, at) for at in (*named[:2], *reader.point[:2]) if named]
        reader.twins = named if all(map(np.array_equal, values[:2], values[2:])) else []
    return reader.twins


def axis_of(reader: Reader, position: int) -> int | None:
    """Return which of x, y and z a field is in the file's reference system, if any."""
    if not reader.point:
        return {"x": 0, "y": 1, "z": 2}.get(reader.fields[position])
    axes = reader.point if position in reader.point else _twins(reader)
    return axes.index(position) if position in axes else None


def _by_name(reader: Reader, aside: set[int], usable: list[int], guesses: list[str]) -> list[int]:
    fields = reader.fields
    # A plain x, y or z that holds text is damaged, and its reader says where.
    names = [
        name
        if (numeric is not False and at not in aside) or name.strip().lower() in ("x", "y", "z")
        else ""
        for at, (name, numeric) in enumerate(zip(fields, reader.numeric, strict=True))
    ]
    # The keys of map tiles are x, y and z too, so an index or a key counts only for want of others.
    own = ["" if at in reader.index else name for at, name in enumerate(names)]
    axes = spellings.named_axes(names)
    stored = spellings.named_axes(own)
    if stored and not (axes and {*stored.positions} <= {*axes.positions}):
        axes = stored
    if axes is None:
        return []
    if not axes.distinct:
        raise ValueError(
            f"several columns have the same name, or names for the same axis, among "
            f"{_listed(fields)}; pick them by name or number with --columns"
        )
    others = [fields[at] for at in usable if at not in axes.positions]
    others = [name for name in others if not spellings.may_be_numbering(name)]
    if axes.heights:
        guesses.append(f"column {fields[axes.heights[0]]!r} may be z, but is left out")
    elif others and (not stored or (not axes.plain and len(axes.positions) == 2)):
        guesses.append(f"the numeric columns {_listed(others)} are left out, as not positions")
    return axes.positions


def _without_numbering(reader: Reader, usable: list[int], guesses: list[str]) -> list[int]:
    """Leave out IDs and row numbers. Unless both name and values show one, that is a guess."""
    fields, nameless = reader.fields, list(reader.fields) == numbered(len(reader.fields))
    if nameless and not reader.is_text:
        return usable
    kept = dict.fromkeys(usable)
    suspects = [at for at in usable if at == usable[0] or spellings.may_be_numbering(fields[at])]
    for position in suspects[:20]:
        name, values = fields[position], _first_values(reader, position)
        if (values != np.round(values)).any():
            continue
        counts = len(values) > 1 and bool((np.diff(values) == 1).all())
        runs = counts and len(values) >= _LEAST_RUN and len(usable) > 2
        if spellings.is_numbering(name) or (counts and spellings.may_be_numbering(name)):
            del kept[position]
            if not counts:
                guesses.append(f"column {name!r} is named like an ID, so it is left out")
        elif runs and nameless and len(usable) > 3:
            del kept[position]
            guesses.append("the first column counts the rows, so it is left out")
        elif runs:
            guesses.append(f"column {name!r} counts up like a row number, but is fitted")
    return list(kept)


def _first_values(reader: Reader, position: int) -> Floats:
    with suppress(ValueError, StopIteration, IndexError):  # reading the points will say why
        chunk = next(reader.read(reader.spans()[0], Pick((position,)), True))
        values = np.asarray(chunk.points[:, 0], dtype=np.float64)
        return values[np.isfinite(values)]
    return np.empty(0)


def _with_vectors(reader: Reader, scalars: list[int], guesses: list[str]) -> list[int]:
    vectors = _listed([reader.fields[position] for position in reader.vectors])
    if len(scalars) > 1:
        guesses.append(f"the vectors in {vectors} are left out")
        return scalars
    if len(reader.vectors) > 1:
        raise ValueError(f"the columns {vectors} all hold vectors; pick with --columns")
    if scalars:
        guesses.append(f"column {reader.fields[scalars[0]]!r} is left out, beside the vectors")
    return list(*reader.vectors.values())


def _mixed_units(reader: Reader, columns: list[int]) -> Iterator[str]:
    names = [reader.fields[position] for position in columns]
    geographic = reader.system is not None and reader.system.geographic
    degrees = [
        name
        for at, name in zip(columns, names, strict=True)
        if spellings.is_in_degrees(name) or (geographic and axis_of(reader, at) in (0, 1))
    ]
    lengths = [n for n in names if n not in degrees and spellings.is_a_length(n)] if degrees else []
    if lengths:
        yield (
            f"degrees in {_listed(degrees)} are mixed with lengths in {_listed(lengths)}. The "
            "ellipsoid holds the points, but its radii, axes and volume have no unit; project the "
            "points first"
        )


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
