"""Footprints for a GIS, annotated scans, and the picture of a forest."""

import errno
import io
import json
from pathlib import Path

import laspy
import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from matplotlib.figure import Figure

from mvee_gpu import Groups, Result, mvee_groups, mvee_trimmed, plot
from mvee_gpu.cli import contains_command
from mvee_gpu.io.reference_systems import from_geo_keys
from mvee_gpu.plotting import drawing, scenes
from mvee_gpu.runtime.sizes import SIZES
from tests import clouds
from tests.io import writers

RANDOM = np.random.default_rng(0)
TREES = np.arange(3000) % 30
STEMS = np.column_stack([12 * (TREES % 6), 12 * (TREES // 6), 0 * TREES]) + [481_000, 3_813_000, 15]
FOREST = (STEMS + RANDOM.standard_normal((3000, 3)) @ [[2, 1, 0], [0, 1, 0], [1, 0, 3]]).round(2)


def scan(name, point_format=6, version="1.4", crs="EPSG:26912"):
    data = laspy.create(point_format=point_format, file_version=version)
    data.header.offsets, data.header.system_identifier = [481_000, 3_813_000, 0], "a scanner"
    if crs:
        data.header.add_crs(pyproj.CRS(crs))
    data.add_extra_dim(laspy.ExtraBytesParams("tree", "u2", no_data=[999]))
    data.vlrs.append(laspy.VLR("maker", 7, "before", b"\x01\x02\x03"))
    if version == "1.4":
        data.evlrs = laspy.vlrs.vlrlist.VLRList([laspy.VLR("maker", 8, "after", b"abc" * 999)])
    data.x, data.y, data.z = FOREST.T
    data.tree, data.intensity, data.withheld = TREES, np.arange(3000), np.arange(3000) == 5
    data.write(name)


def footprints(path):
    about, _, shapes, columns = pyogrio.raw.read(path)
    return about["crs"], shapely.from_wkb(shapes), dict(zip(about["fields"], columns, strict=True))


def shadow(ellipsoid):
    """Return points all round its edge."""
    basis, turns = ellipsoid.axes * ellipsoid.radii, np.linspace(0, 2 * np.pi, 1001)
    circle = np.column_stack([np.cos(turns), np.sin(turns)])
    return ellipsoid.center[:2] + circle @ np.linalg.qr(basis[:2].T).R


def test_a_geopackage_has_each_shadow_with_its_row_of_the_table(command):
    scan("a.laz")
    command("fit", "a.laz", "--group-by", "tree", "-o", "g.json", "--footprints", "a.gpkg")
    fits, (crs, polygons, table) = (
        Groups.from_json(Path("g.json").read_text()),
        footprints("a.gpkg"),
    )
    assert (crs, list(table)) == ("EPSG:26912", [*fits.table(), "z_min", "z_max"])
    for name, values in fits.table().items():
        np.testing.assert_array_equal(table[name], values)
    for at, fit in enumerate(fits.values()):
        edge, box = shapely.Polygon(shadow(fit.ellipsoid)), np.array(fit.ellipsoid.bounding_box)
        assert polygons[at].contains(edge)
        assert polygons[at].area < 1.002 * edge.area
        assert [table["z_min"][at], table["z_max"][at]] == pytest.approx(box[:, 2], abs=1e-5)


@pytest.mark.parametrize("columns", ["x,y,z", "y,x,z"])
def test_geojson_is_in_degrees_and_anticlockwise(command, columns):
    scan("a.las")
    command("fit", "a.las", "--columns", columns, "--footprints", "a.geojson")
    record = json.loads(Path("a.geojson").read_text())
    (polygon,) = (shapely.geometry.shape(each["geometry"]) for each in record["features"])
    degrees = pyproj.Transformer.from_crs(26912, 4326, always_xy=True).transform(*FOREST.T[:2])
    assert "crs" not in record
    assert polygon.exterior.is_ccw
    assert shapely.contains_xy(polygon, *degrees).all()
    assert polygon.area < 3 * shapely.MultiPoint(np.transpose(degrees)).convex_hull.area


def test_geojson_needs_to_know_where_the_points_are(command):
    scan("a.las", crs=None)
    status, _, told = command("fit", "a.las", "--footprints", "a.geojson")
    assert (status, ".gpkg" in told, Path("a.geojson").exists()) == (2, True, False)
    Path("a.csv").write_text("lat,lon\n50,8\n51,8\n50,9\n")
    assert command("fit", "a.csv", "--columns", "lat,lon", "--footprints", "a.geojson")[0] == 0
    assert shapely.contains_xy(footprints("a.geojson")[1][0], [8, 8, 9], [50, 51, 50]).all()


def test_flat_far_and_badly_scaled_fits_get_valid_polygons(command):
    sets = [[[0, 0, 0]], [[5e6, 4e5, 1]], [[1, 2, 0], [1, 2, 9]], [[7, 0, 0], [7, 3, 1], [7, 1, 5]]]
    sets += [[[0, 0, 0], [3, 4, 0]], RANDOM.standard_normal((50, 3)) * [1e-6, 1e3, 1e12]]
    sets += [clouds.make("far_plane", 200)[0][:, :3]]
    rows = np.vstack([np.column_stack([each, [at] * len(each)]) for at, each in enumerate(sets)])
    Path("a.csv").write_text("x,y,z,FID\n" + writers.lines(rows, ","))
    command("fit", "a.csv", "--group-by", "FID", "--footprints", "a.gpkg")
    crs, polygons, _ = footprints("a.gpkg")
    assert crs is None
    for polygon, points in zip(polygons, sets, strict=True):
        assert polygon.is_valid
        assert shapely.contains_xy(polygon, *np.transpose(points)[:2]).all()
    assert polygons[4].length == pytest.approx(10, rel=0.01)
    assert np.ptp(polygons[5].bounds[::2]) < 1e-5


def test_a_unit_that_overrules_the_code_reaches_the_footprints():
    keys = [1, 1, 0, 3, 1024, 0, 1, 1, 3072, 0, 1, 26912, 3076, 0, 1, 9002]
    crs = pyproj.CRS(from_geo_keys(np.array(keys, "<u2").tobytes(), b"", b"").horizontal.spelt())
    metres = pyproj.Transformer.from_crs(crs, 26912).transform(1e6, 1e7)
    assert metres == pytest.approx((304_800, 3_048_000))


def records_of(data):
    return [(each.user_id, each.record_id, each.record_data_bytes()) for each in data]


@pytest.mark.parametrize(("source", "copy"), [("a.las", "b.laz"), ("a.laz", "b.las")])
@pytest.mark.parametrize(("point_format", "version"), [(1, "1.2"), (5, "1.3"), (8, "1.4")])
def test_a_copy_differs_only_by_two_dimensions(
    command, monkeypatch, source, copy, point_format, version
):
    monkeypatch.setattr(SIZES, "las_span_rows", 700)
    monkeypatch.setattr(contains_command, "_LINES", 300)
    scan(source, point_format, version)
    command("fit", source, "--coverage", 0.9, "-o", "fit.json")
    status, out, _ = command(
        "contains", "fit.json", source, "--annotate", copy, "--where", "tree > 0"
    )
    assert (status, len(out.splitlines())) == (0, 1)
    old, new = laspy.read(source), laspy.read(copy)
    expected = Result.from_json(Path("fit.json").read_text()).ellipsoid.distance(old.xyz)
    expected[(TREES == 0) | (np.arange(3000) == 5)] = np.nan
    np.testing.assert_allclose(new.distance, expected, 1e-12)
    np.testing.assert_array_equal(new.inside, expected <= 1)
    for name in old.points.array.dtype.names:
        np.testing.assert_array_equal(new.points.array[name], old.points.array[name])
    assert new.header.are_points_compressed == copy.endswith("z")
    assert records_of(new.evlrs or ()) == records_of(old.evlrs or ())
    for before, after in zip(records_of(old.vlrs), records_of(new.vlrs), strict=True):
        assert after[2].startswith(before[2]) if before[1] == 4 else after == before
    heads = [Path(each).read_bytes() for each in (source, copy)]
    assert heads[0][:96] + heads[0][107:227] == heads[1][:96] + heads[1][107:227]


@pytest.mark.parametrize("flags", [["--group-by", "tree"], ["--pieces", 3]])
def test_groups_and_covers_mark_a_copy_anew(command, flags):
    scan("a.laz")
    command("fit", "a.laz", "--coverage", 0.5, "-o", "half.json")
    command("contains", "half.json", "a.laz", "--annotate", "b.laz")
    command("fit", "a.laz", *flags, "-o", "g.json")
    assert command("contains", "g.json", "b.laz", "--annotate", "c.laz", "-o", "c.csv")[0] == 0
    new = laspy.read("c.laz")
    assert list(new.point_format.extra_dimension_names) == ["tree", "inside", "distance"]
    assert np.flatnonzero(new.inside == 0).tolist() == [5]
    listed = np.loadtxt("c.csv", delimiter=",", skiprows=1, usecols=2)
    np.testing.assert_array_equal(np.delete(new.distance, 5), listed)


def test_bytes_with_no_description_are_kept(command):
    scan("a.las", 1, "1.2")
    Path("a.las").write_bytes(Path("a.las").read_bytes().replace(b"LASF_Spec", b"Some_Firm"))
    command("fit", "a.las", "-o", "fit.json")
    assert command("contains", "fit.json", "a.las", "--annotate", "b.las")[0] == 0
    new = laspy.read("b.las")
    np.testing.assert_array_equal(new["extra byte 1"], TREES)
    assert new.inside.sum() == 2999


def test_nothing_is_lost_or_left_half_written(command, monkeypatch):
    scan("a.las")
    command("fit", "a.las", "-o", "fit.json", "--support", "a.csv")
    own = laspy.read("a.las")
    own.add_extra_dim(laspy.ExtraBytesParams("distance", "f8"))
    own.write("own.las")
    Path("cut.las").write_bytes(Path("a.las").read_bytes()[:-9])
    Path("b.laz").write_text("earlier")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    for files, target, words in [
        (["a.las"], "a.las", "overwrite an input"),
        (["a.las"], "b.ply", "must end in"),
        (["a.las", "own.las"], "b.laz", "one LAS"),
        (["a.csv"], "b.laz", "one LAS"),
        (["own.las"], "b.laz", "'distance' of its own"),
        (["cut.las"], "b.laz", "ends inside"),
    ]:
        status, _, told = command(
            "contains", "fit.json", *files, "--annotate", target, "--overwrite"
        )
        assert (status, words in told) == (2, True), told

    class Full(io.FileIO):
        def write(self, data):
            if self.tell() > 5000:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    opened = Path.open
    monkeypatch.setattr(
        Path, "open", lambda p, *a, **k: Full(p, "x") if a == ("xb",) else opened(p, *a, **k)
    )
    assert "No space" in command("contains", "fit.json", "a.las", "--annotate", "c.laz")[2]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def drawn(fit, points):
    scene = scenes.scene_of(fit, points)
    ax = drawing.draw(scene, drawing.new_axes(Figure(), scene))
    ax.figure.draw_without_rendering()
    return ax


def test_a_forest_is_drawn_from_above_in_whole_coordinates():
    crowns = mvee_groups(FOREST, TREES, coverage=0.95)
    ax = drawn(crowns, FOREST)
    assert (ax.name, ax.get_aspect(), ax.yaxis.get_offset_text().get_text()) == (
        "rectilinear",
        1,
        "",
    )
    assert "3813020" in [each.get_text() for each in ax.get_yticklabels()]
    layers = {each.get_label(): each.get_zorder() for each in ax.get_children()}
    assert layers["outliers"] < layers["ellipsoid"]
    assert plot(crowns, FOREST, Figure().add_subplot(projection="3d")).name == "3d"
    tower = FOREST * [1, 1, 9]
    assert drawn(mvee_groups(tower, TREES), tower).name == "3d"


def test_a_far_outlier_does_not_shrink_the_fit_to_a_dot():
    points = np.vstack([RANDOM.standard_normal((200, 2)), [1e6, 0]])
    ax = drawn(mvee_trimmed(points, 0.95), points)
    assert np.ptp(ax.get_xlim()) < 20
    assert "out of view" in ax.get_legend().get_texts()[-1].get_text()
