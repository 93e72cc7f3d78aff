"""Ellipsoids as triangle meshes, in double precision so that survey coordinates survive."""

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
from scipy.spatial import ConvexHull

from mvee_gpu.ellipsoid import Ellipsoid
from mvee_gpu.runtime.aliases import Floats, Ints


def triangles(ellipsoids: Sequence[Ellipsoid]) -> tuple[Floats, Ints]:
    """Return vertices on the surfaces, and faces that wind anticlockwise seen from outside.

    An ellipse lies in the plane z = 0.
    """
    sphere, faces = _sphere(max(128, 4096 // len(ellipsoids)))
    vertices = np.zeros((len(ellipsoids), len(sphere), 3))
    for surface, each in zip(vertices, ellipsoids, strict=True):
        d = each.dimension
        surface[:, :d] = each.center + sphere[:, :d] @ (each.axes * each.radii).T
    firsts = len(sphere) * np.arange(len(ellipsoids))
    return vertices.reshape(-1, 3), (faces + firsts[:, None, None]).reshape(-1, 3)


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


def _sphere(count: int) -> tuple[Floats, Ints]:
    """Spread points evenly on the unit sphere along a golden spiral, and triangulate them."""
    height = np.linspace(1, -1, 2 * count + 1)[1::2]
    angle, radius = np.arange(count) * np.pi * (3 - 5**0.5), np.sqrt(1 - height**2)
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])
    faces = ConvexHull(points).simplices.astype(np.int64)
    inward = np.linalg.det(points[faces]) < 0
    faces[inward] = faces[inward, ::-1]
    return points, faces
