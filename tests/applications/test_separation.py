"""Separations are proved by their normals and points, and depths match a dense search."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

from mvee_gpu import Ellipsoid, mvee, mvee_batch, mvee_groups, separation
from mvee_gpu.applications.separation import nearest
from tests.clouds import on_sphere, rotation

RADII = {
    "round": lambda random, d: random.uniform(0.3, 2, d),
    "ball": lambda _, d: np.ones(d),
    "thin": lambda random, d: 10 ** np.append(0, -random.uniform(0, 6, d - 1)),
    "tiny": lambda random, d: 1e-5 * random.uniform(0.5, 1, d),
    "disc": lambda random, d: random.uniform(0.3, 2, d) * (np.arange(d) > 0),
    "segment": lambda _, d: np.eye(d)[0],
    "point": lambda _, d: np.zeros(d),
}


def motions(random, count, d, spread):
    poses = np.tile(np.eye(d + 1), (count, 1, 1))
    poses[:, :d, :d] = np.linalg.qr(random.standard_normal((count, d, d))).Q
    poses[:, :d, d] = spread * random.standard_normal((count, d)) / d**0.5
    return poses


def gaps(a, b, poses, normals):
    """Return the room between the planes of normals (P, m, d), in long double."""
    normals, d = normals.astype(np.longdouble), a.dimension
    normals /= np.sqrt((normals**2).sum(axis=-1, keepdims=True))
    turned = normals @ poses[:, :d, :d]
    reach_a, reach_b = (
        np.sqrt(((n @ e.axes * e.radii) ** 2).sum(-1)) for n, e in [(normals, a), (turned, b)]
    )
    between = poses[:, :d, :d] @ b.center.astype(np.longdouble) + poses[:, :d, d] - a.center
    return (normals * between[:, None]).sum(axis=-1) - reach_a - reach_b


def prove(a, b, poses, found, rounding=0.0):
    size, d = a.radii[0] + b.radii[0], a.dimension
    slack = 1e-8 * size + 1e-13 + rounding
    np.testing.assert_allclose(np.linalg.norm(found.normal, axis=1), 1, rtol=1e-14)
    assert (found.distance <= gaps(a, b, poses, found.normal[:, None])[:, 0]).all()
    own = ((found.point_b - poses[:, :d, d])[:, None] @ poses[:, :d, :d])[:, 0]
    assert max(a.signed_distance(found.point_a).max(), b.signed_distance(own).max()) <= slack / 10
    apart = found.distance > 0
    between = (found.point_b - found.point_a)[apart]
    assert (np.linalg.norm(between, axis=1) - found.distance[apart] <= slack).all()
    return apart


@pytest.mark.parametrize("d", [1, 2, 3, 4, 7])
@pytest.mark.parametrize(
    ("first", "second"), list(itertools.combinations_with_replacement(RADII, 2))
)
def test_the_distance_is_proved_and_no_direction_is_shallower(first, second, d):
    random = np.random.default_rng(d)
    a, b = (
        Ellipsoid.from_axes(np.zeros(d), RADII[kind](random, d), rotation(random, d))
        for kind in (first, second)
    )
    size = a.radii[0] + b.radii[0] or 1
    poses = motions(random, 150, d, size * 10 ** random.uniform(-2, 0.5, (150, 1)))
    apart = prove(a, b, poses, found := separation(a, b, pose=poses))
    tried = np.broadcast_to(on_sphere(random, 400, d), (150, 400, d))
    assert (gaps(a, b, poses, tried).max(axis=1) <= found.distance + 1e-7 * size).all()

    # The same pairs, moved along their normals until they all but touch.
    poses[:, :d, d] -= (found.distance - size * 10 ** random.uniform(-7, -3, 150))[
        :, None
    ] * found.normal
    if apart.any():
        assert prove(a, b, poses[apart], separation(a, b, pose=poses[apart])).all()


@pytest.mark.parametrize("d", [2, 3, 5])
def test_the_depth_is_the_least_of_all_local_ones(d):
    random = np.random.default_rng(d)
    for _ in range(12):
        a, b = (
            Ellipsoid.from_axes(np.zeros(d), 10 ** random.uniform(-1, 0, d), rotation(random, d))
            for _ in "ab"
        )
        pose = motions(random, 1, d, 0.05)

        def lacking(normal, a=a, b=b, pose=pose):
            return -float(gaps(a, b, pose, normal[None, None])[0, 0])

        best = -min(minimize(lacking, start).fun for start in on_sphere(random, 10, d))
        assert separation(a, b, pose=pose[0]).distance >= best - 1e-8


def test_known_pairs():
    egg, ball = Ellipsoid.from_axes([0, 0, 0], [1, 2, 3]), Ellipsoid.from_axes([0, 5, 0], 1)
    found = separation(egg, ball)
    assert (found.distance, found.piece_a) == (pytest.approx(2), None)
    np.testing.assert_allclose(
        [found.normal, found.point_a, found.point_b], [[0, 1, 0], [0, 2, 0], [0, 4, 0]], atol=1e-8
    )
    assert separation(egg, egg).distance == pytest.approx(-2)
    assert separation(ball, ball).distance == pytest.approx(-2)
    assert separation(egg, mvee([[0, 1, 0]])).distance == pytest.approx(-((2 / 3) ** 0.5))
    rods = mvee([[0, 0, 0], [4, 0, 0]]), mvee([[1, 2, 0], [9, 2, 0]])
    assert separation(*rods).distance == pytest.approx(2)
    assert pickle.loads(pickle.dumps(found)).distance == found.distance


@pytest.mark.parametrize(("scale", "shift"), [(1, 5e6), (1e-150, 0), (1e150, 0)])
def test_far_off_and_in_any_units(random, scale, shift):
    a = Ellipsoid.from_axes(np.full(3, shift), scale * np.array([3, 1, 0.01]), rotation(random, 3))
    b = Ellipsoid.from_axes(np.zeros(3), scale * np.array([1, 1, 0]))
    poses = motions(random, 50, 3, 4 * scale)
    poses[:, :3, 3] += shift
    assert prove(a, b, poses, separation(a, b, pose=poses), 1e-14 * shift).any()


def test_unions_give_their_nearest_pair_and_skip_most_others(random, monkeypatch):
    def union(names):
        places = 3 * random.standard_normal((len(names), 1, 3))
        points = places + 0.2 * random.standard_normal((len(names), 9, 3))
        return mvee_groups(points.reshape(-1, 3), np.repeat(names, 9))

    a, b, poses = union(list("abcdefghijkl")), union(10 * np.arange(15)), motions(random, 24, 3, 3)
    solved, contacts = [], nearest.contacts
    monkeypatch.setattr(nearest, "contacts", lambda *x: solved.append(len(x[2])) or contacts(*x))
    monkeypatch.setattr(nearest, "_BOUNDS", 1000)
    found = separation(a, b, pose=poses.reshape(4, 6, 4, 4))
    assert sum(solved) < 24 * 12 * 15 / 10
    names = list(itertools.product(a, b))
    every = np.array([separation(a[i], b[j], pose=poses).distance for i, j in names])
    np.testing.assert_allclose(found.distance.ravel(), every.min(axis=0), atol=1e-8)
    assert list(zip(found.piece_a.flat, found.piece_b.flat, strict=True)) == [
        names[at] for at in every.argmin(axis=0)
    ]
    assert separation(a, b, pose=poses[0]).piece_a == found.piece_a[0, 0]


def test_batches_are_taken_set_by_set(random):
    a, b = (mvee_batch(random.standard_normal((5, 9, 2)) + shift) for shift in (0, 3))
    poses, union = motions(random, 3, 2, 1), a.groups()
    found = separation(a, b, pose=poses[:, None])
    assert found.normal.shape == (3, 5, 2)
    for at in range(5):
        np.testing.assert_allclose(
            found.distance[:, at], separation(a[at], b[at], pose=poses).distance
        )
        assert separation(union, b).distance[at] == pytest.approx(separation(union, b[at]).distance)
        assert separation(b, union).distance[at] == pytest.approx(separation(union, b[at]).distance)
    assert separation(a[0], union, pose=poses[:0]).distance.shape == (0,)


def test_columns_are_matched_by_name(random):
    frame = pd.DataFrame(random.normal(size=(30, 2)) + [0, 50], columns=["a", "b"])
    assert separation(mvee(frame), mvee(frame[["b", "a"]])).distance < -1


def test_wrong_input_is_refused():
    ball, batch = Ellipsoid.from_axes([0, 0], 1), mvee_batch(np.ones((3, 1, 2)))
    shifted = np.array([[1, 0, 5], [0, 1, 0], [0, 0, 1]])
    for other, pose, words in [
        (Ellipsoid.from_axes([0], 1), None, "1-D"),
        (ball, np.eye(2), r"\(..., 3, 3\)"),
        (ball, np.diag([2, 2, 1]), "rigid"),
        (ball, shifted.T, "transpose"),
        (ball, shifted * [1, 1, np.nan], "finite"),
        (batch, [shifted] * 2, "do not match"),
    ]:
        with pytest.raises(ValueError, match=words):
            separation(ball, other, pose=pose)
    with pytest.raises(TypeError, match="not ndarray"):
        separation(ball, np.zeros(2))
