"""Ellipsoids around balls and ellipsoids, checked without the package's own geometry."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

from bench.geometry import around_with_cvxpy, random_ellipsoids
from mvee_gpu import (
    ConvergenceWarning,
    Ellipsoid,
    Result,
    ShapesResult,
    mvee,
    mvee_balls,
    mvee_ellipsoids,
)
from mvee_gpu.applications.shapes import touching
from mvee_gpu.datasets import clusters
from tests.checker import LONG, dual_gap, mapped
from tests.geometry.test_queries import rotation


def farthest(outer, center, semiaxes):
    """Bound the largest distance of a shape by the S-lemma, with bisection for the multiplier."""
    left, radii, _ = np.linalg.svd(outer.transform @ semiaxes)
    offset = mapped(outer, center[None])[0] @ left.astype(LONG)
    p, delta = radii * offset, LONG(radii[0]) ** 2 - radii.astype(LONG) ** 2
    low, high = LONG(0), np.abs(p).sum() + LONG(1e-30)
    for _ in range(70):
        s = (low + high) / 2
        low, high = (s, high) if ((p / (delta + s)) ** 2).sum() > 1 else (low, s)
    return radii[0] ** 2 + high + offset @ offset + (p * p / (delta + high)).sum()


def prove_shapes(shapes, result, eps=1e-6):
    outer = result.ellipsoid
    assert max(farthest(outer, s.center, s.axes * s.radii) for s in shapes) <= 1
    for point, owner in zip(result.contact_points, result.contact_shapes, strict=True):
        size = np.abs(point).max() + shapes[owner].radii[0]
        assert shapes[owner].signed_distance(point) <= 1e-15 * size
    gap = dual_gap(outer, result.contact_points, result.contact_weights, result.centered)
    assert gap <= result.gap <= eps
    assert result.support.tolist() == sorted(set(result.contact_shapes.tolist()))
    assert result.weights.sum() == pytest.approx(1)
    assert result.n_points == len(shapes)


def balls(centers, radii):
    return list(map(Ellipsoid.from_axes, centers, np.broadcast_to(radii, len(centers))))


def test_two_discs(kernels):
    result = mvee_balls([[-1, 0], [1, 0], [0, 0]], [1, 1, 0.5], eps=1e-10)
    assert result.ellipsoid.radii**2 == pytest.approx([4.5, 1.5], rel=1e-4)
    assert result.support.tolist() == [0, 1]
    assert isinstance(result, Result)


BALLS = {
    "clusters": lambda r: (clusters(300, 3), r.uniform(0, 2, 300)),
    "one": lambda r: ([[1, 2, 3]], 2),
    "one holds all": lambda r: (r.normal(size=(50, 3)), np.append(np.full(49, 0.1), 30)),
    "on a line": lambda r: (np.outer(np.arange(20), [1, 2, 3]), 0.5),
    "thin over a plane": lambda r: (r.normal(size=(99, 2)) @ rotation(r, 3)[:2], 1e-6),
    "far": lambda r: (clusters(100, 3) + 5e6, 0.3),
    "1-D": lambda r: ([[0], [5]], [1, 2]),
    "6-D": lambda r: (clusters(100, 6), r.uniform(0, 3, 100)),
    "12-D, large": lambda r: (r.normal(size=(40, 12)), 5),
    "one of many has a size": lambda r: (np.c_[clusters(500, 2), [0] * 500], np.eye(500)[377]),
    "copies": lambda r: (np.tile([[0, 0], [3, 1]], (200, 1)), 1),
    "tiny": lambda r: (1e-100 * clusters(50, 2), 1e-100),
}


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("name", BALLS)
def test_balls_are_held_whole(random, name, centered):
    centers, radii = BALLS[name](random)
    prove_shapes(balls(centers, radii), mvee_balls(centers, radii, centered=centered))


def test_many_balls(kernels, random):
    centers, radii = clusters(200_000, 3), random.exponential(0.3, 200_000)
    result = mvee_balls(centers, radii)
    assert result.converged
    assert (result.ellipsoid.signed_distance(centers) + radii).max() <= 1e-12
    assert result.stats.passes <= 4


@pytest.mark.parametrize("d", [2, 3, 5])
def test_ellipsoids_are_held_whole(kernels, random, d):
    shapes = random_ellipsoids(random, 40, d)
    for rank in range(d):
        radii = 6.0 * (np.arange(d) < rank)
        shapes.append(Ellipsoid.from_axes(3 * random.normal(size=d), radii, rotation(random, d)))
    prove_shapes(shapes, mvee_ellipsoids(iter(shapes)))


def test_flat_shapes_in_a_plane_give_a_flat_fit(random):
    shapes, lift = random_ellipsoids(random, 10, 2), rotation(random, 3)[:, :2]
    lifted = [shape.transformed(lift, [100, 5, 3]) for shape in shapes]
    result = mvee_ellipsoids(lifted)
    assert result.ellipsoid.rank == 2
    assert result.ellipsoid.radii[:2].prod() == pytest.approx(
        mvee_ellipsoids(shapes).ellipsoid.radii.prod(), rel=2e-6
    )
    assert all(map(result.ellipsoid.encloses, lifted))


@pytest.mark.parametrize("radii", [[3, 2, 1], [1, 1e-3, 1e-6], [2, 1, 0], [0, 0, 0]])
def test_one_ellipsoid_is_its_own_answer(random, radii):
    shape = Ellipsoid.from_axes([1, 2, 3], radii, rotation(random, 3))
    result = mvee_ellipsoids([shape])
    assert result.converged
    assert result.ellipsoid.radii == pytest.approx(radii, rel=1e-3)
    assert result.ellipsoid.encloses(shape)


def test_zero_radii_are_points():
    points = clusters(500, 3)
    assert mvee_balls(points, 0).ellipsoid.volume == pytest.approx(mvee(points).ellipsoid.volume)
    assert mvee_balls(points * [1, 1, 0], 0).ellipsoid.rank == 2


@pytest.mark.parametrize("d", [2, 3])
def test_beside_cvxpy(random, d):
    centers, radii = clusters(12, d), random.uniform(0.1, 2, 12)
    shapes = random_ellipsoids(random, 12, d)
    for result, given in [
        (mvee_balls(centers, radii), balls(centers, radii)),
        (mvee_ellipsoids(shapes), shapes),
    ]:
        ours = np.log(result.ellipsoid.radii).sum()
        assert ours == pytest.approx(around_with_cvxpy(given), abs=1e-5)


def test_an_early_stop_still_holds_every_shape(random):
    shapes = random_ellipsoids(random, 60, 4)
    with pytest.warns(ConvergenceWarning):
        result = mvee_ellipsoids(shapes, max_iterations=2)
    prove_shapes(shapes, result, np.inf)


def test_missing_values_follow_the_policy():
    centers, radii = [[0, 0], [np.nan, 9], [50, 50], [2, 0]], [1, 1, np.nan, 1]
    with pytest.raises(ValueError, match="nan_policy"):
        mvee_balls(centers, radii)
    result = mvee_balls(centers, radii, nan_policy="omit")
    assert (result.support.tolist(), result.n_points, result.n_skipped) == ([0, 3], 2, 2)


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (lambda: mvee_balls([[0, 0]], -1), "negative"),
        (lambda: mvee_balls([[0, 0]], np.inf), "finite"),
        (lambda: mvee_balls([[0, 0]], [1, 2]), "one for each"),
        (lambda: mvee_balls([[0, 0]], 1, strategy="dot"), "default strategy"),
        (lambda: mvee_ellipsoids([]), "empty"),
        (lambda: mvee_ellipsoids([mvee([[0]])]), "result.ellipsoid"),
        (lambda: mvee_ellipsoids(balls([[0], [0, 0]], 1)), "2-D"),
    ],
)
def test_mistakes_are_named(fit, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit()


def test_the_result_can_be_stored():
    result = mvee_balls(clusters(50, 3), 1)
    for copy in (pickle.loads(pickle.dumps(result)), ShapesResult.from_json(result.to_json())):
        assert copy.to_dict() == result.to_dict()
    assert Result.from_json(result.to_json()).ellipsoid == result.ellipsoid


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        ("a,size,b\n-1,1,0\n1,1,0\n7,,7\n", ["--radius", "size"]),
        ("x;y;r\n-1,0;0,0;1,0\n1,0;0,0;1,0\n", ["--radius", "r", "--columns", "x,y"]),
        ("-1 0 1\n1 0 1\n", ["--radius", "column:2"]),
        ("-1 0\n1 0\n", ["--radius", "1"]),
    ],
)
def test_the_command(command, table, flags):
    Path("atoms.csv").write_text(table)
    outputs = [
        "--output",
        "fit.json",
        "--support",
        "core.csv",
        "--plot",
        "a.png",
        "--mesh",
        "a.ply",
    ]
    code, printed, _ = command("fit", "atoms.csv", *flags, *outputs)
    assert (code, printed.split()[:4]) == (0, ["balls", "2", "in", "2-D" + ";" * ("7" in table)])
    radii = json.loads(Path("fit.json").read_text())["radii"]
    assert np.square(radii) == pytest.approx([4.5, 1.5], rel=3e-3)
    assert command("contains", "fit.json", "atoms.csv", "--columns", "0,1")[0] == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--radius=-1"], "negative"),
        (["--radius", "size"], "no column 'size'"),
        (["--radius", "r"], "negative"),
        (["--radius", "1", "--coverage", "0.5"], "do not combine"),
    ],
)
def test_the_command_refuses(command, flags, words):
    Path("atoms.csv").write_text("x,y,r\n0,0,1\n1,1,-2\n")
    code, _, errors = command("fit", "atoms.csv", *flags)
    assert code == 2
    assert words in errors


def test_two_balls_that_touch_around_spheres_take_few_rounds():
    result = mvee_balls(3 * np.eye(2, 20), [1, 2])
    assert result.converged
    assert result.stats.rounds < 80


@pytest.mark.parametrize("centered", [False, True])
def test_a_few_ellipsoids_in_many_dimensions_take_few_rounds(centered):
    random = np.random.default_rng(0)
    shapes = [
        Ellipsoid(random.normal(0, 0.2, 20), np.eye(20) + random.normal(0, 0.1, (20, 20)))
        for _ in "ab"
    ]
    result = mvee_ellipsoids(shapes, centered=centered)
    assert result.converged
    assert result.stats.rounds < 50
    assert all(map(result.ellipsoid.encloses, shapes))


def test_the_contacts_of_many_balls_take_few_steps(random, monkeypatch):
    steps, linearised = [], touching._linearised
    monkeypatch.setattr(touching, "_linearised", lambda *at: steps.append(1) or linearised(*at))
    fit = mvee_balls(random.standard_normal((100, 16)) / 2, random.uniform(0.5, 2, 100))
    assert fit.converged
    assert 5 < len(steps) < 25
