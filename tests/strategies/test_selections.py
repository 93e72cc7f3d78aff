"""Each selection rule against a slow transcription of the paper's description."""

import numpy as np
import pytest

from mvee_gpu.backends.host.tracker import HostTracker
from mvee_gpu.backends.tracker import Affine
from mvee_gpu.geometry.frame import Frame
from mvee_gpu.geometry.hull import Hull
from mvee_gpu.strategies.paper.selections import SELECTIONS, View


def falling(g):
    return sorted((i for i in range(len(g)) if g[i] > 1), key=lambda i: (-g[i], i))


def farthest(g, offsets, transform):
    return falling(g)[: len(transform) ** 2]


def sun_freund(g, offsets, transform):
    q, outside = transform.T @ transform, falling(g)
    if len(outside) < 30:
        return outside
    chosen = outside[:1]
    for i in outside[1:]:
        if (offsets[chosen] @ q @ offsets[i]).sum() < 0:
            chosen.append(i)
    return chosen


def dot(g, offsets, transform):
    q, outside, d = transform.T @ transform, falling(g), len(transform)
    chosen = outside[:d]
    for i in outside[d:]:
        if (offsets[chosen] @ q @ offsets[i] >= 0).sum() < d:
            chosen.append(i)
    return chosen


def orthant(g, offsets, transform):
    groups = {}
    for i in falling(g):
        groups.setdefault(tuple(offsets[i] < 0), i)
    return list(groups.values())


def orthant_local(g, offsets, transform):
    return orthant(g, offsets @ transform.T, transform)


@pytest.mark.parametrize("slow", [farthest, sun_freund, dot, orthant, orthant_local])
@pytest.mark.parametrize(("n", "d"), [(25, 2), (6000, 1), (6000, 3), (400, 9), (300, 70)])
def test_rule(random, slow, n, d):
    # Small integers make all arithmetic exact, and ties, zeros and duplicates common.
    points = random.integers(-3, 4, (n, d)).astype(float)
    points[:, :64][n // 2 :] = points[:, :64][: n - n // 2]  # orthants that differ only past 64
    center = random.integers(-1, 2, d).astype(float)
    transform = (np.tril(random.integers(-1, 2, (d, d)), -1) + np.eye(d)) / 2
    g = (((points - center) @ transform.T) ** 2).sum(axis=1)

    tracker = HostTracker(points)
    tracker.rebuild(Affine(center, transform, np.zeros(d)), np.array([0]), None)
    view = View(tracker, Frame(center, transform, Hull.whole(d)), points.__getitem__, None)
    chosen = SELECTIONS[slow.__name__.replace("_", "-")](view)
    assert sorted(chosen) == sorted(slow(g, points - center, transform))
