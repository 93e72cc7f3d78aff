"""The table and the JSON of groups."""

import copy
import datetime
import io
import math
import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mvee_gpu import Groups, TrimmedResult, mvee_groups, mvee_labels, mvee_trimmed
from mvee_gpu.datasets import clusters


def test_the_measures_of_a_box():
    table = mvee_labels(np.ones((2, 4, 8), bool), spacing=0.5, extent="corners").table()
    row = pd.DataFrame(table).iloc[0]
    assert (row["elongation"], row["flatness"]) == pytest.approx((1 / 2, 1 / 4))
    assert row["fill"] == pytest.approx(2 / (math.pi * math.sqrt(3)))
    assert "angle" not in table


def test_the_table_agrees_with_the_ellipsoids():
    points = np.vstack([clusters(60, 2), [[0, 0], [0, 3], [1, 1]]])
    fits = mvee_groups(points, [*np.arange(60) % 3, 3, 3, 4])
    table = fits.table()
    assert isinstance(fits, dict)
    for name in ("volume", "surface_area", "angle", "rank"):
        assert table[name] == pytest.approx([getattr(f.ellipsoid, name) for f in fits.values()])
    assert table["axis_1_1"].tolist() == [fit.ellipsoid.axes[1, 0] for fit in fits.values()]
    assert np.isnan(table["log_volume"]).tolist() == [False] * 3 + [True] * 2
    assert table["elongation"][3] == 0
    assert np.isnan(table["elongation"][4])
    del fits[0]
    assert fits.copy().table()["label"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("flags", [[], ["--coverage", "0.9"]])
def test_the_command_prints_the_same_table(command, flags):
    frame = pd.DataFrame(clusters(61, 2).round(3), columns=["x", "y"])
    frame["kind"] = ["a", "b"] * 30 + ["c"]
    frame.to_csv("t.csv", index=False)
    fits = mvee_groups(frame[["x", "y"]], frame["kind"], coverage=0.9 if flags else None)
    _, printed, remark = command("fit", "t.csv", "--group-by", "kind", *flags)
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed)), pd.DataFrame(fits.table()))
    assert ("6 more left out" in remark) == bool(flags)
    assert "skipped" not in remark
    stored = Groups.from_json(command("fit", "t.csv", "--group-by", "kind", "--json", *flags)[1])
    pd.testing.assert_frame_equal(pd.DataFrame(stored.table()), pd.DataFrame(fits.table()))


def test_a_terminal_gets_an_aligned_summary(command, monkeypatch):
    rows = np.column_stack([clusters(500, 3), np.arange(500) % 50])
    np.savetxt("t.csv", rows, "%g", delimiter=",", header="x,y,z,kind", comments="")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    *lines, more, remark, _ = command("fit", "t.csv", "--group-by", "kind")[1].splitlines()
    assert lines[0].split()[:2] == ["kind", "points"]
    assert len({len(line) for line in lines}) == 1
    assert len(lines[0]) <= 100
    assert ("10 more" in more, "50 groups" in remark) == (True, True)


def test_a_name_that_is_taken_loses_no_column():
    table = mvee_groups([[0], [1]], pd.Series([5, 6], name="rank")).table()
    assert (table["rank_"].tolist(), table["rank"].tolist()) == ([5, 6], [0, 0])


def test_coverage_applies_to_each_group():
    points, labels = clusters(200, 2, n_clusters=1), np.arange(200) % 2
    points[[10, 11]], points[12] = [[99, 99], [-99, 99]], np.nan
    fits = mvee_groups(points, labels, coverage=0.95, nan_policy="omit")
    for label, fit in fits.items():
        rows = np.flatnonzero(labels == label)
        alone = mvee_trimmed(points[rows], 0.95, nan_policy="omit")
        assert fit.outliers.tolist() == rows[alone.outliers].tolist()
        assert fit.support.tolist() == rows[alone.support].tolist()
        assert (10 + label in fit.outliers, fit.n_skipped) == (True, 1 - label)
    assert type(Groups.from_json(fits.to_json())[0]) is TrimmedResult
    with pytest.raises(ValueError, match="share"):
        mvee_groups(points, labels, coverage=95)


LABELS = [
    [2**70, -1],
    [1.5, np.nan, np.inf],
    ["a", "1", 1, None],
    [(1, "a"), (2, (b"\xff", 2.5))],
    np.array(["2020-01-01", "2021-01-01"], "M8[D]"),
    np.array([3, 4], "m8[s]"),
    [datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1, 12)],
    np.array([True, False]),
]


@pytest.mark.parametrize(("labels", "way"), list(product(LABELS, ["json", "pickle"])))
def test_labels_survive_storage(labels, way):
    fits = mvee_groups(clusters(len(labels), 2), labels)
    back = Groups.from_json(fits.to_json()) if way == "json" else pickle.loads(pickle.dumps(fits))
    assert list(map(repr, back)) == list(map(repr, fits))
    assert back.to_json() == fits.to_json()
    assert len(pd.DataFrame(back.table())) == len(labels)


def test_an_image_survives_storage():
    fits = mvee_labels(np.eye(4, dtype=int), spacing=[0.3, 2], extent="corners")
    for back in Groups.from_json(fits.to_json()), pickle.loads(pickle.dumps(fits)), copy.copy(fits):
        assert back.to_dict() == fits.to_dict()
        assert back.table()["fill"] == pytest.approx(fits.table()["fill"])


def test_the_first_release_loads():
    folder = Path(__file__).parents[1] / "released" / "v1"
    table = pd.DataFrame(Groups.from_json((folder / "command-groups.json").read_bytes()).table())
    then = pd.read_csv(folder / "command-groups.csv")
    pd.testing.assert_frame_equal(table.iloc[:, : then.shape[1]], then)
    with pytest.raises(ValueError, match="lacks the field 'groups'"):
        Groups.from_json((folder / "full.json").read_text())
