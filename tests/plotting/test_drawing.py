import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from mvee_gpu import mvee, plot
from mvee_gpu.datasets import clusters


def drawn(points, given=None):
    result = mvee(points)
    ax = Figure().add_subplot(projection="3d" if points.shape[1] == 3 else None)
    assert plot(result, points if given is None else given, ax=ax) is ax
    ax.figure.draw_without_rendering()
    return result, ax


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label() == label)
    data = np.array(found.get_data_3d() if ax.name == "3d" else found.get_data()).T
    return data[~np.isnan(data).any(axis=1)]


@pytest.mark.parametrize("seed", range(6))
def test_the_outline_passes_through_the_support(seed):
    points = clusters(500, 2, seed=seed) + 4e6
    result, ax = drawn(points)
    np.testing.assert_array_equal(line(ax, "support"), points[result.support])
    apart = np.linalg.norm(line(ax, "ellipsoid") - points[result.support][:, None], axis=2)
    assert apart.min(axis=1).max() < 0.005 * result.ellipsoid.radii[0]
    assert ax.get_aspect() == 1


def test_three_dimensions_have_equal_scales():
    result, ax = drawn(clusters(500, 3) * [9, 3, 1])
    np.testing.assert_allclose(result.ellipsoid.distance(line(ax, "ellipsoid")), 1)
    scales = np.ptp([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()], axis=1) / ax.get_box_aspect()
    np.testing.assert_allclose(scales, scales[0])


def test_pairs_show_the_shadows_under_their_names():
    points = clusters(500, 4)
    result, ax = drawn(points, pd.DataFrame(points, columns=["a", "b", "c", "$^$"]))
    assert len(ax.child_axes) == 6
    assert (ax.child_axes[2].get_xlabel(), ax.child_axes[0].get_ylabel()) == ("a", "b")
    highest = line(ax.child_axes[0], "ellipsoid").max(axis=0)
    np.testing.assert_allclose(highest, result.ellipsoid.bounding_box[1][:2], rtol=1e-4)


@pytest.mark.parametrize(
    "wrap", [np.asarray, lambda p: np.split(p, 9), lambda p: da.from_array(p, 9999)]
)
def test_a_large_cloud_is_thinned(wrap):
    points = clusters(90_000, 2)
    result, ax = drawn(points, wrap(points))
    assert 9000 < len(line(ax, "points")) < 21_000
    np.testing.assert_array_equal(line(ax, "support"), points[result.support])


@pytest.mark.parametrize("d", [1, 2, 3, 9])
@pytest.mark.parametrize("n", [1, 2])
def test_flat_fits(n, d):
    _, ax = drawn(clusters(n, d))
    assert len(line((ax.child_axes or [ax])[0], "support")) == n


def test_mismatches_are_refused():
    points = clusters(50, 3)
    with pytest.raises(ValueError, match="projection='3d'"):
        plot(mvee(points), points, Figure().add_subplot())
    with pytest.raises(ValueError, match="points that were fitted"):
        plot(mvee(points), points[:3], Figure().add_subplot())
