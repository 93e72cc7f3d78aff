"""Ellipsoids as mesh files, in double precision so that survey coordinates survive."""

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.geometry.surface import MESH_VERTICES, triangles
from mvee_gpu.runtime.aliases import Floats, Ints


def joined_mesh(ellipsoids: Sequence[Ellipsoid]) -> tuple[Floats, Ints]:
    """The more ellipsoids, the coarser each."""
    if not ellipsoids:
        return np.empty((0, 3)), np.empty((0, 3), dtype=np.int64)
    count = max(128, MESH_VERTICES // len(ellipsoids))
    meshes = [triangles(each.center, each.axes * each.radii, count) for each in ellipsoids]
    faces = [faces + number * count for number, (_, faces) in enumerate(meshes)]
    return np.concatenate([vertices for vertices, _ in meshes]), np.concatenate(faces)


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
