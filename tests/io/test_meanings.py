"""What formats say about their values: poses, flags, packing, counts and reference systems."""

import json
import struct
from pathlib import Path

import h5py
import laspy
import numpy as np
import openpyxl
import pandas as pd
import pyproj
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from mvee_gpu import mvee, read_points
from mvee_gpu.io.formats import e57
from mvee_gpu.runtime.sizes import SIZES
from tests.io import writers
from tests.io.test_formats import POINTS, written
from tests.io.writers import lines

UTM = (
    'PROJCS["WGS 84 / UTM zone {0}N",GEOGCS["WGS 84",AUTHORITY["EPSG","4326"]],'
    'AUTHORITY["EPSG","326{0}"]]'
)


def test_public_scans(samples):
    folder, _ = samples
    for name, facts in json.loads((folder / "expected-scans.json").read_text()).items():
        points = read_points(folder / name)
        shape = mvee(points).ellipsoid
        assert (len(points), shape.rank) == (facts["n_points"], facts["rank"]), name
        assert np.log(shape.radii).sum() == pytest.approx(facts["sum_log_radii"], abs=1e-4), name


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("name", "version"), [("a.las", "1.2"), ("a.laz", "1.2"), ("a.laz", "1.4")]
)
def test_withheld_points_are_skipped_and_counted(command, monkeypatch, name, version, streamed):
    monkeypatch.setattr(SIZES, "loaded_bytes", -1 if streamed else 1 << 30)
    points = np.vstack([POINTS[:3] * 20, POINTS])
    writers.las(name, points, version, withheld=np.arange(603) < 3)
    assert_array_equal(read_points(name), POINTS)
    assert_array_equal(read_points(name, keep_withheld=True), points)
    assert "skipped 3 rows as withheld" in command("fit", name)[1]
    fit = json.loads(command("fit", name, "--json")[1])
    assert (fit["n_skipped"], fit["support"]) == (3, (mvee(POINTS).support + 3).tolist())
    assert "603 in 3-D" in command("fit", name, "--keep-withheld")[1]
    writers.las(name, POINTS, version, withheld=np.ones(600, bool))
    assert "--keep-withheld" in command("fit", name)[2]


def in_system(name, system):
    writers.las(name, POINTS, "1.4")
    data = laspy.read(name)
    if isinstance(system, int):
        kind, key = (2, 2048) if system < 5000 else (1, 3072)
        keys = struct.pack("<12H", 1, 1, 0, 2, 1024, 0, 1, kind, key, 0, 1, system)
        data.vlrs.append(laspy.VLR("LASF_Projection", 34735, record_data=keys))
    else:
        data.evlrs.append(laspy.VLR("LASF_Projection", 2112, record_data=system.encode()))
    data.write(name)
    return name


def test_reference_systems(command):
    ten, same, eleven = (
        in_system("a.las", 32610),
        in_system("b.las", UTM.format(10)),
        in_system("c.laz", 32611),
    )
    assert len(read_points([ten, same, written(Path(), "a.csv")])) == 1800
    assert "system    EPSG:32610 (WGS 84 / UTM zone 10N)" in command("fit", same)[1]
    with pytest.raises(ValueError, match=r"b.las is in EPSG:32610.*c.laz is in EPSG:32611"):
        read_points([same, eleven])
    assert command("fit", ten, eleven, "--ignore-crs")[0] == 0
    heights = [pyproj.CRS(f"EPSG:32610+{code}").to_wkt("WKT1_GDAL") for code in (5703, 6360)]
    with pytest.raises(ValueError, match=r"5703.*6360"):
        read_points([in_system(f"{i}.las", text) for i, text in enumerate(heights)])
    with pytest.warns(UserWarning, match="degrees"):
        read_points(in_system("d.las", 4326), where="-90 < x < 90 and -90 < y < 90")


def test_e57_poses_and_invalid_returns(tmp_path, monkeypatch):
    monkeypatch.setattr(SIZES, "e57_rows", 128)
    states, half = (np.arange(600) % 50 == 7) * np.int8(2), 0.5**0.5
    poses = [(1, 0, 0, 0, 5e5, 0, 0), (half, 0, 0, half, 0, 0, 9)]
    writers.e57(tmp_path / "a.e57", POINTS, poses, cartesianInvalidState=states)
    turned = POINTS[300:, [1, 0, 2]] * [-1, 1, 1] + [0, 0, 9]
    expected = np.vstack([POINTS[:300] + [5e5, 0, 0], turned])
    assert_allclose(read_points(tmp_path / "a.e57"), expected[states == 0], atol=1e-9)
    assert read_points(tmp_path / "a.e57", columns="scan")[[0, -1], 0].tolist() == [0, 1]


def test_e57_spherical_coordinates():
    point = e57._from_spherical(*np.array([[2.0], [np.pi / 2], [np.pi / 6]]))
    assert_allclose(point[:, 0], [0, 3**0.5, 1], atol=1e-15)


def test_ptx_poses_and_empty_returns(tmp_path):
    header = "1\n3\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n0 1 0 0\n-1 0 0 0\n0 0 1 0\n10 20 30 1\n"
    (tmp_path / "a.ptx").write_text(f"{header}1 2 3 .5 9 9 9\n0 0 0 .5 0 0 0\n0 0 1 .5 9 9 9\n")
    assert read_points(tmp_path / "a.ptx").tolist() == [[8, 21, 33], [10, 20, 31]]


@pytest.mark.parametrize("element", ["C", "8", "Fe2+"])
@pytest.mark.parametrize("comment", ["", "2 1 -76.4", "# x", "1 0.5 0.5 0.5", 'a "b', "600"])
def test_a_molecule_may_have_any_comment(tmp_path, comment, element):
    frame = f"600\n{comment}\n{lines(POINTS, lead=element + ' ')}"
    (tmp_path / "m.xyz").write_text(frame)
    assert_array_equal(read_points(tmp_path / "m.xyz"), POINTS)
    (tmp_path / "m.xyz").write_text(2 * frame)
    with pytest.raises(ValueError, match="several frames"):
        read_points(tmp_path / "m.xyz")
    assert len(read_points(tmp_path / "m.xyz", columns="x,y,z")) == 1200
    assert_array_equal(read_points(tmp_path / "m.xyz", where="frame == 1"), POINTS)


@pytest.mark.parametrize("head", ["OFF600 0 0", "COFF\n\n600 0", "nOFF 3\n600 0 0", "600 0 0"])
def test_kinds_of_off(tmp_path, head):
    (tmp_path / "m.off").write_text(f"{head}\n{lines(np.c_[POINTS, POINTS])}")
    assert_array_equal(read_points(tmp_path / "m.off"), POINTS)


def count(number):
    return number.to_bytes(4, "little")


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        *(
            (name, b"vertex 600", b"vertex 590")
            for name in ("little.ply", "text.ply", "faces-first.ply")
        ),
        ("text-faces-first.ply", b"vertex 600", b"vertex 599"),
        *((name, b" 600\n", b" 590\n") for name in ("binary.pcd", "packed.pcd")),
        *((name, count(600), count(590)) for name in ("a.las", "a.laz", "layered.laz")),
        ("a.las", count(600), count(0)),
        ("a.laz", count(600), count(0)),
        ("binary.stl", count(200), count(199)),
        ("a.npy", b"(600,", b"(590,"),
        ("a.off", b"600 1", b"590 1"),
        ("a.ptx", b"2\n150\n", b"2\n140\n"),
        ("molecule.xyz", b"600\n", b"590\n"),
    ],
)
def test_a_count_that_is_too_small_is_an_error(tmp_path, name, old, new):
    path = written(tmp_path, name)
    path.write_bytes(path.read_bytes().replace(old, new, 2 if "pcd" in name else 1))
    with pytest.raises(ValueError, match=r"more (points )?follow"):
        read_points(path)


@pytest.mark.parametrize("store", ["h5", "zarr2", "zarr3"])
def test_packing_and_fill_values(tmp_path, store):
    stored = np.vstack([[-9999] * 3, (POINTS - 100) * 8, [7777, 0, 0]]).astype(np.int16)
    attributes = {"scale_factor": 0.125, "add_offset": [100] * 3, "missing_value": 7777}
    if store == "h5":
        with h5py.File(tmp_path / store, "w") as file:
            file.create_dataset("points", data=stored).attrs.update(attributes, _FillValue=-9999)
    else:
        options = {"fill_value": -9999, "attributes": attributes, "zarr_format": int(store[-1])}
        zarr.create_array(tmp_path / store, data=stored, **options)
    assert_array_equal(read_points(tmp_path / store), POINTS)


def test_rows_that_were_never_written(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, fill in (("zeros", None), ("marked", -1e30)):
            file.create_dataset(name, (800, 3), "f8", chunks=(100, 3), fillvalue=fill)[:600] = (
                POINTS
            )
    assert_array_equal(read_points(tmp_path / "a.h5", dataset="marked"), POINTS)
    with pytest.raises(ValueError, match="25% of it was never written"):
        read_points(tmp_path / "a.h5", dataset="zeros")


def test_a_pose_is_not_the_cloud(tmp_path):
    np.savez(path := tmp_path / "a.npz", T=np.eye(4), scan=POINTS.reshape(20, 30, 3))
    with pytest.raises(ValueError, match="--dataset"):
        read_points(path)
    assert_array_equal(read_points(path, dataset="scan"), POINTS)
    np.savez(path, pose=np.eye(4), scan=POINTS)
    assert_array_equal(read_points(path), POINTS)
    np.savez(path, x=np.arange(5), y=np.arange(5), z=np.eye(5))
    with pytest.raises(ValueError, match="grid"):
        read_points(path)


def test_a_folder_of_parquet_parts(tmp_path):
    for number, part in zip((2, 9, 10, 11), np.split(POINTS, [200, 200, 500]), strict=True):
        (folder := tmp_path / f"day={number // 10}").mkdir(exist_ok=True)
        pd.DataFrame(part, columns=list("abc")).to_parquet(folder / f"part-{number}.snappy.parquet")
    for name in ("_SUCCESS", "_metadata", "day=0/.part-2.parquet.crc"):
        (tmp_path / name).write_text("PAR1")
    assert_array_equal(read_points(tmp_path), POINTS)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="Delta"):
        read_points(tmp_path)


def test_an_untidy_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Notes on the survey"])
    sheet = book.create_sheet("Points")
    rows = [["#1", *POINTS[0].tolist()], [], *(["a, b", *row] for row in POINTS[1:].tolist())]
    for row in [
        [],
        ["Survey, 2024"],
        [],
        ["name", "X (m)", "Y\n(m)", "Z (m)"],
        *rows,
        ["q", 1, "?", 2],
    ]:
        sheet.append([None, *row])
    book.save(path)
    assert_array_equal(read_points(path), POINTS)
    other = book.create_sheet("More")
    for row in (["x", "y"], [1, 2], [], [3, "oops"], [5, 6]):
        other.append(row)
    book.save(path)
    with pytest.raises(ValueError, match=r"several sheets.*--dataset"):
        read_points(path)
    assert_array_equal(read_points(path, dataset="points"), POINTS)
    with pytest.raises(ValueError, match="line 4, column 'y'"):
        read_points(path, dataset="More")


OTHER_FORMATS = {
    "[[1, 2, 3],\n [4, 5, 6]]": "JSON",
    "[1, 2, 3]\n[4, 5, 6]\n": "JSON",
    '\ufeff{"points": [\n1, 2,\n3, 4]}': "JSON",
    '{"type": "Point",\n"coordinates": [\n1,\n2]}': "GeoJSON",
    "# vtk DataFile Version 3.0\nm\nASCII\nPOINTS 2 double\n1 2 3 4 5 6\n": "VTK",
    "ATOM      1  CA  ALA A   1      11.000  12.000  13.000  1.00 20.00\n": "PDB",
    '<?xml version="1.0"?>\n<svg>\n<path d="M 1 2 3 4"/>': "SVG",
    "ncols 2\nnrows 2\nxllcorner 0\n1 2\n3 4\n": "raster",
    "0\nSECTION\n2\nENTITIES\n10\n1.5\n": "DXF",
    "$MeshFormat\n2.2 0 8\n": "mesh",
    "water\n\n\n  3  2  0  0  0  0  0  0  0  0999 V2000\n 0.0 0.0 0.0 O 0 0\n": "MOL",
}


@pytest.mark.parametrize("content", OTHER_FORMATS)
def test_other_formats_are_refused_by_name(tmp_path, content):
    (tmp_path / "points.txt").write_text(content)
    with pytest.raises(ValueError, match=f"it is .*{OTHER_FORMATS[content]}.*--format csv"):
        read_points(tmp_path / "points.txt")


def test_a_table_can_be_forced(tmp_path):
    (tmp_path / "a.svg").write_text("1,2\n3,4\n")
    with pytest.raises(ValueError, match="SVG"):
        read_points(tmp_path / "a.svg")
    assert read_points(tmp_path / "a.svg", format="csv").tolist() == [[1, 2], [3, 4]]
