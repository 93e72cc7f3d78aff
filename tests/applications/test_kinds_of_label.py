"""A label means the same in every container, beside every kind of input."""

import datetime
import pickle

import numpy as np
import pytest
from scipy import ndimage

from mvee_gpu import Groups, mvee_groups, mvee_labels
from mvee_gpu.inputs.labelled import admit_labelled

pd, pl, pa = map(pytest.importorskip, ("pandas", "polars", "pyarrow"))
dask = pytest.importorskip("dask.array")

CODES = np.resize([0, 1, 0, 2, 0, 1], 300)
POINTS = np.random.default_rng(0).standard_normal((300, 2))
DAYS = np.array(["2020-01-01", "2020-01-02", "NaT"], "datetime64[D]")
WIDE = [2**60, 2**60 + 1, None]


def listed(*three):
    return [three[code] for code in CODES]


def fresh_nans(first, second, missing):
    return [(first, second)[code] if code < 2 else missing(at) for at, code in enumerate(CODES)]


KINDS = {
    "floats": lambda: np.array([1, 2, np.nan])[CODES],
    "list of float32": lambda: list(np.array([1, 2, np.nan], np.float32)[CODES]),
    "list of arrays": lambda: [np.array(each) for each in listed(1, 2, np.nan)],
    "None and NaN": lambda: fresh_nans(
        "a", "b", lambda at: [None, float("nan"), pd.NA][at % 5 % 3]
    ),
    "number and text": lambda: listed(1, "1", 2),
    "tuples": lambda: fresh_nans((1, 1), (1, 2), lambda _: (1, float("nan"))),
    "masked": lambda: np.ma.masked_array(CODES % 2, CODES == 2),
    "days": lambda: DAYS[CODES],
    "list of days": lambda: list(DAYS[CODES]),
    "durations": lambda: pd.Series(pd.to_timedelta([1, 2, None], "s")[CODES]),
    "list of durations": lambda: listed(datetime.timedelta(1), datetime.timedelta(2), pd.NaT),
    "Int64": lambda: pd.Series(pd.array(WIDE, "Int64")[CODES]),
    "string": lambda: pd.Series(pd.array(["a", "b", None], "string")[CODES]),
    "category": lambda: pd.Series(listed("a", "b", None), dtype="category"),
    "time zone": lambda: pd.Series(pd.to_datetime(["2020", "2021", None], utc=True)[CODES]),
    "Polars": lambda: pl.Series(listed(*WIDE)),
    "Arrow": lambda: pa.array(listed(*WIDE)),
}


def in_blocks(labels):
    blocks = [getattr(labels, "iloc", labels)[at : at + 70] for at in range(0, 300, 70)]
    return mvee_groups(np.split(POINTS, 3), lambda: iter(blocks))


def through_pickles(graph, keys, **_):
    """A scheduler that, like a cluster, copies every answer."""
    from dask.callbacks import Callback
    from dask.threaded import get

    def copy(key, value, graph, state, worker):
        if type(value).__name__ == "Answer":
            state["cache"][key] = pickle.loads(pickle.dumps(value))

    with Callback(posttask=copy):
        return get(graph, keys)


def on_dask(labels):
    import dask as library

    with library.config.set(scheduler=through_pickles):
        return mvee_groups(dask.from_array(POINTS, (100, 2)), labels)


INPUTS = {
    "array": lambda labels: mvee_groups(POINTS, labels),
    "stream": lambda labels: mvee_groups(np.split(POINTS, 3), labels),
    "blocks": in_blocks,
    "Dask": on_dask,
    "JSON": lambda labels: Groups.from_json(mvee_groups(POINTS, labels).to_json()),
    "pickle": lambda labels: pickle.loads(pickle.dumps(mvee_groups(POINTS, labels))),
}


@pytest.mark.parametrize("form", INPUTS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_label_finds_its_own_rows(kind, form):
    labels = KINDS[kind]()
    fits, own = INPUTS[form](labels), labels.to_pylist() if kind == "Arrow" else list(labels)
    assert [fit.n_points for fit in fits.values()] == [150, 100, 50]
    for row in 0, 1, 3, 9, 15:
        assert own[row] in fits
        assert (CODES[fits[own[row]].support] == CODES[row]).all()
    assert "absent" not in fits


@pytest.mark.parametrize("kind", ["Int64", "string", "time zone", "floats", "category"])
def test_a_column_of_a_dask_frame(kind):
    frames = pytest.importorskip("dask.dataframe")
    table = frames.from_pandas(pd.DataFrame(POINTS, columns=["x", "y"]).assign(g=KINDS[kind]()), 3)
    for fits in mvee_groups(table, by="g"), on_dask(table["g"]):
        assert [fit.n_points for fit in fits.values()] == [150, 100, 50]


def test_an_element_of_another_library_finds_its_group():
    library = pytest.importorskip("array_api_strict")
    labels = library.asarray(CODES)
    assert mvee_groups(POINTS, labels)[labels[1]].n_points == 100
    assert len(mvee_groups(POINTS, [labels[at] for at in range(300)])) == 3


def test_two_labels_that_swap_between_passes_are_an_error(random):
    points, labels = random.standard_normal((60_000, 2)), np.arange(60_000) % 3

    def swapping():
        labels[[1234, 1235]] = labels[[1235, 1234]]
        return [labels]

    with pytest.raises(ValueError, match="changed between passes"):
        mvee_groups(lambda: [points], swapping)


def test_small_blocks_are_joined_with_their_labels():
    source = admit_labelled(lambda: iter(np.split(POINTS, 30)), lambda: np.split(CODES, 50), None)[
        0
    ]
    (chunk,) = source.chunks()
    np.testing.assert_array_equal(chunk.labels.columns[0], CODES)


@pytest.mark.parametrize("shape", [(200,), (40, 50), (9, 10, 11), (4, 5, 4, 5)])
def test_components_agree_with_labelling_each_value(random, shape):
    from mvee_gpu.applications.labels.components import components_of

    image = random.integers(0, 2 + 3 ** (len(shape) - 1), shape).repeat(2, axis=-1)
    expected, values = np.zeros(image.shape, int), []
    for value in np.unique(image[image > 0]).tolist():
        own, count = ndimage.label(image == value, np.ones((3,) * image.ndim))
        expected += np.where(own, own + len(values), 0)
        values += [value] * count
    parts, found = components_of(image, 0, False)
    np.testing.assert_array_equal(parts, expected)
    assert list(found) == values


def test_the_value_of_a_component_is_exact():
    image = np.array([[5, 5, 0, 2**63 + 1]], np.uint64)
    assert mvee_labels(image, components=True).table()["value"].tolist() == [5, 2**63 + 1]
