"""Ellipsoids as mesh files, in double precision so that survey coordinates survive."""

import colorsys
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, BinaryIO

import numpy as np

from mvee_gpu.export.kinds import MARK
from mvee_gpu.geometry.surface import MESH_VERTICES, triangles
from mvee_gpu.runtime.array_types import Floats, Ints, Reals
from mvee_gpu.strategies.fits import Fits

_LEAST_VERTICES = 128
_MOST_COMMENTS = 256
"""Readers limit the size of a PLY header, so more labels than this are left to the table."""

_FACET = (
    "facet normal %.9g %.9g %.9g\nouter loop\n"
    + "vertex %.17g %.17g %.17g\n" * 3
    + "endloop\nendfacet"
)


_RUN_VERTICES = 1 << 15
"""Meshes are made and written so many vertices at a time."""


class Meshes:
    """The more ellipsoids, the coarser each. `labels` is empty for a single fit."""

    def __init__(self, shapes: Fits, labels: Iterable[Any]) -> None:
        self._shapes = shapes
        self.count = len(shapes.center)
        self.size = max(_LEAST_VERTICES, MESH_VERTICES // max(self.count, 1))
        self.faces = self._made(slice(0))[1]
        """Those of each ellipsoid."""
        self.names = _distinct(map(_word, labels))

    def _made(self, rows: slice) -> tuple[Floats, Ints]:
        center, axes, radii = (
            each[rows] for each in (self._shapes.center, self._shapes.axes, self._shapes.radii)
        )
        return triangles(center, axes, radii, self.size, enclosing=True)

    def runs(self) -> Iterator[Ints]:
        """Yield the numbers of a few ellipsoids at a time."""
        step = max(_RUN_VERTICES // self.size, 1)
        return (np.arange(at, min(at + step, self.count)) for at in range(0, self.count, step))

    def vertices(self, run: Ints) -> Floats:
        """Return (k, size, 3)."""
        return self._made(slice(run[0], run[-1] + 1))[0]

    def each(self) -> Iterator[tuple[int, Floats]]:
        for run in self.runs():
            yield from zip(run.tolist(), self.vertices(run), strict=True)


def _colour(number: int) -> tuple[float, float, float]:
    """Hues a golden angle apart, so that neighbours differ."""
    return colorsys.hsv_to_rgb(number * 0.618034 % 1, 0.65, 0.9)


def _word(label: Any) -> str:
    text = "_".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return re.sub(r"[^\w.+-]", "_", text)[:64] or "_"


def _distinct(words: Iterable[str]) -> list[str]:
    """A word that is taken gains its row in the table, after a mark that no word has."""
    names: dict[str, None] = {}
    for at, word in enumerate(words):
        names[f"{word}~{at}" if word in names else word] = None
    return list(names)


def _ply(file: BinaryIO, meshes: Meshes) -> None:
    """A group's vertices have its colour, and its row in the table as `group`."""
    properties = [f"double {axis}" for axis in "xyz"]
    record: list[Any] = [("place", "<f8", 3)]
    if meshes.names:
        properties += ["uchar red", "uchar green", "uchar blue", "int group"]
        record += [("colour", "u1", 3), ("group", "<i4")]
    named = meshes.names if len(meshes.names) <= _MOST_COMMENTS else []
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment {MARK}",
        *(f"comment group {at} {name}" for at, name in enumerate(named)),
        f"element vertex {meshes.count * meshes.size}",
        *(f"property {each}" for each in properties),
        f"element face {meshes.count * len(meshes.faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    file.write("\n".join(header).encode("ascii", "backslashreplace"))
    for run in meshes.runs():
        vertices = np.empty((len(run), meshes.size), record)
        vertices["place"] = meshes.vertices(run)
        if meshes.names:
            vertices["colour"] = 255 * np.array(list(map(_colour, run.tolist())))[:, None]
            vertices["group"] = run[:, None]
        file.write(vertices.tobytes())
    for run in meshes.runs():
        faces = np.empty((len(run), len(meshes.faces)), [("count", "u1"), ("corners", "<i4", 3)])
        faces["count"], faces["corners"] = 3, meshes.faces + meshes.size * run[:, None, None]
        file.write(faces.tobytes())


def _lines(pattern: str, rows: Reals) -> bytes:
    return ((pattern + "\n") * len(rows) % tuple(rows.ravel().tolist())).encode()


def _obj(file: BinaryIO, meshes: Meshes) -> None:
    """Each group is a named object, with a colour after each vertex."""
    file.write(f"# {MARK}\n".encode())
    for at, vertices in meshes.each():
        colour = " {:.3f} {:.3f} {:.3f}".format(*_colour(at)) if meshes.names else ""
        file.write(f"o {meshes.names[at]}\n".encode() if meshes.names else b"")
        file.write(_lines("v %.17g %.17g %.17g" + colour, vertices))
        file.write(_lines("f %d %d %d", meshes.faces + (at * meshes.size + 1)))


def _stl(file: BinaryIO, meshes: Meshes) -> None:
    """As text, with a solid for each group: binary STL has no names, and only single precision."""
    for at, vertices in meshes.each():
        name, corners = meshes.names[at] if meshes.names else "ellipsoid", vertices[meshes.faces]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        file.write(f"solid {name}\n".encode("ascii", "backslashreplace"))
        file.write(_lines(_FACET, np.hstack([normals, corners.reshape(-1, 9)])))
        file.write(f"endsolid {name} {MARK}\n".encode("ascii", "backslashreplace"))


WRITERS: dict[str, Callable[[BinaryIO, Meshes], None]] = {".ply": _ply, ".obj": _obj, ".stl": _stl}
