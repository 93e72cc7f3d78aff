"""`Groups` makes its results late, and no habit of a dict's user may notice."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest

from mvee_gpu import Groups, Result, mvee, mvee_groups, mvee_labels

POINTS = np.random.default_rng(0).standard_normal((3000, 3))


@pytest.fixture(params=["groups", "labels"])
def fits(request):
    if request.param == "labels":
        return mvee_labels(np.arange(300).repeat(8).reshape(-1, 2, 2), background=None)
    return mvee_groups(POINTS, np.arange(3000) % 300)


HABITS = {
    "dict": lambda g: dict(g)[0],
    "unpacking": lambda g: {**g}[0],
    "or": lambda g: (g | {})[0],
    "reflected or": lambda g: ({} | g)[0],
    "update": lambda g: (plain := {}, plain.update(g), plain[0])[2],
    "values": lambda g: next(iter(g.values())),
    "reversed values": lambda g: list(reversed(g.values()))[-1],
    "items": lambda g: next(iter(g.items()))[1],
    "get": lambda g: g.get(0),
    "pop": lambda g: g.pop(0),
    "popitem": lambda g: [g.popitem() for _ in range(300)][-1][1],
    "setdefault": lambda g: g.setdefault(0),
    "copy": lambda g: g.copy()[0],
    "shallow copy": lambda g: copy.copy(g)[0],
    "constructor": lambda g: Groups(g)[0],
    "series": lambda g: pd.Series(g)[0],
}


@pytest.mark.parametrize("habit", HABITS)
def test_a_habit_gives_the_one_result(fits, habit):
    before = fits.copy()
    found = HABITS[habit](fits)
    assert isinstance(found, Result)
    assert found is before[0]


def test_equality_and_storage(fits):
    assert isinstance(fits, dict)
    assert fits.copy() == fits == dict(fits)
    assert dict(fits.copy()) == fits
    assert fits != {**fits, 0: fits[1]}
    for other in pickle.loads(pickle.dumps(fits)), copy.deepcopy(fits):
        assert type(other) is Groups
        assert other.to_dict() == fits.to_dict()
    assert len(json.loads(json.dumps(fits, default=Result.to_dict))["7"]["center"]) == 3


def test_the_table_is_that_of_the_results_and_follows_changes(fits):
    from_columns = fits.table()
    made = Groups.from_dict(fits.to_dict()).table()
    assert list(made) == list(from_columns)
    for name in "volume", "gap", "n_points", "radius_1", "center_0":
        np.testing.assert_allclose(from_columns[name], made[name], rtol=1e-12, atol=1e-15)
    fits[5] = fits["new"] = mvee(POINTS)
    del fits[0]
    table = fits.table()
    assert table["label"].tolist() == [*range(1, 300), "new"]
    assert np.flatnonzero(table["n_points"] == 3000).tolist() == [4, 299]


def test_a_table_makes_no_result(kernels, monkeypatch):
    if kernels == "numpy":
        pytest.skip("each group is then a fit of its own")
    monkeypatch.setattr("mvee_gpu.strategies.fits.viewed", None)
    fits = mvee_groups(POINTS, np.arange(3000) % 300)
    assert len(fits.table()["volume"]) == 300
    assert len(repr(fits)) < 1500


def test_labels_are_escaped_in_a_notebook():
    page = mvee_groups(POINTS[:2], ["<script>", "a&b"])._repr_html_()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert "a&amp;b" in page
    assert repr(Groups()).startswith("Groups of 0 fits")
