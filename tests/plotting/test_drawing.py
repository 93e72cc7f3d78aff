import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from mvee_gpu import Ellipsoid, Groups, mvee, mvee_groups, mvee_labels, mvee_trimmed, plot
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


def shown(subject, points=None, d=2):
    ax = plot(subject, points, Figure().add_subplot(projection="3d" if d == 3 else None))
    ax.figure.draw_without_rendering()
    return ax


@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_a_bare_ellipsoid(d):
    ax = shown(Ellipsoid.from_axes(np.ones(d), 2), d=d)
    assert line((ax.child_axes or [ax])[0], "ellipsoid")[:, 0].max() == pytest.approx(3)


@pytest.mark.parametrize("count", [3, 12, 13])
def test_each_group_has_its_colour(count):
    points, labels = clusters(600, 2), np.arange(600) % count
    ax = shown(mvee_groups(points, labels), points)
    dots, outlines = ax.collections
    colours = outlines.get_colors()[:, :3]
    assert len(np.unique(colours, axis=0)) == count
    np.testing.assert_allclose(0.8 * dots.get_facecolors()[:, :3], colours[labels])
    legend = [text.get_text() for text in ax.get_legend().get_texts()] if ax.get_legend() else []
    assert legend == [str(label) for label in range(count) if count <= 12]


@pytest.mark.parametrize("d", [1, 2, 3, 5])
def test_stored_groups_colour_the_points_that_they_can(d):
    labels = np.arange(90) % 3
    points = clusters(90, d, n_clusters=1) + 1000 * labels[:, None]
    ax = shown(Groups.from_json(mvee_groups(points, labels).to_json()), points, d)
    dots = (ax.child_axes or [ax])[0].collections[0]
    assert len(np.unique(dots.get_facecolors()[:, :3], axis=0)) == 3


@pytest.mark.parametrize(
    "place", [{}, {"spacing": [2, 0.5]}, {"affine": [[0, 30, 5e5], [-30, 0, 4e6], [0, 0, 1]]}]
)
def test_a_label_image_lies_under_its_ellipses_the_right_way_up(place):
    image = np.zeros((20, 40), int)
    image[1:4, 30:39], image[15:18, 1:4] = 1, 2
    ax = shown(mvee_labels(image, **place), image)
    outlines = [path.vertices for path in ax.collections[0].get_paths()]
    first, second = (ax.transData.transform(each[:-1].mean(axis=0)) for each in outlines)
    assert (first > second).all()  # above and to the right, as it is in the array
    np.testing.assert_allclose(ax.images[0].get_transform().transform([34, 2]), first, atol=0.1)


def test_outliers_are_marked():
    points = clusters(300, 2)
    result = mvee_trimmed(points, 0.9)
    np.testing.assert_array_equal(line(shown(result, points), "outliers"), points[result.outliers])


def test_unlike_scales_are_not_equal(random):
    points = random.normal(size=(200, 3)) * [12, 30_000, 1]
    assert drawn(points[:, :2])[1].get_aspect() == "auto"
    ax = drawn(points)[1]
    spans = np.ptp([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()], axis=1)
    assert (spans < 2 * np.ptp(points, axis=0)).all()


def test_the_legend_names_the_support(random):
    points = random.random((50, 2))
    legend = plot(mvee(points), points, Figure().add_subplot()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["support points"]


def test_a_stack_is_numbered_and_has_z_up():
    image = np.zeros((60, 8, 8), int)
    image[:40, :4, :4], image[50:, 4:, 4:] = 7, 9
    ax = plot(mvee_labels(image), image, Figure().add_subplot(projection="3d"))
    assert (ax.get_zlabel(), ax.get_xlabel()) == ("axis 0", "axis 2")
    assert np.ptp(ax.get_zlim()) > 60 > np.ptp(ax.get_xlim())
    heights = {text.get_text(): text.get_position_3d()[2] for text in ax.texts}
    assert heights == pytest.approx({"7": 19.5, "9": 54.5})


def test_a_saved_3d_plot_has_no_blank_around_it(command, random):
    np.save("a.npy", random.random((500, 3)) * [8, 3, 1])
    command("fit", "a.npy", "--plot", "a.png")
    inked = (imread("a.png")[..., :3] < 0.99).any(axis=2)
    for axis in 0, 1:
        assert 0.85 < inked.any(axis=axis).mean() < 1
