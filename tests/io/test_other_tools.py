"""Points as MATLAB, GIS programs, Spark and spreadsheets save them."""

import io
import json
import re
from pathlib import Path
from unittest import mock

import h5py
import laspy
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyproj
import pytest
import shapely
from pyarrow import feather, parquet
from scipy.io import savemat

from mvee_gpu import Groups, Result, mvee_labels, read_points
from mvee_gpu.io.reference_systems import from_text
from mvee_gpu.runtime.sizes import SIZES

POINTS = (np.random.default_rng(0).normal(size=(40, 3)) * 3 + 20).round(3)
FRAME = pd.DataFrame(POINTS, columns=list("xyz"))


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sizes(command, *words):
    code, printed, errors = command("fit", *words)
    assert code == 0, errors
    table = pd.read_csv(io.StringIO(printed), dtype=str, keep_default_na=False)
    return dict(zip(table.iloc[:, 0], table.n_points.astype(int), strict=True))


def mat_73(name, variables):
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, value in variables.items():
            kind = "char" if isinstance(value, str) else "double"
            array = np.atleast_2d(list(map(ord, value)) if kind == "char" else value)
            file.create_dataset(key, data=array.T).attrs["MATLAB_class"] = np.bytes_(kind)
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("save", [savemat, mat_73, lambda *at: savemat(*at, format="4")])
@pytest.mark.parametrize(
    "variables",
    [
        {"P": POINTS, "title": "a scan", "count": 40.0},
        {"x": POINTS[:, :1], "y": POINTS[:, 1], "z": POINTS[:, 2:]},
    ],
)
def test_matlab(save, variables):
    save("a.mat", variables)
    assert np.array_equal(read_points("a.mat"), POINTS)


def test_matlab_structs_texts_and_damage():
    savemat("a.mat", {"scan": {"points": POINTS, "name": "a"}}, do_compression=True)
    assert np.array_equal(read_points("a.mat"), POINTS)
    Path("b.mat").write_bytes(Path("a.mat").read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        read_points("b.mat")
    np.savetxt("c.mat", POINTS)
    assert np.array_equal(read_points("c.mat"), POINTS)


def test_a_matlab_label_image_has_matlabs_axes(command):
    mask = np.pad(np.ones((2, 3, 6)), 1)
    mat_73("a.mat", {"mask": mask})
    fit = Groups.from_json(command("labels", "a.mat", "--json")[1])[1]
    assert fit.ellipsoid.center == pytest.approx(mvee_labels(mask)[1].ellipsoid.center)


def geo(geometry, *, write=parquet.write_table, columns=(), **facts):
    facts = {"encoding": "WKB", "geometry_types": []} | facts
    about = {"version": "1.1.0", "primary_column": "at", "columns": {"at": facts}}
    table = pa.table({"age": POINTS[:, 2] ** 2, "at": geometry, **dict(columns)})
    write(table.replace_schema_metadata({"geo": json.dumps(about)}), "a.pq")
    return "a.pq"


def wkb(points, **options):
    return shapely.to_wkb(shapely.points(points), **options)


UTM = {
    "type": "ProjectedCRS",
    "name": "WGS 84 / UTM zone 10N",
    "id": {"authority": "EPSG", "code": 32610},
    "coordinate_system": {"axis": [{"unit": "metre"}]},
}


@pytest.mark.parametrize("write", [parquet.write_table, feather.write_feather])
@pytest.mark.parametrize("d", [2, 3])
def test_the_primary_geometry_is_the_point(write, d):
    points, options = POINTS[:, :d], {"write": write, "crs": UTM}
    native = pa.StructArray.from_arrays([*points.T, POINTS[:, 0]], [*"xyz"[:d], "m"])
    types = ["Point" + " Z" * (d == 3)]
    for geometry, facts in [
        (wkb(points, flavor="iso"), {"geometry_types": types}),
        (wkb(points, byte_order=0), {}),
        (native, {"encoding": "point", "geometry_types": types}),
    ]:
        assert np.array_equal(read_points(geo(geometry, **options, **facts)), points)


def test_geometries_that_are_missing_or_not_points():
    some = [None, shapely.Point().wkb, *wkb(POINTS[2:, :2])]
    assert np.array_equal(read_points(geo(some)), POINTS[2:, :2])
    for types in [], ["Polygon"]:
        with pytest.raises(ValueError, match="'at' seems to hold the points"):
            read_points(geo([shapely.box(0, 0, 1, 1).wkb] * 40, geometry_types=types))


def test_columns_that_repeat_the_geometry_or_differ_from_it():
    assert np.array_equal(read_points(geo(wkb(POINTS[:, :2]), columns=FRAME, crs=UTM)), POINTS)
    points = read_points(geo(wkb(POINTS[:, :2]), columns=FRAME + 1, crs=UTM))
    assert np.array_equal(points, POINTS[:, :2])


def test_hive_keys_are_columns(command):
    levels = [0, 2.5, 10, 20] * 10
    keys = {"elevation": levels, "plot": ["a b", "007", None, "007"] * 10}
    FRAME[["x", "y"]].assign(**keys).to_parquet("t", partition_cols=list(keys))
    expected = np.column_stack([POINTS[:, :2], levels])
    assert sorted(read_points("t").tolist()) == sorted(expected.tolist())
    assert sizes(command, "t", "--group-by", "plot") == {"": 10, "007": 20, "a b": 10}
    FRAME.set_axis(list("abc"), axis=1).assign(year=2020).to_parquet("u", partition_cols=["year"])
    assert np.array_equal(read_points("u"), POINTS)


def book(rows):
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    workbook.save("a.xlsx")
    return "a.xlsx"


@pytest.mark.parametrize("corner", [{}, {"startrow": 2, "startcol": 1}])
@pytest.mark.parametrize("name", ["a.xlsx", "a.ods"])
def test_merged_labels(command, name, corner):
    table = FRAME.assign(g=["a"] * 25 + ["b"] * 15, i=range(40)).set_index(["g", "i"])
    table.to_excel(name, **corner)
    assert sizes(command, name, "--group-by", "g") == {"a": 25, "b": 15}


def test_an_error_that_was_not_expected_is_quoted_and_not_called_damage():
    Path("a.xlsx").write_bytes(b"PK\5\6" + bytes(18))
    with pytest.raises(ValueError, match="as a workbook raised CalamineError") as first:
        read_points("a.xlsx")
    with (
        mock.patch("mvee_gpu.io.file.format_of", side_effect=KeyError("novel")),
        pytest.raises(ValueError, match=r"xlsx: reading it raised KeyError\('novel'\)") as second,
    ):
        read_points("a.xlsx")
    assert "damaged" not in f"{first.value}{second.value}"


def test_numeric_cells_have_no_notation():
    rows = [["x", "y"], [1.234, 2.345], [4.567, 2]]
    assert read_points(book(rows), decimal=",").tolist() == rows[1:]
    assert read_points(book([*rows, ["1.234,5", 1]])).tolist() == [*rows[1:], [1234.5, 1]]


@pytest.mark.parametrize("names", ["xyz", "abc"])
def test_notes_above_the_header(names):
    notes = [["Survey"], ["Instrument", "total station"], ["Temperature", 21.5], []]
    rows = [*notes, ["name", *names], *(["p", *row] for row in POINTS.tolist())]
    assert np.array_equal(read_points(book(rows)), POINTS)


@pytest.mark.parametrize(("start", "end", "seam"), [(177, 180, "the date line"), (357, 360, "0°")])
@pytest.mark.parametrize("is_large", [False, True])
def test_longitudes_across_a_seam(command, monkeypatch, random, start, end, seam, is_large):
    if is_large:
        monkeypatch.setattr(SIZES, "loaded_bytes", -1)
    for width in 6, 360:
        east = (random.uniform(start, start + width, 100) - end) % 360 + end - 360
        pd.DataFrame({"lat": random.random(100), "lon": east}).to_csv("a.csv", index=False)
        assert command("fit", "a.csv")[2].count(f"cross {seam}") == (width == 6)


FEET = pyproj.CRS("EPSG:2903+5703").to_wkt("WKT1_GDAL")


@pytest.mark.parametrize("as_text", [True, False])
def test_the_units_of_las_are_shown_and_stored(command, as_text):
    data = laspy.LasData(laspy.LasHeader(point_format=6, version="1.4"))
    data.x, data.y, data.z = POINTS.T
    codes = {1024: 1, 3072: 2903, 3076: 9003, 4096: 5703, 4099: 9001}
    keys = np.array([[1, 1, 0, 5], *([key, 0, 1, code] for key, code in codes.items())], "<u2")
    record = (2112, "", FEET.encode()) if as_text else (34735, "", keys.tobytes())
    data.header.vlrs.append(laspy.VLR("LASF_Projection", *record))
    data.write("a.las")
    printed = command("fit", "a.las", "--output", "a.json", "--plot", "a.svg")[1]
    assert "US survey foot for x, y; metre for z" in printed
    assert "x (US survey foot)" in Path("a.svg").read_text()
    fit = Result.from_json(text := Path("a.json").read_text())
    assert fit.reference_system["horizontal"]["epsg"] == 2903
    assert fit.reference_system["units"] == ["US survey foot"] * 2 + ["metre"]
    assert fit.to_json() == text.strip()
    groups = command("fit", "a.las", "--group-by", "classification", "--json")[1]
    assert Groups.from_json(groups).to_dict()["reference_system"] == fit.reference_system
    assert "reference_system" not in command("fit", "a.las", "--columns", "gps_time", "--json")[1]


def test_systems_in_other_units_differ():
    assert from_text(FEET).differs_from(from_text(re.sub(r"0\.304800\d+", "0.3048", FEET)))


def test_control_codes_do_not_reach_the_terminal(command):
    FRAME.assign(**{"r\x1b[31m": 0.1}).to_csv("a\x1b.csv", index=False)
    for flags in ["--radius", "column:3"], ["--columns", "none"]:
        _, printed, errors = command("fit", "a\x1b.csv", *flags)
        assert "\\x1b" in printed + errors
        assert "\x1b" not in printed + errors


def test_a_summary_in_a_workbook():
    rows = [["name", *"xyz"], *(["p", *row] for row in POINTS.tolist())]
    with pytest.raises(ValueError, match="line 42 looks like a summary"):
        read_points(book([*rows, ["SD", *POINTS.std(axis=0, ddof=1).round(1)]]))
    assert len(read_points(book([*rows, ["SD", 20, 21, 22]]), keep_summaries=True)) == 41


def test_hive_keys_alone_can_be_read():
    FRAME.assign(i=[1, 2] * 20, j=[5] * 40).to_parquet("t", partition_cols=["i", "j"])
    assert read_points("t", columns="i,j").tolist() == [[1, 5]] * 20 + [[2, 5]] * 20
