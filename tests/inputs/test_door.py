"""Clouds as OpenCV, `zip` and `numpy.nonzero` give them."""

import numpy as np
import pytest

from mvee_gpu import d_optimal_design, mvee, mvee_groups, mvee_trimmed

POINTS = np.random.default_rng(0).integers(0, 1000, (60, 2)).astype(np.int32)


def one_buffer():
    row = np.empty(2)
    for row[:] in POINTS:
        yield row


FORMS = {
    "contour": lambda: POINTS[:, None],
    "listed contour": lambda: POINTS[:, None].tolist(),
    "zip": lambda: zip(*POINTS.T, strict=True),
    "lists": lambda: iter(POINTS.tolist()),
    "one buffer": one_buffer,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_function_takes_it(form):
    shape = mvee(POINTS).ellipsoid
    assert mvee(form()).ellipsoid == shape
    assert mvee_groups(form(), [0] * 60)[0].ellipsoid == mvee_groups(POINTS, [0] * 60)[0].ellipsoid
    assert mvee_trimmed(form(), 1).ellipsoid == shape
    assert np.array_equal(d_optimal_design(form()).support, d_optimal_design(POINTS).support)
    assert np.array_equal(shape.distance(form()).ravel(), shape.distance(POINTS))


def test_several_contours_are_one_cloud():
    contours = POINTS[:20, None], POINTS[20:, None]
    result = mvee(contours)
    assert result.n_points == 60
    assert result.ellipsoid.contains(contours).tolist() == [True] * 60
    assert result.ellipsoid.contains([POINTS[:, None]]).shape == (1, 60, 1)


def test_an_iterator_of_nested_lists_is_still_blocks():
    assert mvee(iter([[], POINTS[:7].tolist(), POINTS[7:].tolist()])).n_points == 60


def test_a_few_long_vectors_are_refused():
    for vectors in np.nonzero(np.ones((9, 9))), list(POINTS.T), POINTS.T.tolist():
        with pytest.raises(ValueError, match=r"column_stack.*numpy\.array"):
            mvee(vectors)
    with pytest.raises(ValueError, match="column_stack"):
        mvee(POINTS).ellipsoid.contains(tuple(POINTS.T))
    assert mvee(POINTS.T).n_points == mvee(((0, 0, 1), (1, 2, 3))).n_points == 2
