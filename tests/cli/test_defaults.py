"""With no flag, no file is lost, and an answer is right or refused."""

import json
import pickle
import struct
from pathlib import Path

import laspy
import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import tifffile
import zarr

from mvee_gpu import (
    Groups,
    Result,
    inscribed_ellipsoid,
    mvee,
    mvee_groups,
    open_points,
    read_points,
)

POINTS = np.random.default_rng(0).standard_normal((60, 3)).round(3)
TREES = np.repeat([1, 2, 10], 20)


def tile(name, east=0, crs="EPSG:32632", trees=TREES):
    las = laspy.create(point_format=6)
    las.header.add_crs(pyproj.CRS(crs))
    las.add_extra_dim(laspy.ExtraBytesParams("tree", "i4", no_data=[-1]))
    las.x, las.y, las.z = (POINTS + np.outer(np.arange(60) // 20 * 20 + east, [1, 0, 0])).T
    las.tree, las.user_data = trees, np.arange(60) % 3
    las.write(name)
    return name


def csv(name, **columns):
    pd.DataFrame(columns).to_csv(name, index=False)
    return name


@pytest.mark.parametrize(
    "words",
    [
        "fit a.las -o b.json",
        "fit a.las --group-by tree -o b.json",
        "fit a.las --group-by tree -o b.csv",
        "fit a.las --support b.csv",
        *(f"fit a.las --mesh b.{suffix}" for suffix in ("ply", "obj", "stl")),
        *(f"fit a.las --plot b.{suffix}" for suffix in ("png", "svg", "pdf")),
        *(f"fit a.las --footprints b.{suffix}" for suffix in ("gpkg", "geojson")),
        *(f"contains f.json a.las -o b.{suffix}" for suffix in ("csv", "json")),
        "contains f.json a.las --annotate b.laz",
    ],
)
def test_only_an_output_of_the_same_kind_is_replaced(command, words):
    command("fit", tile("a.las"), "-o", "f.json")
    target = Path(words.split()[-1])
    other = Path("f.json").read_text() if words.startswith("contains") else "x,y\n1,2\n"
    target.write_text(other)
    assert "--overwrite" in command(*words.split())[2]
    assert target.read_text() == other
    assert command(*words.split(), "--overwrite")[0] == command(*words.split())[0] == 0


def test_a_geopackage_keeps_its_layers(command):
    point = np.array([struct.pack("<BIdd", 1, 1, 0, 0)], object)
    settings = {"geometry_type": "Point", "crs": "EPSG:32632"}
    pyogrio.raw.write("m.gpkg", point, [], [], layer="wells", **settings)
    words = "fit", tile("a.las", trees=np.where(TREES > 2, -1, TREES)), "--group-by", "tree"
    for _ in range(2):
        assert "20 rows without a label" in command(*words, "--footprints", "m.gpkg")[2]
    assert set(pyogrio.list_layers("m.gpkg")[:, 0]) == {"wells", "footprints"}
    np.testing.assert_equal(pyogrio.raw.read("m.gpkg", "footprints")[3][0], [1, 2, np.nan])
    pyogrio.raw.write("m.gpkg", point, [], [], layer="footprints", **settings)
    assert "--overwrite" in command(*words, "--footprints", "m.gpkg")[2]
    assert (
        "geocentric" in command("fit", tile("b.las", crs="EPSG:4978"), "--footprints", "n.gpkg")[2]
    )


def test_an_annotated_copy_has_one_description_and_the_label(command):
    command("fit", tile("a.las"), "--group-by", "tree", "-o", "g.json")
    las = laspy.read("a.las")
    las.add_extra_dim(laspy.ExtraBytesParams("age", "u2"))
    described = las.header.vlrs.extract("ExtraBytesVlr")[0].record_data_bytes()
    las.header.vlrs.extend(
        laspy.VLR("LASF_Spez", 4, "", described[at : at + 192]) for at in (0, 192)
    )
    las.write("b.las")
    Path("b.las").write_bytes(Path("b.las").read_bytes().replace(b"LASF_Spez", b"LASF_Spec"))
    assert command("contains", "g.json", "b.las", "--nearest", "--annotate", "c.laz")[0] == 0
    copy = laspy.read("c.laz")
    assert len(copy.header.vlrs.get("ExtraBytesVlr")) == 1
    assert list(copy.point_format.extra_dimension_names) == [
        "tree",
        "age",
        "inside",
        "distance",
        "nearest",
    ]
    assert np.array_equal(copy.nearest, TREES)
    command("contains", "g.json", "c.laz", "--annotate", "d.las")
    assert np.isnan(laspy.read("d.las").nearest).all()


def test_a_mesh_errs_on_the_safe_side():
    fit, box = mvee(POINTS), inscribed_ellipsoid(np.vstack([np.eye(3), -np.eye(3)]), np.ones(6))
    assert (fit.ellipsoid.distance(fit.ellipsoid.mesh()[0]) > 1).all()
    assert np.abs(pickle.loads(pickle.dumps(box)).ellipsoid.mesh()[0]).max() <= 1


@pytest.mark.parametrize(
    ("header", "words"),
    [("x (mm),y (mm)", "different units"), ("a,b", "--columns a,b"), ("lon,lat", "--columns")],
)
def test_other_columns_are_refused(command, header, words):
    command("fit", csv("a.csv", x_m=POINTS[:, 0], y_m=POINTS[:, 1]), "-o", "f.json")
    np.savetxt("b.csv", POINTS[:, :2], delimiter=",", header=header, comments="")
    status, _, told = command("contains", "f.json", "b.csv")
    assert (status, words in told) == (2, True)
    assert command("contains", "f.json", "b.csv", "--columns", "0,1", "--ignore-crs")[0] == 0


@pytest.mark.parametrize("crs", ["EPSG:32633", "+proj=tmerc +lon_0=10 +ellps=GRS80"])
def test_another_reference_system_is_refused(command, crs):
    own, other = tile("a.las", crs=crs), tile("b.las", crs="+proj=tmerc +lon_0=11 +ellps=GRS80")
    fit, groups = mvee(open_points(own)), mvee_groups(open_points(own), by="tree")
    stored = Result.from_json(fit.to_json()), Groups.from_json(groups.to_json())
    queries = [each.ellipsoid.contains for each in (fit, stored[0], groups[1], stored[1][1])]
    for query in *queries, groups.nearest, pickle.loads(pickle.dumps(fit.ellipsoid)).distance:
        assert len(query(open_points(own))) == len(query(open_points(other, ignore_crs=True)))
        with pytest.raises(ValueError, match="--ignore-crs"):
            query(open_points(other))
    Path("f.json").write_text(fit.to_json())
    assert [command("contains", "f.json", each)[0] for each in (own, other)] == [0, 2]


def test_a_flat_class_beside_full_ones_is_refused():
    labels = np.arange(60) < 2
    with pytest.raises(ValueError, match="fit of True is flat"):
        mvee_groups(POINTS, labels).nearest(POINTS + 1e-3)
    assert len(mvee_groups(POINTS, labels, min_radius=0.1).nearest(POINTS)) == 60


@pytest.mark.parametrize("streamed", [False, True])
def test_labels_that_start_again_in_each_tile(command, request, streamed):
    if streamed:
        request.getfixturevalue("scaled_down")
    tiles = tile("a.las"), tile("b.las", 60)
    assert "--no-per-file" in command("fit", *tiles, "--group-by", "tree")[2]
    with pytest.raises(ValueError, match="start again"):
        mvee_groups(open_points(tiles), by="tree")
    assert len(mvee_groups(open_points(tiles, per_file=False), by="tree")) == 3
    assert command("fit", *tiles, "--group-by", "tree", "--no-per-file")[0] == 0
    assert len(mvee_groups(open_points([tiles[0], tile("c.las", 900)]), by="user_data")) == 3
    straddling = tile("d.las", 42, trees=np.repeat([10, 11, 12], 20))
    assert len(mvee_groups(open_points([tiles[0], straddling]), by="tree")) == 5


@pytest.mark.parametrize("streamed", [False, True])
def test_longitudes_and_latitudes(command, request, streamed):
    if streamed:
        request.getfixturevalue("scaled_down")
    east, north = POINTS[:, 0] + 180, POINTS[:, 1]
    wrapped = csv(
        "a.csv", lon=(east + 180) % 360 - 180, lat=north, side=np.where(east < 180, "e", "w")
    )
    with pytest.raises(ValueError, match="date line"):
        mvee(open_points(wrapped))
    assert command("fit", wrapped, "--group-by", "side")[0] == 0
    assert command("fit", csv("b.csv", lon=east, lat=north), "-o", "f.json")[0] == 0
    assert json.loads(command("contains", "f.json", wrapped, "--json")[1])["n_inside"] == 60
    assert command("fit", csv("c.csv", lon=np.linspace(-179, 179, 60), lat=north))[0] == 0
    told = command("fit", csv("d.csv", lon=east, lat=[*north[1:], 999]))[2]
    assert "999 is no latitude" in told
    assert command("fit", "d.csv", "--where", told.split("--where '")[1].split("'")[0])[0] == 0


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["1", "2", "", "NA"], [1, 2, None]),
        (["1.0", "2.5", "", ""], [1, 2.5, None]),
        (["EU", "NA", "", "EU"], ["EU", "NA", None]),
        (["é a", "e\u0301\xa0a", "\u200bé  a", "b"], ["b", "é a"]),
    ],
)
def test_labels_as_they_are_meant(command, cells, labels):
    csv("a.csv", x=POINTS[:, 0], y=POINTS[:, 1], g=cells * 15)
    assert list(mvee_groups(open_points("a.csv"), by="g")) == labels
    command("fit", "a.csv", "--group-by", "g", "-o", "g.json")
    assert "60 of 60" in command("contains", "g.json", "a.csv")[2]


def test_containers_in_doubt(command):
    np.savez("a.npz", box=POINTS[:2], scan=POINTS.reshape(6, 10, 3))
    assert "--dataset scan" in command("fit", "a.npz")[2]
    with Path("a.npy").open("wb") as file:
        np.save(file, POINTS), np.save(file, POINTS)
    assert "several arrays" in command("fit", "a.npy")[2]
    zarr.create_array("a.zarr", shape=(90, 3), chunks=(10, 3), dtype="f8")[:60] = POINTS
    assert "never written" in command("fit", "a.zarr")[2]
    zarr.create_array("b.zarr", data=POINTS * [1, 1, 0], chunks=(10, 1))
    assert len(read_points("b.zarr")) == 60


@pytest.mark.parametrize(
    ("settings", "flag"),
    [
        ({"imagej": True, "metadata": {"axes": "CYX"}}, "1,1,1"),
        ({"imagej": True, "resolution": (2, 2), "metadata": {"axes": "ZYX"}}, "Z,0.5,0.5"),
        ({"ome": True, "metadata": {"axes": "ZYX", "PhysicalSizeX": 2}}, "Z,Y,2"),
    ],
)
def test_no_scale_is_made_up(command, settings, flag):
    tifffile.imwrite("a.tif", np.ones((5, 6, 7), np.uint16), **settings)
    assert f"--spacing {flag}" in command("labels", "a.tif")[2]
    assert command("labels", "a.tif", "--spacing", "3,2,2")[0] == 0


def test_hints(command, capsys):
    with pytest.raises(SystemExit):
        command("fit", "a.las", "--groupby", "tree")
    assert "did you mean --group-by?" in capsys.readouterr().err
    assert (
        "metre × metre × foot"
        in command(
            "fit",
            csv("a.csv", x_m=[0], y_m=[0], z_ft=[0]),
            csv("b.csv", x_m=POINTS[:, 0], y_m=POINTS[:, 1], z_ft=POINTS[:, 2]),
        )[1]
    )
