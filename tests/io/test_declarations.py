"""What a file declares beside its points: a reference system, no-data values, cells and faces."""

import json
import struct
import sys
from pathlib import Path

import h5py
import laspy
import numpy as np
import pandas as pd
import pyarrow as pa
import pyproj
import pytest
import shapely
from pyarrow import parquet
from scipy import sparse
from scipy.io import savemat

from mvee_gpu import read_points
from mvee_gpu.io import reference_systems
from mvee_gpu.io.faces import triangles_of
from mvee_gpu.io.file_set import open_files
from mvee_gpu.io.formats.contract import ReadOptions
from mvee_gpu.io.reference_systems import from_geo_keys, from_text

POINTS = (np.random.default_rng(0).normal(size=(40, 3)) * 3 + 20).round(3)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def geoparquet(name, crs, points=POINTS[:, :2], **columns):
    """Its metadata is in the footer alone, and declares no z."""
    table = pa.table({**columns, "geometry": shapely.to_wkb(shapely.points(points), flavor="iso")})
    column = {"encoding": "WKB", "geometry_types": ["Point"], "crs": pyproj.CRS(crs).to_json_dict()}
    with parquet.ParquetWriter(name, table.schema) as writer:
        writer.write_table(table)
        geo = {"primary_column": "geometry", "columns": {"geometry": column}}
        writer.add_key_value_metadata({"geo": json.dumps(geo)})
    return name


def mercator(meridian):
    return f"+proj=tmerc +lon_0={meridian} +datum=WGS84"


@pytest.mark.parametrize(
    ("code", "unit"),
    [
        (4547, "metre"),
        (4326, "degree"),
        (7844, "degree"),
        (4978, "metre"),
        (2263, "US survey foot"),
    ],
)
def test_units_in_every_spelling(code, unit):
    crs = pyproj.CRS(code)
    spellings = [f"EPSG:{code}", crs.to_wkt(), crs.to_wkt("WKT2_2015"), crs.to_wkt("WKT1_GDAL")]
    systems = list(map(from_text, spellings + ([] if code == 4978 else [crs.to_wkt("WKT1_ESRI")])))
    assert {system.unit(0) for system in systems} == {unit}
    assert [systems[0].differs_from(each) for each in systems] == [False] * len(systems)


def test_projections_with_no_code_are_compared_by_their_parameters():
    nine, same, other = (geoparquet(f"{n}.parquet", mercator(m)) for n, m in enumerate([9, 9, 117]))
    assert len(read_points([nine, same])) == 80
    with pytest.raises(ValueError, match="--ignore-crs"):
        read_points([nine, other])
    keys = np.array([[1, 1, 0, 3], [1024, 0, 1, 1], [3075, 0, 1, 1], [3080, 34736, 1, 0]], "<u2")
    one, two = (from_geo_keys(keys.tobytes(), struct.pack("<d", m), b"") for m in (9, 117))
    assert (one.differs_from(one), one.differs_from(two)) == (False, True)


def test_files_are_read_without_pyproj(monkeypatch, request):
    ten, eleven = geoparquet("a.parquet", 32610), geoparquet("b.parquet", 32611)
    nine, other = geoparquet("c.parquet", mercator(9)), geoparquet("d.parquet", mercator(117))
    monkeypatch.setitem(sys.modules, "pyproj", None)
    for cached in reference_systems._parsed, from_text:
        cached.cache_clear()
        request.addfinalizer(cached.cache_clear)
    assert len(read_points([ten, ten])) == 80
    with pytest.raises(ValueError, match=r"32610.*32611"):
        read_points([ten, eleven])
    with pytest.raises(ValueError, match="pip install pyproj"):
        read_points([nine, other])


def test_geoparquet_keeps_its_z_and_its_system(command):
    assert np.array_equal(read_points(geoparquet("a.parquet", 32632, POINTS)), POINTS)
    geoparquet("b.parquet", 32632, x=POINTS[:, 0], y=POINTS[:, 1])
    system = json.loads(command("fit", "b.parquet", "--json")[1])["reference_system"]
    assert (system["horizontal"]["epsg"], system["units"]) == (32632, ["metre"] * 2)


def test_the_keys_of_tiles_give_way_to_coordinates():
    frame = pd.DataFrame({"lon": POINTS[:, 0], "lat": POINTS[:, 1], "z": 7, "x": 70, "y": 56})
    frame.to_parquet("tiles", partition_cols=list("zxy"))
    assert np.array_equal(read_points("tiles"), POINTS[:, :2])


@pytest.mark.parametrize("version", [5, 7.3])
def test_the_cells_of_matlab_are_named_and_read(version):
    if version == 5:
        cells = np.fromiter([POINTS[:25], POINTS[25:]], object)
        savemat("a.mat", {"scans": cells, "limits": POINTS[:2]})
    else:
        with h5py.File("a.mat", "w") as file:
            for name, rows in (
                ("#refs#/a", POINTS[:25]),
                ("#refs#/b", POINTS[25:]),
                ("limits", POINTS[:2]),
            ):
                file.create_dataset(name, data=rows.T).attrs["MATLAB_class"] = b"double"
            cells = [[file["#refs#/a"].ref], [file["#refs#/b"].ref]]
            file.create_dataset("scans", data=cells, dtype=h5py.ref_dtype)
    with pytest.raises(ValueError, match=r"scans\{2\}.*--dataset"):
        read_points("a.mat")
    assert np.array_equal(read_points("a.mat", dataset="scans{2}"), POINTS[25:])


def test_a_variable_of_matlab_that_cannot_be_read_is_named():
    savemat("a.mat", {"cloud": sparse.csc_array(POINTS), "limits": POINTS[:2]})
    with pytest.raises(ValueError, match=r"cloud cannot be read.*--dataset limits"):
        read_points("a.mat")


def test_no_data_of_las_is_missing():
    header = laspy.LasHeader(point_format=1, version="1.2")
    header.add_extra_dim(laspy.ExtraBytesParams("tree", "i4", no_data=[-9]))
    header.add_extra_dim(laspy.ExtraBytesParams("age", "i4"))
    data = laspy.LasData(header)
    data.x, data.y, data.z = POINTS.T
    data.tree = [1] * 30 + [-9] * 10
    data.write("a.las")
    assert len(read_points("a.las", columns="x,tree")) == 30
    assert len(read_points("a.las", columns="x,age")) == 40


FACES = {
    "triangles": ("face", [[0, 1, 2], [2, 3, 4]], [[0, 1, 2], [2, 3, 4]]),
    "mixed": (
        "face",
        [[0, 1, 2], [1, 2, 3, 4], [3, 4]],
        [[0, 1, 2], [1, 2, 3], [1, 3, 4], [3, 4, 4]],
    ),
    "strips": ("tristrips", [[0, 1, 2, 3, -1, 2, 3, 4]], [[0, 1, 2], [1, 2, 3], [2, 3, 4]]),
}


@pytest.mark.parametrize("order", ["", "<", ">"])
@pytest.mark.parametrize("kind", FACES)
def test_the_faces_of_a_ply(kind, order):
    name, lists, expected = FACES[kind]
    encoding = {"": "ascii", "<": "binary_little_endian", ">": "binary_big_endian"}[order]
    head = f"ply\nformat {encoding} 1.0\nelement vertex 5\nproperty float x\nproperty float y\n"
    head += f"element {name} {len(lists)}\nproperty uchar red\n"
    head += "property list ushort int vertex_indices\nproperty list uchar float uv\nend_header\n"
    rows = [("2f", point) for point in POINTS[:5, :2]]
    rows += [(f"BH{len(each)}iB2f", [9, len(each), *each, 2, 0.5, 0.5]) for each in lists]
    packed = (
        struct.pack(order + codes, *row) if order else f"{' '.join(map(str, row))}\n".encode()
        for codes, row in rows
    )
    Path("a.ply").write_bytes(head.encode() + b"".join(packed))
    with open_files(["a.ply"], ReadOptions()) as files:
        assert triangles_of(files).tolist() == expected
