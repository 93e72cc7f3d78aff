"""Covers of solids hold every inner point, whatever the mesh and however poor the search."""

import itertools
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull, Delaunay

from mvee_gpu import Cover, mvee, mvee_cover, plot, separation
from mvee_gpu.applications.cover import cells, solid
from mvee_gpu.applications.cover.mesh import Solid
from mvee_gpu.applications.cover.union import Union, sphere
from tests.io import writers

RANDOM = np.random.default_rng(0)
CUBE = np.array(list(itertools.product((0.0, 1), repeat=3)))
TWELVE = ConvexHull(CUBE).simplices  # they face in and out at random
ELBOW = [([0, 0, 0], [4, 1, 1]), ([0, 0, 0], [1, 3, 1])]
BOXES = {
    "one long box": [([0, 0, 0], [50, 1, 2])],
    "overlapping, with an edge in common": ELBOW,
    "crossing": [([-3, 0, 0], [4, 1, 1]), ([0.2, -3, -0.5], [0.9, 3, 2])],
    "face to face": [([0, 0, 0], [1, 1, 1]), ([1, 0, 0], [3, 1, 1])],
    "one inside another": [([0, 0, 0], [3, 3, 3]), ([1, 1, 1], [2, 2, 2])],
    "the same twice": [([0, 0, 0], [1, 2, 3])] * 2,
    "far apart": [([0, 0, 0], [1, 1, 1]), ([1e4, 2e4, 0], [1e4 + 1, 2e4 + 2, 1])],
}


@pytest.fixture
def hasty(monkeypatch):
    """The proof must not lean on the search."""
    for name in "_BRISK", "_SETTLING", "_MENDING":
        monkeypatch.setattr(solid, name, getattr(solid, name)[::12])
    for name, value in {"_ROUNDS": 0, "_MOVES": 0, "_MIXTURES": 1, "_SLACK": 0.05}.items():
        monkeypatch.setattr(solid, name, value)


def soup(boxes):
    """Return boxes as STL holds them: three corners of its own for each face."""
    points = np.vstack([(low + CUBE * np.subtract(high, low))[TWELVE] for low, high in boxes])
    return points.reshape(-1, 3), np.arange(3 * len(points)).reshape(-1, 3)


def inner(boxes, count=20_000):
    """Return points of the boxes, of which many are on faces, edges and corners."""
    shares = RANDOM.uniform(-0.15, 1.15, (count, 3)).clip(0, 1)
    return np.vstack([low + shares * np.subtract(high, low) for low, high in boxes])


@pytest.mark.parametrize("boxes", BOXES.values(), ids=BOXES)
def test_inside_is_the_union_of_the_bodies(boxes):
    mesh = Solid(*soup(boxes))
    spots = inner([(np.subtract(low, 1), np.add(high, 1)) for low, high in boxes]) + 1e-3
    expected = np.any([((spots > low) & (spots < high)).all(axis=1) for low, high in boxes], 0)
    clear = (np.abs(spots[:, None] - np.reshape(boxes, (-1, 3))) > 5e-4).all(axis=(1, 2))
    np.testing.assert_array_equal(mesh.holds(mesh.on_lattice(spots))[clear], expected[clear])


def test_rays_through_edges_and_corners():
    points = sphere(200)
    mesh = Solid(points, faces := ConvexHull(points).simplices)
    ends = mesh.vertices[faces[:, :2]]
    spots = np.vstack([mesh.vertices, ends.mean(axis=1)])
    spots[:, 2] = mesh.vertices[:, 2].mean()
    radii = np.linalg.norm(mesh.placed(spots), axis=1)
    assert mesh.holds(spots[radii < 0.95]).all()
    spots[:, 2] = -1
    assert not mesh.holds(spots).any()


def test_a_box_that_is_there_twice_with_other_diagonals_is_filled():
    mesh = Solid(CUBE, np.vstack([TWELVE, TWELVE ^ 1, TWELVE ^ 2]))
    assert mesh.holds(mesh.on_lattice(RANDOM.uniform(0.01, 0.99, (999, 3)))).all()
    assert not mesh.holds(mesh.on_lattice(RANDOM.uniform(1.01, 1.1, (999, 3)))).any()


def test_a_body_that_passes_through_itself_is_filled():
    angles = 4 * np.pi / 5 * np.arange(5)
    star = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(5)])
    points = np.vstack([star, [[0, 0, 1], [0, 0, -1]]])
    mesh = Solid(points, np.array([[at, (at + 1) % 5, tip] for at in range(5) for tip in (5, 6)]))
    assert mesh.holds(mesh.on_lattice(RANDOM.uniform(-0.1, 0.1, (99, 3)))).all()


@pytest.mark.parametrize("boxes", BOXES.values(), ids=BOXES)
@pytest.mark.usefixtures("hasty")
def test_every_point_of_the_solid_is_in_a_piece(boxes):
    points, faces = soup(boxes)
    cover = mvee_cover(points, 6, faces=faces)
    assert cover.contains(inner(boxes)).all()
    assert cover.table()["converged"].all()
    assert cover.volume < 12 * sum(np.prod(np.subtract(high, low)) for low, high in boxes)


@pytest.mark.parametrize(("scale", "shift"), [(1, 4e9), ([1e-9, 1, 1e7], 0), (1e-100, 0)])
@pytest.mark.usefixtures("hasty")
def test_far_and_badly_scaled_solids(scale, shift):
    points, faces = soup(ELBOW)
    cover = mvee_cover(points * scale + shift, 4, faces=faces, solid=True)
    assert cover.contains(inner(ELBOW) * scale + shift).all()
    assert cover.log_volume < np.log(20) + np.log(scale * np.ones(3)).sum()


@pytest.mark.parametrize("most", [0, 40, cells._MOST_BOXES])
def test_the_hulls_of_the_members_hold_the_solid_for_any_ellipsoids(most, monkeypatch):
    monkeypatch.setattr(cells, "_MOST_BOXES", most)
    mesh = Solid(*soup(ELBOW))
    maps = RANDOM.standard_normal((5, 3, 3)) * 3
    union = Union(np.concatenate([maps, -maps @ RANDOM.random((5, 3, 1))], axis=2))
    spots, held = mesh.on_lattice(inner(ELBOW, 2000)), False
    for points in cells.members(mesh, union, 0.3):
        if len(points):
            planes = ConvexHull(points, qhull_options="QJ").equations
            held |= (spots @ planes[:, :3].T + planes[:, 3] < 20).all(axis=1)
    assert held.all()


def rod(sides):
    """Return a cylinder as CAD programs write it, in slivers."""
    angles, a = np.arange(sides) * 2 * np.pi / sides, np.arange(sides)
    rim = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(sides)])
    b, middle = np.roll(a, -1), np.full(sides, 2 * sides)
    wall = [a, b, b + sides, a, b + sides, a + sides]
    lids = [a, b, middle, a + sides, b + sides, middle + 1]
    points = np.vstack([rim, rim + np.array([0, 0, 10]), [[0, 0, 0], [0, 0, 10]]])
    return points, np.transpose(wall + lids).reshape(-1, 3)


@pytest.mark.parametrize("turn", [np.eye(3), np.linalg.qr(RANDOM.random((3, 3))).Q])
def test_inside_a_mesh_of_slivers(turn):
    points, faces = rod(300)
    mesh, spots = Solid(points @ turn, faces), RANDOM.uniform(-1.2, [1.2, 1.2, 11], (50_000, 3))
    depths = np.minimum(1 - np.hypot(*spots.T[:2]), 5 - np.abs(spots[:, 2] - 5))
    found = mesh.holds(mesh.on_lattice(spots @ turn))
    assert found[depths > 1e-4].all()
    assert not found[depths < -1e-6].any()


@pytest.mark.parametrize("turns", range(3))
def test_a_sliver_is_cut_across_and_loses_nothing(turns):
    sliver = np.roll([[0.0, 0, 0], [1024, 0, 0], [1024, 1, 0]], turns, axis=0)
    patches = cells._shortened(cells._patches(sliver[None]), 8)
    assert len(patches) == 128
    diagonals = np.cross(patches[:, 2] - patches[:, 0], patches[:, 3] - patches[:, 1])
    assert np.abs(diagonals).sum() / 2 == 512


@pytest.mark.slow
def test_more_pieces_give_less_excess():
    points, faces = soup(ELBOW)
    spots = RANDOM.uniform([-2, -2, -1], [6, 5, 2], (200_000, 3))
    covers = [mvee_cover(points, count, faces=faces, solid=True) for count in (1, 2, 4, 8)]
    excess = [168 * cover.contains(spots).mean() - 6 for cover in covers]
    assert excess == sorted(excess, reverse=True)
    assert excess[-1] < 0.85 * 6
    assert covers[-1].contains(inner(ELBOW)).all()


@pytest.mark.parametrize("pieces", [None, 3])
@pytest.mark.usefixtures("hasty")
def test_a_ball_stays_whole(pieces):
    points = sphere(2000) * [1, 2, 3]
    cover = mvee_cover(points, pieces, faces=ConvexHull(points).simplices, solid=True)
    assert len(cover) == 1
    assert cover.volume == pytest.approx(mvee(points).ellipsoid.volume, rel=1e-5)


def test_cracks_twins_and_split_edges_are_not_holes():
    points, faces = soup([([0, 0, 0], [1, 2, 3])])
    a, b, c = faces[0]
    split = np.vstack([points, 0.3 * points[a] + 0.7 * points[b]])
    for given in (
        (points + 1e-8 * RANDOM.standard_normal(points.shape), faces),
        (points, np.vstack([faces, faces[:2, ::-1], [[0, 0, 1]]])),
        (split, np.vstack([faces[1:], [[a, 36, c], [36, b, c]]])),
    ):
        mesh = Solid(*given)
        assert mesh.holds(mesh.on_lattice(RANDOM.uniform(0.01, 0.99, (999, 3)) * [1, 2, 3])).all()


def sheet(bend):
    flat = np.mgrid[-1:1:9j, -1:1:9j].reshape(2, -1).T
    return np.column_stack([flat, bend * (flat**2).sum(axis=1)]), Delaunay(flat).simplices


def apart(points, faces):
    """Shrink each face, so that none meets another."""
    middles = points[faces].mean(axis=1, keepdims=True)
    return (middles + 0.999 * (points[faces] - middles)).reshape(-1, 3), faces


LEAKY = {
    "a face is missing": (CUBE, TWELVE[1:]),
    "no lid, and each face twice": (CUBE, np.tile(TWELVE[~CUBE[TWELVE, 2].all(axis=1)], (2, 1))),
    "seams": apart(*soup([([0, 0, 0], [1, 1, 1])])),
    "a hole and a fin": (np.vstack([CUBE, [0.5, -1, -1]]), np.vstack([TWELVE[1:], [0, 4, 8]])),
}


@pytest.mark.parametrize("mesh", LEAKY.values(), ids=LEAKY)
@pytest.mark.usefixtures("hasty")
def test_holes_are_closed(mesh):
    points, faces = mesh
    cover = mvee_cover(points, 8, faces=faces)
    assert cover._solid.holes
    spots = RANDOM.uniform(0.01, 0.99, (5000, 3))
    assert cover._solid.holds(cover._solid.on_lattice(spots)).mean() > 0.99
    assert cover.contains(spots).all()
    assert cover.contains((RANDOM.dirichlet([0.3] * 3, 99) @ points[faces]).reshape(-1, 3)).all()


def test_a_pipe_is_a_solid_and_its_ends_are_two_holes():
    points, faces = rod(30)
    mesh = Solid(points[:-2], faces[(faces < 60).all(axis=1)])
    assert (mesh.holes, mesh.enclosure() > 0.8) == (2, True)
    assert mesh.holds(
        mesh.on_lattice(RANDOM.uniform([-0.6, -0.6, 0.01], [0.6, 0.6, 9.99], (999, 3)))
    ).all()


@pytest.mark.parametrize("bend", [0, 1e-9, 0.1, 0.5])
def test_a_sheet_is_covered_as_a_surface(bend):
    points, faces = sheet(bend)
    cover, surface = (mvee_cover(points, 3, faces=faces, solid=each) for each in (None, False))
    assert cover.volume == surface.volume
    np.testing.assert_array_equal(cover.assignment, surface.assignment)


@pytest.mark.parametrize(
    ("points", "faces", "words"),
    [
        (*sheet(0.1), "open sheet.*solid=False"),
        (CUBE, None, "needs the triangles"),
        (CUBE[:, :2], TWELVE, "3-D"),
        (CUBE * [1, 1, 0], TWELVE, "flat"),
        (CUBE, TWELVE[:0], "flat"),
    ],
)
def test_what_is_no_solid_is_refused(points, faces, words):
    with pytest.raises(ValueError, match=words):
        mvee_cover(points, 2, faces=faces, solid=True, nan_policy="omit")


@pytest.mark.usefixtures("hasty")
def test_it_is_stored_drawn_and_proves_its_gaps():
    points, faces = soup(ELBOW)
    points = np.vstack([points, [2, 2, 0], [np.nan] * 3])
    cover = mvee_cover(points, 3, faces=faces, solid=True, nan_policy="omit")
    assert cover.contains([2, 2, 0])
    for back in Cover.from_json(cover.to_json()), pickle.loads(pickle.dumps(cover)):
        np.testing.assert_array_equal(back.assignment, cover.assignment)
        for number, fit in back.items():
            assert fit.ellipsoid.contains(points[faces[back.assignment == number]].mean(1)).all()
            least = mvee(fit.contact_points, eps=1e-9).ellipsoid.volume
            assert fit.ellipsoid.volume <= least * (1 + fit.gap + 1e-9)
    ax = plot(cover, points, Figure().add_subplot(projection="3d"))
    ax.figure.draw_without_rendering()
    (drawn,) = (each for each in ax.collections if each.get_label() == "faces")
    assert len(drawn.get_paths()) == len(faces)


@pytest.mark.usefixtures("hasty")
def test_the_command_says_what_is_covered(command):
    writers.binary_stl(Path("a.stl"), soup(ELBOW)[0])
    out = command("fit", "a.stl", "--pieces", 2, "--no-solid", "-o", "c.json")[1]
    assert "the inside is not" in out
    for flags in ["--pieces", 2], ["--solid"]:
        out = command("fit", "a.stl", *flags, "-o", "c.json", "--support", "s.csv")[1]
        assert "the whole solid is covered\n" in out
    np.save("in.npy", inner(ELBOW, 500))
    assert json.loads(command("contains", "c.json", "in.npy", "--json")[1])["n_inside"] == 1000


@pytest.mark.usefixtures("hasty")
def test_the_summary_measures_the_excess(command):
    writers.binary_stl(Path("a.stl"), soup([([0, 0, 0], [2, 2, 2])])[0][3:])
    out = command("fit", "a.stl", "--pieces", 1, "-o", "c.json")[1]
    assert "after closing 1 hole" in out
    excess, reach = map(float, re.findall(r"about ([\d.]+)", out))
    assert (excess, reach) == pytest.approx((4 * np.pi * 3**0.5 - 8, 3**0.5 - 1), rel=0.02)


@pytest.mark.usefixtures("hasty")
def test_each_file_is_covered_by_itself(command):
    links = {"a.stl": ELBOW, "b.stl": [([0, 0, 0], [1, 1, 9])]}
    for name, boxes in links.items():
        writers.binary_stl(Path(name), soup(boxes)[0])
    outputs = "-o", "c.json", "--support", "s.csv", "--plot", "p.png", "--mesh", "m.obj"
    status, out, _ = command("fit", *links, "--per-file", "--pieces", 2, *outputs)
    assert (status, out.count(".stl: the whole solid")) == (0, 2)
    whole = Cover.from_json(Path("c.json").read_text())
    for name, boxes in links.items():
        own = Cover({piece: fit for (file, piece), fit in whole.items() if file == name})
        assert own.contains(inner(boxes)).all()
        assert own.contains([0.5, 0.5, 8]) == (name == "b.stl")
    assert separation(whole, mvee([[0.5, 0.5, 30]])).piece_a[0] == "b.stl"
    assert json.loads(command("contains", "c.json", *links, "--json")[1])["n_inside"] == 108
    Path("b.stl").replace("a.stl")
    assert json.loads(command("contains", "c.json", "a.stl", "--json")[1])["n_inside"] < 36
