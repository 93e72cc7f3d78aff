"""Small writers for each format, independent of the package's readers."""

import gzip

import h5py
import laspy
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pye57
import pypcd4
import zarr


def lines(points, mark=" ", lead=""):
    return "".join(lead + mark.join(map(repr, row)) + "\n" for row in points.tolist())


def las(path, points, version="1.2", **attributes):
    header = laspy.LasHeader(point_format=6 if version == "1.4" else 1, version=version)
    header.scales, header.offsets = np.full(3, 2.0**-10), np.floor(points.min(axis=0))
    data = laspy.LasData(header)
    data.x, data.y, data.z = points.T
    for name, values in attributes.items():
        data[name] = values
    data.write(path)


def ply(encoding, faces_first=False):
    def write(path, points):
        vertex = f"element vertex {len(points)}\nproperty uchar red\n"
        vertex += "".join(f"property double {axis}\n" for axis in "xyz")
        face = "element face 1\nproperty list uchar int vertex_indices\nproperty uchar flag\n"
        order = ">" if "big" in encoding else "<"
        records = np.zeros(len(points), [("red", "u1"), ("xyz", order + "f8", 3)])
        records["xyz"] = points
        bodies = [records.tobytes(), b"\3" + np.arange(3, dtype=order + "i4").tobytes() + b"\1"]
        if encoding == "ascii":
            bodies = [lines(points, lead="7 ").encode(), b"3 0 1 2 1\n"]
        step = -1 if faces_first else 1
        elements = "".join([vertex, face][::step])
        head = f"ply\nformat {encoding} 1.0\ncomment TextureFile none.png\n{elements}end_header\n"
        path.write_bytes(head.encode() + b"".join(bodies[::step]))

    return write


def pcd(encoding):
    def write(path, points):
        cloud = pypcd4.PointCloud.from_points(points, ("x", "y", "z"), (np.float64,) * 3)
        cloud.save(path, pypcd4.Encoding(encoding))

    return write


def binary_stl(path, points):
    facets = np.zeros(len(points) // 3, [("n", "<f4", 3), ("v", "<f4", (3, 3)), ("a", "<u2")])
    facets["v"] = points.reshape(-1, 3, 3)
    path.write_bytes(b"solid".ljust(80) + np.uint32(len(facets)).tobytes() + facets.tobytes())


def text_stl(path, points):
    loops = (lines(corners, lead=" vertex ") for corners in points.reshape(-1, 3, 3))
    facets = "".join(f"facet normal 0 0 1\nouter loop\n{v}endloop\nendfacet\n" for v in loops)
    path.write_text(f"solid a\n{facets}endsolid a\n")


def parquet(path, points, rows=100):
    table = pa.table({"id": np.arange(len(points)), **dict(zip("XYZ", points.T, strict=True))})
    pq.write_table(table, path, row_group_size=rows)


def e57(path, points, poses=((1, 0, 0, 0, 0, 0, 0),), **fields):
    """Store the points as they are, split among scans with the given quaternions and shifts."""
    with pye57.E57(str(path), "w") as file:
        for rows, pose in zip(
            np.array_split(np.arange(len(points)), len(poses)), poses, strict=True
        ):
            data = {f"cartesian{a}": points[rows, i] for i, a in enumerate("XYZ")}
            data |= {name: values[rows] for name, values in fields.items()}
            file.write_scan_raw(
                data, rotation=np.array(pose[:4], float), translation=np.array(pose[4:], float)
            )


def ptx(path, points):
    pose = lines(np.eye(4)[:, :3][[3, 0, 1, 2]]) + lines(np.eye(4))
    scans = (
        f"2\n{len(half) // 2}\n{pose}{lines(np.c_[half, half[:, 0]])}"
        for half in np.split(points, 2)
    )
    path.write_text("".join(scans))


def workbook(path, points):
    pd.DataFrame(points, columns=list("xyz")).to_excel(path, index=False)


def feather(path, points):
    table = pa.table(dict(zip("xyz", points.T, strict=True)))
    new = pa.ipc.new_stream if path.suffix == ".arrows" else pa.ipc.new_file
    with new(path, table.schema) as file:
        file.write_table(table, 100)


def hdf5(path, points):
    with h5py.File(path, "w") as file:
        file.create_dataset("scan/xyz", data=points, chunks=(50, 3))
        file["scan/intensity"] = np.arange(len(points))


def zarr_array(path, points):
    zarr.create_array(path, data=points, chunks=(50, 3))


def gzipped(write):
    def packed(path, points):
        write(path, points)
        path.write_bytes(gzip.compress(path.read_bytes()))

    return packed


def csv(path, points):
    path.write_text("x,y,z\n" + lines(points, ","))


WRITERS = {
    "a.las": las,
    "a.laz": las,
    "layered.laz": lambda path, points: las(path, points, "1.4"),
    "text.ply": ply("ascii"),
    "little.ply": ply("binary_little_endian"),
    "big.PLY": ply("binary_big_endian"),
    "faces-first.ply": ply("binary_big_endian", faces_first=True),
    "text-faces-first.ply": ply("ascii", faces_first=True),
    "a.ply.gz": gzipped(ply("binary_little_endian")),
    "text.pcd": pcd("ascii"),
    "binary.pcd": pcd("binary"),
    "packed.pcd": pcd("binary_compressed"),
    "a.obj": lambda path, p: path.write_text(
        f"mtllib a.mtl\n{lines(p, lead='v ')}vn 9 9 9\nf 1 2 3"
    ),
    "binary.stl": binary_stl,
    "text.stl": text_stl,
    "a.xyz": lambda path, points: path.write_text(lines(np.hstack([points, points]))),
    "a.pts": lambda path, points: path.write_text(f"{len(points)}\n{lines(points)}"),
    "a.csv": csv,
    "a.csv.gz": gzipped(csv),
    "a.parquet": parquet,
    "a.e57": lambda path, points: e57(path, points, [(1, 0, 0, 0, 0, 0, 0)] * 2),
    "a.ptx": ptx,
    "a.off": lambda path, p: path.write_text(f"OFF\n# a\n{len(p)} 1 0\n{lines(p)}3 0 1 2\n"),
    "molecule.xyz": lambda path, p: path.write_text(f"{len(p)}\n1 2 3\n{lines(p, lead='Cl ')}"),
    "a.xlsx": workbook,
    "a.ods": workbook,
    "a.feather": feather,
    "a.arrows": feather,
    "a.npy": np.save,
    "columns.npy": lambda path, points: np.save(path, np.asfortranarray(points, ">f8")),
    "records.npy": lambda path, p: np.save(path, np.rec.fromarrays(p.T[::-1], names="z,y,x")),
    "a.npz": lambda path, points: np.savez_compressed(path, cloud=points, count=len(points)),
    "axes.npz": lambda path, points: np.savez(path, **dict(zip("xyz", points.T, strict=True))),
    "a.h5": hdf5,
    "a.zarr": zarr_array,
}
