"""Ellipsoids as mesh files, in double precision so that survey coordinates survive."""

import colorsys
import re
from collections.abc import Callable, Iterable
from itertools import repeat
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from mvee_gpu.geometry.surface import MESH_VERTICES, triangles
from mvee_gpu.runtime.aliases import Floats, Ints
from mvee_gpu.strategies.direct import Shapes

_LEAST_VERTICES = 128
_MOST_COMMENTS = 256
"""Readers limit the size of a PLY header, so more labels than this are left to the table."""

_FACET = (
    "facet normal %.9g %.9g %.9g\nouter loop\n"
    + "vertex %.17g %.17g %.17g\n" * 3
    + "endloop\nendfacet"
)


class Meshes(NamedTuple):
    vertices: Floats
    """(k, m, 3)."""
    faces: Ints
    """Those of each ellipsoid."""
    names: list[str]
    """One word for each group, or none for a single fit."""

    @staticmethod
    def of(shapes: Shapes, labels: Iterable[Any], *, enclosing: bool) -> "Meshes":
        """The more ellipsoids, the coarser each."""
        count = max(_LEAST_VERTICES, MESH_VERTICES // max(len(shapes.center), 1))
        mesh = triangles(shapes.center, shapes.axes, shapes.radii, count, enclosing=enclosing)
        return Meshes(*mesh, list(map(_word, labels)))

    @property
    def colours(self) -> Floats:
        """Hues a golden angle apart, so that neighbours differ."""
        hues = np.arange(len(self.names)) * 0.618034 % 1
        return np.reshape([colorsys.hsv_to_rgb(hue, 0.65, 0.9) for hue in hues], (-1, 3))

    @property
    def joined_faces(self) -> Ints:
        count, size = self.vertices.shape[:2]
        return np.asarray(self.faces + size * np.arange(count)[:, None, None])


def _word(label: Any) -> str:
    text = "_".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return re.sub(r"[^\w.+-]", "_", text)[:64] or "_"


def _ply(file: BinaryIO, meshes: Meshes) -> None:
    """A group's vertices have its colour, and its row in the table as `group`."""
    fields = dict.fromkeys("xyz", ("double", "<f8"))
    if meshes.names:
        fields |= dict.fromkeys(("red", "green", "blue"), ("uchar", "u1")) | {
            "group": ("int", "<i4")
        }
    vertices = np.empty(
        meshes.vertices.shape[:2], [(name, kind) for name, (_, kind) in fields.items()]
    )
    extras = *(255 * meshes.colours.T[..., None]), np.arange(len(meshes.names))[:, None]
    for name, values in zip(fields, [*np.moveaxis(meshes.vertices, 2, 0), *extras], strict=False):
        vertices[name] = values
    corners = meshes.joined_faces.reshape(-1, 3)
    faces = np.empty(len(corners), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"], faces["corners"] = 3, corners
    named = meshes.names if len(meshes.names) <= _MOST_COMMENTS else []
    header = [
        "ply",
        "format binary_little_endian 1.0",
        *(f"comment group {at} {name}" for at, name in enumerate(named)),
        f"element vertex {vertices.size}",
        *(f"property {kind} {name}" for name, (kind, _) in fields.items()),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    file.write("\n".join(header).encode("ascii", "backslashreplace"))
    file.write(vertices.tobytes() + faces.tobytes())


def _obj(file: BinaryIO, meshes: Meshes) -> None:
    """Each group is a named object, with a colour after each vertex."""
    colours = meshes.colours
    for at, (vertices, faces) in enumerate(zip(meshes.vertices, meshes.joined_faces, strict=True)):
        colour = " {:.3f} {:.3f} {:.3f}".format(*colours[at]) if meshes.names else ""
        file.write(f"o {meshes.names[at]}\n".encode() if meshes.names else b"")
        np.savetxt(file, vertices, "v %.17g %.17g %.17g" + colour)
        np.savetxt(file, faces + 1, "f %d %d %d")


def _stl(file: BinaryIO, meshes: Meshes) -> None:
    """As text, with a solid for each group: binary STL has no names, and only single precision."""
    for vertices, name in zip(meshes.vertices, meshes.names or repeat("ellipsoid"), strict=False):
        corners = vertices[meshes.faces]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        file.write(f"solid {name}\n".encode("ascii", "backslashreplace"))
        np.savetxt(file, np.hstack([normals, corners.reshape(-1, 9)]), _FACET)
        file.write(f"endsolid {name}\n".encode("ascii", "backslashreplace"))


WRITERS: dict[str, Callable[[BinaryIO, Meshes], None]] = {".ply": _ply, ".obj": _obj, ".stl": _stl}
