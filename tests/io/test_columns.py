"""Which columns are the coordinates, and when that choice is a guess."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from mvee_gpu import read_points

P = np.random.default_rng(0).integers(-600, 600, (12, 3)) / 8 + 1 / 16


@pytest.fixture
def table(tmp_path):
    def write(header, form="{i},{0},{1},{2}", name="t.csv"):
        rows = [form.format(*row, i=i + 1, odd=i * 7 % 12, few=i % 3) for i, row in enumerate(P)]
        (tmp_path / name).write_text("\n".join([header] * bool(header) + rows) + "\n")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "header",
    [
        "ID,Easting,Northing,Elevation",
        "Point,X (m),Y (m),Z (m)",
        "t,X,Y,Z [mm]",
        "t,x_m,y_m,z_m",
        "t,x/m,y/m,z/m",
        "FID,POINT_X,POINT_Y,POINT_Z",
        "t,PosX,PosY,PosZ",
        "t,xcoord,ycoord,zcoord",
        "t,X Coordinate,Y Coordinate,Altitude",
        "Pt,E,N,RL",
        "t,East,North,Height",
        "t,pose.x,pose.y,pose.z",
        "rownames,a,b,c",
        "No.,a,b,c",
        "#,a,b,c",
        "Point,a,b,c",
        "sampleId,a,b,c",
        "Row Number,a,b,c",
    ],
)
def test_coordinates_are_told_from_ids(table, header):
    assert_array_equal(read_points(table(header)), P)


def test_northing_may_come_first(table):
    assert_array_equal(read_points(table("P,Northing,Easting,Z", "{i},{1},{0},{2}")), P)


@pytest.mark.parametrize(
    ("header", "form", "width"),
    [
        ("accel_x,accel_y,accel_z,temp", "{0},{1},{2},{odd}", 4),
        ("x,y,width,height", "{0},{1},{2},{odd}", 2),
        ("id,b,c", "{0},{1},{2}", 3),
        ("a,b,c,refractive index", "{0},{1},{2},{odd}", 4),
        ("e,n,q", "{0},{1},{2}", 3),
        ("patient_id,a,b,c", "{odd},{0},{1},{2}", 3),
        ("", "{i},{0},{1},{2}", 3),
        ("lon,lat,price", "{0},{1},{2}", 2),
        ("lat,lon,id", "{1},{0},{i}", 2),
    ],
)
def test_features_are_not_mistaken_for_either(table, header, form, width):
    points = read_points(table(header, form))
    assert points.shape[1] == width
    assert_array_equal(points[:, :2], P[:, :2])


@pytest.mark.parametrize(
    ("header", "form", "name", "flags"),
    [
        ("t,a,b,c", "{i},{0},{1},{2}", "t.csv", "a,b,c or --columns t,a,b,c"),
        ("a,b,t", "{0},{1},{i}", "t.csv", "a,b or --columns a,b,t"),
        ("t,a,b", "{i}{i},{0},{1}", "t.csv", "a,b or --columns t,a,b"),
        ("a,b,group", "{0},{1},{odd}", "t.csv", "a,b or --columns a,b,group"),
        ("a,b,c", "{0},{1},{few}", "t.csv", "a,b or --columns a,b,c"),
        ("CO,NO", "{0},{odd}", "t.csv", "CO or --columns CO,NO"),
        ("ID,OD", "{odd},{0}", "t.csv", "OD or --columns ID,OD"),
        ("", "{odd} {0} {1} {2}", "t.xyz", "1,2,3 or --columns 0,1,2"),
        ("X,Y,Depth", "{0},{1},{2}", "t.csv", "X,Y or --columns X,Y,Depth"),
        ("x (m),y (m),Kote (m)", "{0},{1},{2}", "t.csv", "'x (m),y (m)' or"),
    ],
)
def test_a_guess_is_refused_with_the_flags_that_settle_it(table, header, form, name, flags):
    path = table(header, form, name)
    with pytest.raises(ValueError, match=re.escape(f"give --columns {flags}")):
        read_points(path)
    assert read_points(path, columns="0-1").shape[1] == 2


@pytest.mark.parametrize(
    "header", ["lon,lat,alt", "Longitude,Latitude,Height", "x (deg),y (deg),z"]
)
def test_degrees_and_metres_get_a_warning(table, header):
    with pytest.warns(UserWarning, match="degrees in .* mixed with lengths"):
        assert_array_equal(read_points(table(header, "{0},{1},{2}")), P)


@pytest.mark.parametrize("form", ['{i},"[{0}, {1}, {2}]"', "{i},POINT ({0} {1})"])
def test_points_packed_in_text_are_refused(table, form):
    with pytest.raises(ValueError, match="'where' seems to hold the points"):
        read_points(table("k,where", form))


@pytest.fixture(params=["parquet", "feather"])
def save(request, tmp_path):
    def write(columns):
        path = tmp_path / f"t.{request.param}"
        writer = pq.write_table if request.param == "parquet" else pyarrow.feather.write_feather
        writer(pa.table(columns), path)
        return path

    return write


@pytest.mark.parametrize(
    "column",
    [
        pa.array(P.tolist()),
        pa.array(P.tolist(), pa.list_(pa.float32(), 3)),
        pa.array(P.tolist(), pa.large_list(pa.float64())),
        pa.FixedShapeTensorArray.from_numpy_ndarray(P),
        pa.array([{"z": z, "x": x, "y": y, "tag": "a"} for x, y, z in P]),
        pa.array([dict(zip("abc", row, strict=True)) for row in P]),
    ],
)
def test_a_column_of_vectors_is_the_cloud(save, column):
    assert_array_equal(read_points(save({"id": range(12), "where": column})), P)


def test_vectors_that_are_missing_several_or_ragged(save):
    path = save({"v": [None, *P.tolist(), [1, None, 2]], "w": [[1.0, 2.0]] * 14})
    with pytest.raises(ValueError, match="'v', 'w' all hold vectors"):
        read_points(path)
    assert_array_equal(read_points(path, columns="v"), P)
    assert_array_equal(read_points(path, columns="v[2]", keep_missing=True)[1:13, 0], P[:, 2])
    with pytest.raises(ValueError, match="seems to hold the points"):
        read_points(save({"k": [5, 3], "v": [[1.0], [1.0, 2.0]]}))
    with pytest.raises(ValueError, match="of 2 and of 1 numbers"):
        read_points(save({"v": [[1.0, 2.0]] * 3000 + [[1.0]]}))
    with pytest.raises(ValueError, match="--columns v or --columns a,b"):
        read_points(save({"a": P[:, 0], "b": P[:, 1], "v": P.tolist()}))


def test_a_named_index_is_not_fitted(save):
    frame = pd.DataFrame(P, columns=list("abc"), index=pd.Index(np.arange(12) ** 2, name="k"))
    assert_array_equal(read_points(save(frame)), P)


def test_a_field_of_vectors_in_records(tmp_path):
    records = np.zeros(12, [("id", "i4"), ("where", "f8", 3)])
    records["id"], records["where"] = np.arange(12), P
    np.save(tmp_path / "r.npy", records)
    assert_array_equal(read_points(tmp_path / "r.npy"), P)
