"""The faces of mesh files, as triangles."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mvee_gpu.io.blame import blaming
from mvee_gpu.io.file import File
from mvee_gpu.io.file_set import Files
from mvee_gpu.io.formats import meshes, off, ply
from mvee_gpu.io.formats.polygons import Polygons
from mvee_gpu.io.text.lines import Text
from mvee_gpu.runtime.array_types import Ints

_POLYGONS: dict[str, Callable[[Text], Any]] = {
    "obj": meshes.obj_polygons,
    "off": off.polygons,
    "ply": ply.polygons,
}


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
    if (read := _POLYGONS.get(file.format)) is None:
        return np.empty((0, 3), np.int64)
    try:
        faces = read(Text.of(file.path, file.options.encoding))
        rows = (faces if isinstance(faces, Polygons) else Polygons.of(faces)).triangles()
    except (ValueError, IndexError, OverflowError) as error:
        raise ValueError(f"its faces are damaged ({error}); export the mesh again") from None
    if rows.size and not 0 <= rows.min() <= rows.max() < size:
        raise ValueError("a face names a vertex that it does not have; export the mesh again")
    return rows
