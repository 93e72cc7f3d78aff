"""A temporary copy of an iterator's blocks, for the jobs that read them several times."""

import pickle
import tempfile
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import IO

import numpy as np

from mvee_gpu.inputs.door import Input
from mvee_gpu.inputs.in_memory import Array
from mvee_gpu.inputs.labels import Labels
from mvee_gpu.inputs.streams import Source
from mvee_gpu.io.blame import no_room


@contextmanager
def rereadable(points: Input) -> Iterator[Input]:
    """Give the points as they are, or else their copy, which is gone when the block ends."""
    if not isinstance(points, Source) or not points.is_read_once:
        yield points
        return
    with ExitStack() as stack:
        with _writing():
            spool = _Spool(stack.enter_context(tempfile.TemporaryFile()))
        for chunk in points.chunks():
            spool.write(chunk)
        part = replace(points.parts[0], read=spool.read, rows=spool.rows)
        yield replace(points, parts=[part], is_read_once=False)


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise no_room(error.strerror) from None


class _Spool:
    """Labels are written as numbers, since a copy of one need not equal it."""

    def __init__(self, file: IO[bytes]) -> None:
        self.rows = 0
        self._file, self._starts = file, [0]
        self._numbers: dict[Hashable, int] = {}

    def write(self, chunk: Array) -> None:
        values = chunk.on_host()
        column = chunk.labels.copied(len(values)).columns[0] if chunk.labels else None
        is_coded = column is not None and column.dtype == object
        if is_coded:
            names, codes = Labels((column,)).coded(len(values))
            column = np.array([self._numbers.setdefault(n, len(self._numbers)) for n in names])[
                codes
            ]
        with _writing():
            pickle.dump((values, chunk.exact_below, column, is_coded), self._file, protocol=5)
            self._file.flush()
            self._starts.append(self._file.tell())
        self.rows += len(values)

    def read(self) -> Iterator[Array]:
        names = np.fromiter(self._numbers, object, len(self._numbers))
        for start in self._starts[:-1]:
            self._file.seek(start)
            values, exact_below, column, is_coded = pickle.load(self._file)
            labels = None if column is None else Labels((names[column] if is_coded else column,))
            yield Array(values, exact_below=exact_below, labels=labels)
