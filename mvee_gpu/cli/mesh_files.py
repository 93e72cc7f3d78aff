"""Ellipsoids as mesh files, in double precision so that survey coordinates survive."""

from typing import BinaryIO

import numpy as np

from mvee_gpu.geometry.surface import MESH_VERTICES, triangles
from mvee_gpu.runtime.aliases import Floats, Ints
from mvee_gpu.strategies.direct import Shapes


def joined_mesh(shapes: Shapes) -> tuple[Floats, Ints]:
    """The more ellipsoids, the coarser each."""
    count = max(128, MESH_VERTICES // max(len(shapes.center), 1))
    vertices, faces = triangles(shapes.center, shapes.axes * shapes.radii[:, None], count)
    faces = faces + count * np.arange(len(vertices))[:, None, None]
    return vertices.reshape(-1, 3), faces.reshape(-1, 3)


def write_ply(file: BinaryIO, vertices: Floats, faces: Ints) -> None:
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(vertices)}",
        *(f"property double {axis}" for axis in "xyz"),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    records = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
    records["count"], records["corners"] = 3, faces
    file.write("\n".join(header).encode() + vertices.astype("<f8").tobytes() + records.tobytes())


def write_obj(file: BinaryIO, vertices: Floats, faces: Ints) -> None:
    np.savetxt(file, vertices, "v %.17g %.17g %.17g")
    np.savetxt(file, faces + 1, "f %d %d %d")
