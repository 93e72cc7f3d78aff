"""Which fields of a file are the coordinates. Where that would be a guess, it is refused."""

import numbers
import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby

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

_MOST_LEVELS = 10
"""A column with so few whole values, among columns with fractions, may hold codes."""

_MOST_AXES = 8
"""A table with more rows is not taken for a transposed one."""

_NAMED = 12
"""More columns are suggested by their numbers."""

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


def choose(reader: Reader, options: ReadOptions) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the fields of the coordinates and of the labels."""
    labels = tuple(field_of(reader, options, name) for name in options.labels)
    if len(set(labels)) < len(labels):
        raise ValueError(f"--group-by must name each column once, not {list(options.labels)}")
    radius = [] if options.radius is None else [_find(reader.fields, options.radius)]
    aside = {*labels, *radius}
    if options.columns is not None:
        columns = _asked_for(reader, options.columns)
    elif options.expected:
        columns = _as_expected(reader, options.expected, aside)
    else:
        columns = _usual(reader, aside)
    columns = [position for position in columns if position not in radius]
    if not columns:
        raise ValueError("the column of radii cannot be the only one; add centres to --columns")
    check_shape((None, len(columns) + len(radius)), "the table")
    return (*columns, *radius), labels


def flag_for(reader: Reader, positions: Sequence[int]) -> str:
    """Return --columns, ready to paste."""
    names = [reader.fields[at] for at in positions]
    is_plain = all(
        name and "," not in name and reader.fields.count(name) == 1 for name in names[:_NAMED]
    )
    if len(names) > _NAMED or not is_plain:
        runs = (
            [at for _, at in run] for _, run in groupby(enumerate(positions), lambda x: x[1] - x[0])
        )
        names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    text = ",".join(names)
    return "--columns " + (text if re.fullmatch(r"\w[\w,.-]*", text) else shlex.quote(text))


def _doubt(reader: Reader, cause: str, without: Sequence[int], among: Sequence[int]) -> ValueError:
    choices = [flag_for(reader, each) for each in (without, among) if each]
    return ValueError(f"{cause}; give {' or '.join(choices)}")


def _as_expected(reader: Reader, expected: Sequence[str], aside: set[int]) -> list[int]:
    """Match the columns of a fit by name or meaning, or by position if either side has no names."""
    if {name.casefold() for name in expected} <= {name.casefold() for name in reader.fields}:
        return _asked_for(reader, expected)
    if (axes := spellings.same_axes(expected, reader.fields)) is not None:
        return axes
    usual = _usual(reader, aside)
    if all(map(str.isdecimal, expected)) or all(reader.fields[at].isdecimal() for at in usual):
        return usual
    raise ValueError(
        f"it lacks some of the columns {_listed(expected)}. Name its own that match them, in that "
        f"order, as in {flag_for(reader, usual)}"
    )


def _asked_for(reader: Reader, wanted: Sequence[str | int] | str) -> list[int]:
    if isinstance(wanted, str):
        wanted = [wanted] if wanted in reader.fields else wanted.split(",")
    found = (at for name in wanted for at in _run_of(reader.fields, name))
    columns = [part for position in found for part in reader.vectors.get(position, [position])]
    if not columns or len(set(columns)) < len(columns):
        raise ValueError(f"--columns must name one or more columns, each once, not {list(wanted)}")
    return columns


def _usual(reader: Reader, aside: set[int]) -> list[int]:
    if reader.doubt:
        raise ValueError(reader.doubt)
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
        return _declared(reader, aside)
    if axes := _by_name(reader, aside, usable):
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
    _refuse_axes_as_rows(reader, usable)
    usable = _with_vectors(reader, usable) if reader.vectors else _without_numbering(reader, usable)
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


def _declared(reader: Reader, aside: set[int]) -> list[int]:
    """Take the file's own point, unless named columns repeat it and have at least its axes."""
    point, named = list(reader.point), _named_beside_point(reader, aside)
    return named if named == _twins(reader) and len(named) >= len(point) else point


def _named_beside_point(reader: Reader, aside: set[int]) -> list[int]:
    try:
        return _by_name(reader, aside | {*reader.point}, [])
    except ValueError:
        return []


def _twins(reader: Reader) -> Sequence[int]:
    if reader.twins is None:
        named = _named_beside_point(reader, set())
        top = _top(reader, [*named[:2], *reader.point[:2]] if named else [])
        reader.twins = named if np.array_equal(top[:, :2], top[:, 2:], equal_nan=True) else []
    return reader.twins


def axis_of(reader: Reader, position: int) -> int | None:
    """Return which of x, y and z a field is in the file's reference system, if any."""
    if not reader.point:
        return {"x": 0, "y": 1, "z": 2}.get(reader.fields[position])
    axes = reader.point if position in reader.point else _twins(reader)
    return axes.index(position) if position in axes else None


def _by_name(reader: Reader, aside: set[int], usable: list[int]) -> list[int]:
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
    others = [at for at in usable if at not in axes.positions]
    others = [at for at in others if not spellings.may_be_numbering(fields[at])]
    following = [at for at in others if at == max(axes.positions) + 1 and len(axes.positions) == 2]
    unit = spellings.unit_of(fields[axes.positions[0]])
    thirds = [
        *axes.heights,
        *(at for at in following if unit and spellings.unit_of(fields[at]) == unit),
    ]
    if thirds and usable:
        cause = f"column {fields[thirds[0]]!r} may be a third coordinate"
        raise _doubt(reader, cause, axes.positions, [*axes.positions, thirds[0]])
    if others and not stored:
        cause = "its only x and y are keys or an index, and may just number the tiles"
        raise _doubt(reader, cause, others, axes.positions)
    return axes.positions


def _refuse_axes_as_rows(reader: Reader, usable: list[int]) -> None:
    if reader.is_text and reader.numeric[0] is False and len(usable) > 1:
        with suppress(StopIteration):
            top = next(reader.read(reader.spans()[0], Pick((usable[0],), (0,)), True))
            names = [reader.fields[0], *top.extras[0].tolist()]
            if len(names) <= _MOST_AXES and spellings.named_axes(names):
                raise ValueError(
                    "its rows are named as coordinates, so it seems transposed. Save it with a "
                    f"point in each row; or if it has that, give {flag_for(reader, usable)}"
                )


def _without_numbering(reader: Reader, usable: list[int]) -> list[int]:
    """Leave out what plainly only numbers the rows, and refuse what may number or class them."""
    fields, nameless = reader.fields, list(reader.fields) == numbered(len(reader.fields))
    if nameless and not reader.is_text:
        return usable
    top, whole = _top(reader, [at for at in usable if reader.numeric[at]]), {}
    for at, column in zip((at for at in usable if reader.numeric[at]), top.T, strict=False):
        if len(values := column[np.isfinite(column)]) and (values == np.round(values)).all():
            whole[at] = values
    kept = [
        at for at in usable if at not in whole or not _is_numbering(reader, at, whole[at], usable)
    ]
    fitted = kept[:3] if reader.layout == "leading" else kept
    is_rare = 2 * len(whole.keys() & fitted) < len(fitted)
    doubts = {
        at: _doubt_of(fields[at], whole[at], at, kept, is_rare) for at in fitted if at in whole
    }
    if reader.layout == "leading" and nameless:  # there only a first column can shift the others
        is_shifted = len(kept) > 3 and [at in whole for at in kept[:3]] == [True, False, False]
        doubts = {kept[0]: "number the points"} if is_shifted else {}
    if doubted := [at for at, doubt in doubts.items() if doubt]:
        cause = f"column {fields[doubted[0]]!r} may {doubts[doubted[0]]}, or be a coordinate"
        raise _doubt(reader, cause, [at for at in kept if at not in doubted][: len(fitted)], fitted)
    return kept


def _is_numbering(reader: Reader, position: int, values: Floats, usable: list[int]) -> bool:
    name, steps = reader.fields[position], np.diff(values)
    counts = len(steps) > 0 and bool((steps == 1).all())
    if spellings.is_numbering(name):
        rises = len(values) >= _LEAST_RUN and bool((steps > 0).all())
        return counts or rises or not spellings.may_be_a_measure(name, reader.fields)
    if name == "0" and position == 0:
        return counts and len(values) >= _LEAST_RUN and len(usable) > 3
    return counts and spellings.may_be_numbering(name)


def _doubt_of(name: str, values: Floats, position: int, kept: list[int], is_rare: bool) -> str:
    """Say what else a column of whole numbers may do. `is_rare` tells that most have fractions."""
    steps, levels = np.diff(values), len(np.unique(values))
    is_run = len(values) >= _LEAST_RUN and len(kept) > 2 and (steps > 0).all()
    is_counter = is_run and ((steps == 1).all() or (is_rare and position == kept[0]))
    if is_counter or spellings.is_numbering(name):
        return "number the rows"
    is_few = is_rare and 1 < levels <= min(_MOST_LEVELS, len(values) / 3)
    return "hold codes for --group-by" if is_few or spellings.is_a_code(name) else ""


def _top(reader: Reader, positions: Sequence[int]) -> Floats:
    with suppress(ValueError, StopIteration, IndexError):  # reading the points will say why
        chunk = next(reader.read(reader.spans()[0], Pick(tuple(positions)), True))
        return np.asarray(chunk.points, dtype=np.float64)
    return np.empty((0, len(positions)))


def _with_vectors(reader: Reader, scalars: list[int]) -> list[int]:
    vectors = _listed([reader.fields[position] for position in reader.vectors])
    names = {at: reader.fields[at] for at in scalars}
    if scalars := [
        at
        for at, name in names.items()
        if not (spellings.is_numbering(name) or spellings.is_a_code(name))
    ]:
        raise _doubt(
            reader,
            f"it has numbers beside the vectors in {vectors}",
            [min(reader.vectors)],
            scalars,
        )
    if len(reader.vectors) > 1:
        raise ValueError(f"the columns {vectors} all hold vectors; pick with --columns")
    return list(*reader.vectors.values())


def _run_of(fields: Sequence[str], wanted: str | int) -> Sequence[int]:
    """Return one position, or those of a range such as 0-5."""
    if wanted not in fields and (ends := re.fullmatch(r" *(\d+)-(\d+) *", str(wanted))):
        return range(_find(fields, int(ends[1])), _find(fields, int(ends[2])) + 1)
    return [_find(fields, wanted)]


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
