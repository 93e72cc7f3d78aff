"""The faces of mesh files, as triangles. A polygon becomes a fan of them, which covers it."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from mvee_gpu.io.blame import blaming
from mvee_gpu.io.file_set import File, Files
from mvee_gpu.io.formats import meshes, off, ply
from mvee_gpu.io.text.lines import Text
from mvee_gpu.runtime.aliases import Ints

_POLYGONS = {"obj": meshes.obj_polygons, "off": off.polygons, "ply": ply.polygons}


def triangles_of(files: Files) -> Ints | None:
    """Return the rows of each triangle's corners, or None if no file has faces."""
    if not any(file.format in (*_POLYGONS, "stl") for file in files.files):
        return None
    found, first = [], 0
    for file in files.files:
        size = sum(
            sum(len(chunk.values) for chunk in file.chunks(span))
            if span.rows is None
            else span.rows
            for span in file.reader.spans()
        )
        with blaming(file.name):
            found.append(first + _triangles(file, size))
        first += size
    return np.concatenate(found) if any(map(len, found)) else None


def _triangles(file: File, size: int) -> Ints:
    if file.format == "stl":
        if size % 3:
            raise ValueError("a facet does not have three corners, so it is damaged")
        return np.arange(size).reshape(-1, 3)
    read = _POLYGONS.get(file.format, lambda _: ())
    try:
        rows = np.fromiter(_fans(read(Text.of(file.path, file.options.encoding))), (np.int64, 3))
    except (ValueError, IndexError, OverflowError) as error:
        raise ValueError(f"its faces are damaged ({error}); export the mesh again") from None
    if rows.size and not 0 <= rows.min() <= rows.max() < size:
        raise ValueError("a face names a vertex that it does not have; export the mesh again")
    return rows


def _fans(polygons: Iterable[list[int]]) -> Iterator[tuple[int, int, int]]:
    for corners in polygons:
        rim = corners[1:] if len(corners) > 2 else corners[-1:] * 2
        yield from ((corners[0], *edge) for edge in pairwise(rim))
