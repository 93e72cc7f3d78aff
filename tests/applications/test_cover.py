import json
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from mvee_gpu import Cover, Ellipsoid, mvee, mvee_cover, mvee_groups, plot, read_points
from mvee_gpu.applications.cover import partition
from mvee_gpu.applications.cover.pieces import Fitter
from tests.checker import prove_groups

RANDOM = np.random.default_rng(0)
ANGLE = RANDOM.uniform(0, 2 * np.pi, 800)
RING = np.column_stack([np.cos(ANGLE), np.sin(ANGLE)]) + RANDOM.uniform(-0.05, 0.05, (800, 2))
CLUMPS = RANDOM.standard_normal((1200, 3)) + 20 * np.eye(4, 3)[np.arange(1200) % 4]


def tube():
    """Return the vertices and triangles of a bent tube."""
    along, around = np.meshgrid(np.linspace(0, 5, 12), np.arange(6) * np.pi / 3, indexing="ij")
    radius = 1 + 0.1 * np.cos(around)
    vertices = np.stack([radius * np.cos(along), radius * np.sin(along), 0.1 * np.sin(around)], -1)
    a = np.arange(66)
    b = a // 6 * 6 + (a + 1) % 6
    return vertices.reshape(-1, 3), np.column_stack([a, b, b + 6, a + 6])


VERTICES, QUADS = tube()
FACES = np.stack([QUADS[:, :3], QUADS[:, [0, 2, 3]]], axis=1).reshape(-1, 3)


def test_each_piece_is_a_proved_fit_of_its_rows(kernels):
    cover = mvee_cover(RING, 6)
    assert list(cover) == list(range(6))
    prove_groups(RING, cover.assignment, cover)
    assert cover.contains(RING).all()
    assert not cover.contains([0, 0])
    arcs = mvee_groups(RING, ANGLE // (np.pi / 3)).table()["volume"].sum()
    assert cover.volume < (1.25 if kernels == "numpy" else 1.03) * arcs


@pytest.mark.parametrize("scale", [1, 1e4])
def test_clumps_are_found(scale):
    points = CLUMPS + (scale - 1) * np.eye(4, 3)[np.arange(1200) % 4]
    np.testing.assert_array_equal(mvee_cover(points).assignment, np.arange(1200) % 4)


@pytest.mark.parametrize("shape", [(100, 2), (3000, 3), (400, 6)])
def test_a_convex_cloud_stays_whole(shape):
    assert len(mvee_cover(np.random.default_rng(1).standard_normal(shape))) == 1
    assert len(mvee_cover(Ellipsoid.from_axes([0] * shape[1], 1).sample(shape[0], seed=1))) == 1


def test_units_and_a_subspace_do_not_change_the_partition():
    plain = mvee_cover(RING, 5, seed=3).assignment
    for points in RING, RING * [1e-7, 3e5] + [1e-6, 0], RING @ [[1, 0, 2], [0, 1, -1]]:
        cover = mvee_cover(points, 5, seed=3)
        np.testing.assert_array_equal(cover.assignment, plain)
        assert set(cover.table()["rank"]) == {2}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_the_faces_of_a_box_are_not_taken_flat(dtype):
    box = np.random.default_rng(0).uniform(-1, 1, (900, 3))
    box[np.arange(900), np.arange(900) % 3] = np.where(np.arange(900) % 2, 1, -1)
    table = mvee_cover((box @ np.linalg.qr(box[:3]).Q).astype(dtype), 6).table()
    assert table["radius_3"].min() > 1e-6
    assert table["n_points"].min() >= 8


@pytest.mark.parametrize("points", [[[1, 2]], np.ones((50, 3)), np.eye(4), np.eye(3).repeat(40, 0)])
def test_too_few_points_to_split(points):
    for pieces in None, 3:
        cover = mvee_cover(points, pieces)
        assert len(cover) == 1
        assert cover.contains(points).all()


def test_a_large_cloud_with_strays_and_missing_rows():
    points = np.random.default_rng(0).standard_normal((60_000, 3))
    points += 20 * np.eye(4, 3)[np.arange(60_000) % 4]
    points[5], points[6] = np.nan, 40
    cover = mvee_cover(points, 4, nan_policy="omit")
    assert cover.assignment[5] == -1
    for number, fit in cover.items():
        assert fit.n_points == (cover.assignment == number).sum()
        assert fit.ellipsoid.contains(points[cover.assignment == number]).all()
    assert cover.volume < 0.3 * mvee(points, nan_policy="omit").ellipsoid.volume
    with pytest.raises(ValueError, match="nan_policy"):
        mvee_cover(points)


def test_each_triangle_lies_whole_in_its_piece():
    points = np.vstack([VERTICES, [0, 0, 0.3]])  # the last is in no face
    cover = mvee_cover(points, 4, faces=FACES, solid=False)
    assert (len(cover), len(cover.assignment)) == (4, len(FACES))
    for number, fit in cover.items():
        assert fit.ellipsoid.contains(points[FACES[cover.assignment == number]]).all()
    assert cover.contains(points).all()


@pytest.mark.parametrize(
    "wrong", [{"pieces": 0}, {"faces": [[0, 1, 72]]}, {"faces": [[0.0, 1, 2]]}]
)
def test_bad_arguments(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        mvee_cover(VERTICES, **wrong)


def test_it_is_stored_and_drawn():
    cover = mvee_cover(RING, 3)
    for back in Cover.from_json(cover.to_json()), pickle.loads(pickle.dumps(cover)), cover.copy():
        assert (type(back), back.volume) == (Cover, cover.volume)
        np.testing.assert_array_equal(back.assignment, cover.assignment)
    assert plot(cover, RING, Figure().add_subplot()).get_legend().get_title().get_text() == "piece"


def mesh_file(kind):
    points = "".join(f"{x!r} {y!r} {z!r}\n" for x, y, z in VERTICES.tolist())
    quads = "".join("4 {} {} {} {}\n".format(*each) for each in QUADS)
    head = "ply\nformat {} 1.0\nelement vertex 72\n" + "".join(
        f"property double {a}\n" for a in "xyz"
    )
    head += "element face 66\nproperty list uchar int vertex_indices\nend_header\n"
    if kind == "binary.ply":
        faces = b"".join(struct.pack(">B4i", 4, *each) for each in QUADS)
        return head.format("binary_big_endian").encode() + VERTICES.astype(">f8").tobytes() + faces
    obj = "".join(f"v {line}\n" for line in points.splitlines())
    obj += "".join(f"f {a + 1}/1 {b + 1}//2 \\\n{c - 72} {d + 1} # quad\n" for a, b, c, d in QUADS)
    texts = {"a.off": "OFF\n72 66 0\n" + points + quads, "a.obj": obj}
    return texts.get(kind, head.format("ascii") + points + quads).encode()


@pytest.mark.parametrize("name", ["text.ply", "binary.ply", "a.off", "a.obj"])
def test_the_command_covers_a_meshs_faces(command, name):
    Path(name).write_bytes(mesh_file(name))
    code, out, _ = command(
        "fit", name, "--pieces", 3, "--no-solid", "-o", "c.json", "--support", "s.csv"
    )
    assert code == 0
    assert "3 pieces with a total volume of" in out
    assert "around 72 points" in out
    cover = Cover.from_json(Path("c.json").read_text())
    np.testing.assert_array_equal(
        cover.assignment, mvee_cover(VERTICES, 3, faces=FACES, solid=False).assignment
    )
    assert json.loads(command("contains", "c.json", name, "--json")[1])["n_inside"] == 72


def test_a_face_with_no_such_vertex(command):
    Path("a.obj").write_bytes(mesh_file("a.obj") + b"f 1 2 99\n")
    code, _, err = command("fit", "a.obj", "--pieces", "auto")
    assert code == 2
    assert "a.obj: a face names a vertex" in err


@pytest.mark.parametrize("suffix", ["ply", "obj", "stl"])
@pytest.mark.slow
def test_enclosing_meshes_name_their_pieces(command, suffix):
    np.save("a.npy", CLUMPS)
    flags = "--mesh", f"m.{suffix}"
    assert command("fit", "a.npy", "--pieces", "auto", "-o", "c.json", *flags)[0] == 0
    assert (
        not Cover.from_json(Path("c.json").read_text()).contains(read_points(f"m.{suffix}")).any()
    )
    name = {"ply": b"comment group 3 3\n", "obj": b"o 3\n", "stl": b"solid 3\n"}[suffix]
    assert name in Path(f"m.{suffix}").read_bytes()
    assert (
        command("fit", f"m.{suffix}", "--pieces", 4, "--no-solid", "--json")[1].count('"label"')
        == 4
    )


def noisy_ring(d, count=2000):
    random = np.random.default_rng(d)
    angles, points = random.uniform(0, 2 * np.pi, count), 0.01 * random.standard_normal((count, d))
    points[:, :2] += np.column_stack([np.cos(angles), np.sin(angles)])
    return points @ np.linalg.qr(random.standard_normal((d, d))).Q, angles


@pytest.mark.parametrize("d", [3, pytest.param(5, marks=pytest.mark.slow)])
def test_a_ring_is_split_though_one_cut_gains_nothing(d):
    assert not mvee_cover(noisy_ring(d)[0]).contains(np.zeros(d))


@pytest.mark.slow
def test_a_ring_among_many_columns_of_noise():
    points, angles = noisy_ring(8)
    arcs = mvee_groups(points, angles // (np.pi / 6)).table()["volume"].sum()
    assert mvee_cover(points, 12).volume <= arcs


@pytest.mark.parametrize(("count", "d", "apart"), [(2, 2, 1e9), (3, 3, 1e7), (9, 2, 1e10)])
def test_clumps_are_judged_by_their_own_size(count, d, apart):
    random, owners = np.random.default_rng(1), np.arange(900) % count
    points = random.standard_normal((900, d)) + apart * random.random((count, d))[owners]
    np.testing.assert_array_equal(mvee_cover(points).assignment, owners)


def test_far_rings_are_each_cut_up():
    cover = mvee_cover(np.vstack([RING, RING + 1e8]), 12)
    assert cover.volume < 2.3 * mvee_cover(RING, 6).volume


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_few_far_points_do_not_swell_the_rest(count):
    points = np.random.default_rng(0).standard_normal((1000, 3))
    points[:count] += 1e9
    cover = mvee_cover(points, 2)
    assert cover.contains(points).all()
    assert (cover.assignment == 0).sum() < 30
    assert cover.volume < (300 if count == 5 else 3e10)


def test_a_clump_that_the_pool_misses_is_found_by_the_pass(monkeypatch):
    monkeypatch.setattr(partition, "_POOL", 0)
    random = np.random.default_rng(0)
    points = random.standard_normal((300_000, 2)) + 300 * np.eye(3, 2)[np.arange(300_000) % 3]
    points[:6] = 100 + random.standard_normal((6, 2))
    cover = mvee_cover(points, 4)
    assert cover.volume < 300
    for number, fit in cover.items():
        assert fit.ellipsoid.contains(points[cover.assignment == number]).all()


@pytest.mark.slow
def test_the_fits_grow_in_proportion_to_the_pieces(monkeypatch):
    sets, fit = [], Fitter.fit
    monkeypatch.setattr(Fitter, "fit", lambda self, each: sets.append(len(each)) or fit(self, each))
    points = noisy_ring(2, 8000)[0]
    assert len(mvee_cover(points, 8)) == 8
    few = sum(sets)
    assert len(mvee_cover(points, 80)) > 70
    assert sum(sets) - few < 20 * few


def test_samples_are_uniform_over_the_union():
    cover = mvee_cover(RING, 3)
    for number, (center, radius) in enumerate([(0, 2), (1, 2), (9, 1)]):
        cover[number] = mvee(radius * np.vstack([np.eye(2), -np.eye(2)]) + [center, 0])
    drawn, box = cover.sample(40_000, seed=0), RANDOM.uniform([-2, -2], [10, 2], (400_000, 2))
    assert cover.contains(drawn).all()
    bins = [-2, -1, 0, 1, 2, 3, 10]
    expected = np.histogram(inside := box[cover.contains(box), 0], bins)[0] / len(inside)
    for part in drawn, drawn[:10_000]:
        np.testing.assert_allclose(
            np.histogram(part[:, 0], bins)[0] / len(part), expected, atol=0.015
        )
    np.testing.assert_array_equal(cover.sample(5, seed=1), cover.sample(5, seed=1))
    assert cover.sample(0).shape == (0, 2)
    assert cover.log_volume == pytest.approx(np.log(9 * np.pi), abs=1e-5)


def test_flat_and_tiny_covers_are_sampled_and_measured():
    flat = mvee_cover(RING @ [[1, 0, 2], [0, 1, -1]], 4)
    assert flat.log_volume == -np.inf
    assert flat.contains(flat.sample(500, seed=0)).all()
    tiny = mvee_cover(CLUMPS * 1e-150)
    assert tiny.log_volume == pytest.approx(mvee_cover(CLUMPS).log_volume + 3 * np.log(1e-150))
    assert tiny.contains(tiny.sample(500, seed=0)).all()
