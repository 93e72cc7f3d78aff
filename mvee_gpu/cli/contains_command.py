"""`mvee-gpu contains`."""

import gc
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mvee_gpu.applications.cover.result import Cover
from mvee_gpu.applications.groups.nearest import refuse_if_unfair, warn_of_flats
from mvee_gpu.applications.groups.own_group import from_own_group
from mvee_gpu.applications.groups.result import Groups
from mvee_gpu.backends.queries import nearest_of
from mvee_gpu.cli import summary
from mvee_gpu.cli.arguments import READING, Exit, values_of
from mvee_gpu.cli.progress import bar
from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.export import kinds
from mvee_gpu.export.kinds import Output
from mvee_gpu.export.sheets import as_csv
from mvee_gpu.inputs.column_names import Names
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import as_read
from mvee_gpu.io import stored, stored_labels
from mvee_gpu.io.atomic import replacing
from mvee_gpu.io.blame import blaming
from mvee_gpu.io.columns import FILE_LABEL, with_file_label
from mvee_gpu.io.file_set import Files, open_files
from mvee_gpu.io.formats.contract import ReadOptions, numbered
from mvee_gpu.runtime.array_types import Floats, Ints

_LINES = 1 << 16

_ADDED = {
    "inside": ("u1", "1 if it is inside the fit"),
    "distance": ("<f8", "0 at centre, 1 on the surface"),
}
"""The dimensions of `--annotate`, with the dtype and the description of each."""

_NEAREST = "the nearest group is: "


class Measured(NamedTuple):
    distances: Floats
    nearest: Ints | None = None
    """The position of each row's nearest group, or −1."""


Measure: TypeAlias = Callable[[Array], Measured]


def run(arguments: Namespace) -> int:
    output, copy = arguments.output, arguments.annotate
    as_json = arguments.json or (output and output.suffix.lower() == ".json")
    asked = [
        Output("--output", output, kinds.LISTED if as_json else kinds.DISTANCES),
        Output("--annotate", copy, kinds.COPY),
    ]
    inputs = [str(arguments.fit), *arguments.files]
    kinds.check([each for each in asked if each.path], inputs, overwrite=arguments.overwrite)
    fit = _load(arguments.fit)
    names, labels, measure = _measure_for(fit, arguments)
    dimension = len(names) if isinstance(fit, Groups) else fit.dimension
    nearest = fit if arguments.nearest and isinstance(fit, Groups) else None
    reading = replace(
        ReadOptions(**values_of(arguments, READING)),
        expected=names or numbered(dimension),
        labels=labels,
    )
    with ExitStack() as stack:
        files = stack.enter_context(open_files(arguments.files, reading))
        if len(files.columns) != dimension:
            raise ValueError(
                f"the fit is {dimension}-D, but the points have the columns "
                f"{summary.used(files.columns, [])}; pick with --columns"
            )
        files.check_like(names)
        measure = _beside(fit, files.longitude, measure)
        if isinstance(fit, Groups) and FILE_LABEL in files.labels:
            at = files.labels.index(FILE_LABEL)
            files = files.known_as({str(k[at] if isinstance(k, tuple) else k) for k in fit})
        file = stack.enter_context(replacing(output)) if output else None
        write = (lambda text: file.write(text.encode())) if file else sys.stdout.write
        counts = np.zeros(3, dtype=np.int64)  # inside, outside, skipped
        runs = _distances(measure, files, counts)
        if copy:
            runs = stack.enter_context(closing(_annotating(runs, files, copy, nearest)))
        if as_json:
            _json(runs, nearest, files, counts, write)
        elif output or not copy:
            _csv(runs, nearest, write)
        deque(runs, maxlen=0)
    inside, outside, skipped = counts.tolist()
    print(
        f"{inside:,} of {inside + outside:,} points are inside, by the columns "
        f"{summary.used(files.columns, [])}{summary.skipped(inside + outside, skipped, files)}",
        file=sys.stdout if output or (copy and not as_json) else sys.stderr,
    )
    return Exit.SUCCESS


def _annotating(
    runs: Iterator[Measured], files: Files, path: Path, groups: Groups | None
) -> Generator[Measured, None, None]:
    """Pass the runs on, and write the file's points with them."""
    from mvee_gpu.io.formats.las import Las
    from mvee_gpu.io.las_copy import LasCopy

    if len(files.files) > 1 or not isinstance(reader := files.files[0].reader, Las):
        raise ValueError("--annotate copies one LAS or LAZ file; give one, or use --output")
    added, labels = dict(_ADDED), np.full(1, np.nan)
    if groups is not None:
        are_numbers = all(
            key is None or (type(key) in (int, float) and float(key) == key) for key in groups
        )
        labels = np.array([*(groups if are_numbers else range(len(groups))), None], np.float64)
        added["nearest"] = "<f8", _NEAREST + ("its label" if are_numbers else "its row")
    elif reader.descriptions.get("nearest", "").startswith(_NEAREST):
        added["nearest"] = "<f8", _NEAREST + "not asked"
    with replacing(path) as file:
        copy = LasCopy(reader, file, added, packed=path.suffix.lower() == ".laz")
        for measured in runs:
            with blaming(files.files[0].name):
                records = copy.following(len(measured.distances))
            records["inside"], records["distance"] = measured.distances <= 1, measured.distances
            if "nearest" in added:
                records["nearest"] = labels[-1 if groups is None else measured.nearest]
            copy.write(records)
            yield measured
        copy.finish()


def _beside(fit: Ellipsoid | Groups, longitude: int | None, measure: Measure) -> Measure:
    """Spell longitudes as the fit does: beside one at 181°, −179° is 181°."""
    if longitude is None:
        return measure
    centers = (fit._shapes().center if isinstance(fit, Groups) else fit.center[None])[:, longitude]
    if not len(centers) or np.ptp(centers) > 90:
        return measure

    def turned(chunk: Array) -> Measured:
        values, plain = chunk.values.astype(np.float64), measure(chunk)
        turns = np.round((centers.mean() - values[:, longitude]) / 360)
        turns[~(plain.distances > 1)] = 0
        values[:, longitude] += 360 * turns
        return measure(chunk._replace(values=values)) if turns.any() else plain

    return turned


def _measure_for(fit: Ellipsoid | Groups, arguments: Namespace) -> tuple[Names, Names, Measure]:
    """Also return the columns of the fit, and those that must be read as labels."""
    if isinstance(fit, Groups) and not (isinstance(fit, Cover) or arguments.nearest):
        labels = arguments.group_by or fit._group_by
        if len(labels) < len(fit._group_by) and fit._group_by[0] == FILE_LABEL:
            labels = with_file_label(labels)
        distances = from_own_group(fit)
        return fit._names(), tuple(labels), lambda chunk: Measured(distances(chunk))
    if arguments.group_by:
        reason = (
            "--nearest needs no labels" if arguments.nearest else f"{arguments.fit} holds one fit"
        )
        raise ValueError(f"{reason}, so --group-by means nothing to it")
    if isinstance(fit, Ellipsoid):
        if arguments.nearest:
            raise ValueError(f"{arguments.fit} holds one fit; --nearest needs those of --group-by")
        return fit.columns or (), (), lambda chunk: Measured(fit.distance(chunk.values))
    if not fit:
        raise ValueError(f"{arguments.fit} holds no groups")
    frames, told = [each.ellipsoid._frame for each in fit.values()], not arguments.nearest

    def note(count: int) -> None:
        nonlocal told
        if not told:
            warn_of_flats(count)
        told = True

    def own_files(chunk: Array) -> Measured:
        assert chunk.labels is not None
        (name,), _ = chunk.labels.coded(len(chunk.values))
        own = [frame for (file, _), frame in zip(fit, frames, strict=True) if as_read(file) == name]
        return Measured(nearest_of(own, chunk, note).distances)

    if fit._group_by == (FILE_LABEL, "piece") and not arguments.nearest:
        return fit._names(), (FILE_LABEL,), own_files

    def measure(chunk: Array) -> Measured:
        found = nearest_of(frames, chunk, note)
        if not isinstance(fit, Cover):
            refuse_if_unfair(list(fit), frames, found)
        return Measured(found.distances, found.numbers)

    return fit._names(), (), measure


def _load(path: Path) -> Ellipsoid | Groups:
    try:
        with path.open("rb") as file:
            head = file.read(64)  # so that a huge scan, given first by mistake, is not loaded
            with _without_collection():
                record = stored.loads(head + file.read() if b"{" in head else head)
        if isinstance(record, dict) and "groups" in record:
            if "assignment" in record:
                return Cover.from_dict(record)
            return Groups._restored(record, lazily=True)
        return Ellipsoid.from_dict(record)
    except ValueError as error:
        raise ValueError(f"{path}: {error}. Give the JSON from `mvee-gpu fit` first") from None


@contextmanager
def _without_collection() -> Iterator[None]:
    """The collector would go over millions of new lists again and again, and find no garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _distances(measure: Measure, files: Files, counts: Any) -> Iterator[Measured]:
    """Yield the distances in runs, with NaN for rows that are skipped, and add to `counts`."""
    with bar("measuring", files.source().rows) as advance:
        for file, span in files.spans:
            for chunk in (each for each in file.chunks(span) if len(each.values)):
                distances, nearest = measure(chunk)
                distances[~np.isfinite(chunk.values).all(axis=1)] = np.nan
                counts += (distances <= 1).sum(), (distances > 1).sum(), np.isnan(distances).sum()
                for run in (slice(at, at + _LINES) for at in range(0, len(distances), _LINES)):
                    yield Measured(distances[run], None if nearest is None else nearest[run])
                advance(int(counts.sum()))
    if not counts.any():
        raise ValueError(f"there are no points in {files.files[0].name}")


def _csv(runs: Iterator[Measured], groups: Groups | None, write: Callable[[str], object]) -> None:
    """With `groups`, each line ends with the label of the nearest."""
    header, first, endings = "row,inside,distance\n", 0, ["\n"]
    if groups is not None:
        titles = [title + "_" * (title in header[:-1].split(",")) for title in groups._group_by]
        cells = (key if len(titles) > 1 else [key] for key in groups)
        named, *endings = as_csv(["", *each] for each in (titles, *cells, [""] * len(titles)))
        header = header[:-1] + named
    for distances, nearest in runs:
        numbers = [0] * len(distances) if groups is None or nearest is None else nearest.tolist()
        lines = [
            f"{row},{'true' if distance <= 1 else 'false'},{distance!r}{endings[number]}"
            for row, (distance, number) in enumerate(
                zip(distances.tolist(), numbers, strict=True), first
            )
            if distance == distance
        ]
        write(header + "".join(lines))
        header, first = "", first + len(distances)


def _json(
    runs: Iterator[Measured],
    groups: Groups | None,
    files: Files,
    counts: Any,
    write: Callable[[str], object],
) -> None:
    every, nearest = zip(*runs, strict=True)
    distances, (inside, outside, skipped) = np.concatenate(every), counts.tolist()
    record = {
        "format_version": stored.FORMAT_VERSION,
        "columns": files.columns,
        "n_points": inside + outside,
        "n_inside": inside,
        "n_skipped": skipped,
        **({"where": files.where} if files.where else {}),
        "inside": (distances <= 1).tolist(),
        "distance": stored.strict(distances),
    }
    if groups is not None:
        labels = [*map(stored_labels.encode, groups), None]
        record["label"] = [labels[at] for at in np.concatenate(nearest).tolist()]
    write(stored.dumps(record) + "\n")
