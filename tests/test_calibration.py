"""Regions for new points hold what they promise, whatever the source."""

import numpy as np
import pandas as pd
import pytest

from mvee_gpu import Ellipsoid, mvee, mvee_groups, mvee_trimmed

SOURCES = {
    "gaussian": lambda random, n: random.standard_normal((n, 2)),
    "skewed": lambda random, n: random.lognormal(0, 1.5, (n, 2)),
    "tied": lambda random, n: random.poisson(2, (n, 2)).astype(float),
}


def shares(source, held_out, **asked):
    """Return the share of the source that each of many calibrations holds."""
    random, draw = np.random.default_rng(0), SOURCES[source]
    shape, new = mvee_trimmed(draw(random, 60), 0.9).ellipsoid, draw(random, 20_000)
    regions = (shape.calibrated(draw(random, held_out), 0.9, **asked) for _ in range(1000))
    return np.array([region.contains(new).mean() for region in regions])


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("held_out", [9, 39])
def test_new_points_are_inside_as_often_as_was_asked(source, held_out):
    assert 0.89 <= shares(source, held_out).mean() <= (1 if source == "tied" else 0.91)


@pytest.mark.parametrize("source", SOURCES)
def test_the_share_holds_with_its_confidence(source):
    assert 0.93 <= (shares(source, 100, confidence=0.95) >= 0.9).mean() <= 0.99 + (source == "tied")


@pytest.mark.parametrize(
    ("coverage", "confidence", "least"),
    [
        (0.9, None, 9),
        (0.95, None, 19),
        (0.3, None, 1),
        (0.95, 0.95, 59),
        (0.99, 0.9, 230),
        (0.5, 0.75, 2),
    ],
)
def test_too_few_rows_are_told_how_many_are_needed(coverage, confidence, least):
    rows, ball = np.arange(1.0, least + 1)[:, None], Ellipsoid.from_axes([0], 1)
    assert ball.calibrated(rows, coverage, confidence=confidence).radii == pytest.approx([least])
    with pytest.raises(ValueError, match=f"at least {least} held-out"):
        ball.calibrated(np.vstack([rows[1:], [np.nan]]), coverage, confidence=confidence)


def test_ties_stay_inside_however_they_round(random):
    for shape in (
        mvee(random.standard_normal((9, 3)) * [1, 1e-6, 1e3]).ellipsoid for _ in range(50)
    ):
        for point in shape.center, random.standard_normal(3):
            assert shape.calibrated([point] * 20, 0.9).contains(point)


def test_a_flat_fit_serves_only_rows_that_lie_on_it(random):
    rows = random.standard_normal((200, 3))
    flat = mvee(rows[:20] * [1, 1, 0]).ellipsoid
    assert flat.calibrated(rows * [1, 1, 0], 0.9).contains(rows * [1, 1, 0]).sum() == 181
    with pytest.raises(ValueError, match=r"flat.*min_radius"):
        flat.calibrated(rows, 0.9)


@pytest.mark.parametrize(
    "wrong", [{"coverage": 1}, {"coverage": 90}, {"coverage": 0.9, "confidence": 1}]
)
def test_shares_are_checked(wrong):
    with pytest.raises(ValueError, match="above 0 and below 1"):
        Ellipsoid.from_axes([0], 1).calibrated([[1]], **wrong)


def test_each_class_is_calibrated_on_its_own_rows_in_any_form(random):
    labels = np.array(["a", "b", "c"])[np.arange(600) % 3]
    frame = pd.DataFrame(
        random.standard_normal((600, 2)) * (1 + (labels == "b"))[:, None], columns=["x", "y"]
    )
    fits = mvee_groups(frame[:30][labels[:30] != "c"], labels[:30][labels[:30] != "c"])
    wanted = {k: fits[k].ellipsoid.calibrated(frame[30:][labels[30:] == k], 0.9) for k in "ab"}
    rows = frame[30:].to_numpy()
    for given in frame[30:][["y", "x"]], rows, iter(np.array_split(rows, 4)):
        assert fits.calibrated(given, labels[30:], 0.9) == wanted
    with pytest.raises(ValueError, match=r"group 'b'.*at least 9"):
        fits.calibrated(rows, ["a"] * len(rows), 0.9)
