"""`where` takes just the rows that it says, in every format, and `per_file` keeps files apart."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mvee_gpu import Groups, Result, mvee, mvee_groups, mvee_trimmed, open_points, read_points
from mvee_gpu.io.formats.las import Las
from tests.checker import prove
from tests.io import writers

RANDOM = np.random.default_rng(0)
POINTS = RANDOM.integers(-4000, 4000, (600, 3)) / 64
TABLE = pd.DataFrame(POINTS, columns=list("xyz")).assign(
    **{
        "class": RANDOM.integers(0, 6, 600),
        "Top (m)": np.where(np.arange(600) % 7, RANDOM.integers(0, 40, 600) / 4, np.nan),
        "kind": RANDOM.choice(["oak", "ash", "o'k", ""], 600),
        "tag": 2**60 + np.arange(600) % 5,
        "alive": np.arange(600) % 3 == 0,
    }
)
TOP, CLASS = TABLE["Top (m)"], TABLE["class"]
TESTS = {
    "class in (4, 5) and z > 2": CLASS.isin([4, 5]) & (TABLE.z > 2),
    "CLASS NOT IN [1, 2.5, 300,] OR X<=-1e1": (CLASS != 1) | (TABLE.x <= -10),
    "class = 1 or class == 2 and z > 0": (CLASS == 1) | ((CLASS == 2) & (TABLE.z > 0)),
    "not (class == 1 or not -9 < z <= 9)": (CLASS != 1) & (TABLE.z > -9) & (TABLE.z <= 9),
    "not `Top (m)` > 5": TOP <= 5,
    "`top (m)` != 5": TOP.notna() & (TOP != 5),
    "`4` not in (1, 2)": TOP.notna() & ~TOP.isin([1, 2]),
    "class > `Top (m)`": CLASS > TOP,
    "kind in ('oak', \"o'k\")": TABLE.kind.isin(["oak", "o'k"]),
    "kind <> '' and kind != 'o''k'": TABLE.kind.isin(["oak", "ash"]),
    f"tag == {2**60 + 1}": TABLE.tag == 2**60 + 1,
    f"tag in ({2**60 + 1}, 3)": TABLE.tag == 2**60 + 1,
    "alive == true": TABLE.alive,
}
SAVERS = {
    "a.csv": lambda path: TABLE.to_csv(path, index=False),
    "comma.csv": lambda path: TABLE.to_csv(path, index=False, sep=";", decimal=","),
    "a.parquet": lambda path: TABLE.to_parquet(path, row_group_size=100),
    "a.feather": TABLE.to_feather,
    "a.npy": lambda path: np.save(path, TABLE.to_records(False, column_dtypes={"kind": "S3"})),
}


@pytest.mark.parametrize("name", SAVERS)
def test_each_test_takes_its_rows(name, tmp_path):
    SAVERS[name](path := tmp_path / name)
    for where, passing in TESTS.items():
        expected = np.where(passing.to_numpy()[:, None], POINTS, np.nan)
        found = read_points(path, where=where, keep_missing=True)
        np.testing.assert_array_equal(found, expected, where)
        np.testing.assert_array_equal(read_points(path, where=where), POINTS[passing], where)


def test_large_text_is_filtered_alike(tmp_path):
    pd.concat([TABLE] * 100).to_csv(path := tmp_path / "a.csv", index=False)
    for where in list(TESTS)[::3]:
        expected = np.tile(POINTS[TESTS[where]], (100, 1))
        np.testing.assert_array_equal(read_points(path, where=where), expected, where)


@pytest.mark.parametrize("name", writers.WRITERS)
def test_every_format_is_filtered(name, tmp_path):
    writers.WRITERS[name](path := tmp_path / name, POINTS)
    every, (x, _, z) = read_points(path), open_points(path).columns
    found = read_points(path, columns=[x], where=f"`{z}` > 2")
    np.testing.assert_array_equal(found, every[every[:, 2] > 2, :1])


def test_each_layer_of_laz_is_decoded_for_it(tmp_path):
    names = "classification intensity user_data gps_time point_source_id scan_angle return_number"
    names = [*names.split(), "number_of_returns", "synthetic", "overlap", "scanner_channel"]
    fields = {name: RANDOM.integers(0, 2, 600) for name in names}
    writers.las(path := tmp_path / "a.laz", POINTS, "1.4", **fields)
    for name, values in fields.items():
        np.testing.assert_array_equal(read_points(path, where=f"{name} = 1"), POINTS[values == 1])


def test_times_and_wide_integers(tmp_path):
    rows = np.zeros(4, [("x", "i8"), ("y", "i8"), ("at", "M8[s]")])
    rows["x"], rows["at"] = 2**60 + np.arange(4), ["2020", "2021", "NaT", "2023"]
    np.save(path := tmp_path / "a.npy", rows)
    if np.finfo(np.longdouble).nmant >= 63:
        assert [int(x) - 2**60 for x in read_points(path, where="at > '2020-06'")[:, 0]] == [1, 3]
    with pytest.raises(ValueError, match="holds times"):
        read_points(path, where="at > 'noon'")


@pytest.mark.parametrize(
    ("where", "words"),
    [
        *((each, "cannot read") for each in ("", "z", "z > 2 &", "z + 1 > 2", "1 < 2", "'z' > 2")),
        *((each, "cannot read") for each in ("(z > 2", "z in ()", "(" * 5000 + "z > 2")),
        ("__import__('os').mkdir('ran')", "cannot read"),
        ("height > 2", "no column 'height'.*'x', 'y', 'z', 'class'"),
        ("kind == oak", "no column 'oak'"),
        ("kind > 2", "holds 'oak', which"),
        ("z == 'high'", "holds numbers"),
        ("class in (1, 'a')", "holds numbers"),
        ("kind = 'Oak'", "'kind' has 'ash', \"o'k\", 'oak'"),
        ("z > 1000", "no row of a.parquet passes"),
    ],
    ids=lambda each: each[:20],
)
def test_errors_name_the_cause(command, where, words):
    TABLE.to_parquet("a.parquet")
    with pytest.raises(ValueError, match=words):
        read_points("a.parquet", where=where)
    assert command("fit", "a.parquet", "--where", where)[0] == 2
    assert not Path("ran").exists()


@pytest.mark.parametrize("where", ["class in (4, 5) and z > 2", "z > 62"])
@pytest.mark.usefixtures("scaled_down")
def test_streamed_jobs_keep_the_row_numbers(tmp_path, where):
    table = pd.concat([TABLE] * 40, ignore_index=True)
    table[["x", "y"]] += RANDOM.standard_normal((len(table), 2))
    table.to_parquet(path := tmp_path / "a.parquet", row_group_size=1000)
    points, files = (
        read_points(path, where=where, keep_missing=True),
        open_points(path, where=where),
    )
    prove(points, mvee(files))
    trimmed = mvee_trimmed(files, 0.9)
    assert (trimmed.ellipsoid.distance(points[trimmed.outliers]) > 1).all()
    for label, fit in mvee_groups(files, by="class").items():
        assert (table["class"][fit.support] == label).all()
        assert fit.n_points == np.isfinite(points[table["class"] == label, 0]).sum()


def test_the_command_tells_and_records_it(command):
    TABLE.assign(x=TABLE.x.where(CLASS.index != CLASS.argmax())).to_csv("a.csv", index=False)
    kept = int((CLASS > 3).sum())
    out = command("fit", "a.csv", "--where", "class > 3", "-o", "fit.json")[1]
    assert f"--where kept {kept} of 600 rows; skipped 1 row with missing" in out
    fit = pickle.loads(pickle.dumps(Result.from_json(Path("fit.json").read_text())))
    assert (fit.where, fit.n_points, fit.n_skipped) == ("class > 3", kept - 1, 601 - kept)
    for flags in ["--group-by", "kind"], ["--pieces", 2], ["--coverage", 0.9], ["--radius", 1]:
        out = command("fit", "a.csv", "--where", "class > 3", "--json", *flags)[1]
        assert json.loads(out)["where"] == "class > 3"
    assert len(command("contains", "fit.json", "a.csv")[1].splitlines()) == 600
    lines = command("contains", "fit.json", "a.csv", "--where", "class = 0")[1].splitlines()
    assert [int(line.split(",")[0]) for line in lines[1:]] == list(np.flatnonzero(CLASS == 0))


def test_labels_and_a_filter_take_one_decoding(command, monkeypatch):
    writers.las("a.laz", POINTS, classification=CLASS, user_data=CLASS % 2)
    reads, read = [], Las.read
    monkeypatch.setattr(Las, "read", lambda *given: reads.append(1) or read(*given))
    flags = "--group-by", "classification", "--group-by", "user_data", "--where", "intensity = 0"
    assert (command("fit", "a.laz", *flags)[0], len(reads)) == (0, 1)


def test_a_label_that_is_filtered_out_does_not_make_the_others_text(tmp_path):
    TABLE.to_parquet(path := tmp_path / "a.parquet")
    assert list(mvee_groups(open_points(path, where="`Top (m)` < 0.3"), by="Top (m)")) == [0, 0.25]


@pytest.mark.parametrize("streamed", [False, True])
def test_files_are_kept_apart(command, request, streamed):
    if streamed:
        request.getfixturevalue("scaled_down")
    names = ["a/tile.las", "b/tile.las", "b/other.las"]
    for shift, name in enumerate(names):
        Path(name).parent.mkdir(exist_ok=True)
        writers.las(name, POINTS + 1000 * shift, classification=CLASS % 2)
    labels = ["a/tile.las", "b/tile.las", "other.las"]
    fits = mvee_groups(open_points(names, per_file=True), by="file")
    assert {label: set(fit.support // 600) for label, fit in fits.items()} == {
        label: {at} for at, label in enumerate(labels)
    }
    assert list(Groups.from_json(command("fit", *names, "--per-file", "--json")[1])) == labels
    command("fit", *names, "--per-file", "--group-by", "classification", "-o", "g.json")
    stored = Groups.from_json(Path("g.json").read_text())
    assert list(stored) == [(label, kind) for label in labels for kind in (0, 1)]
    assert "600 of 600 points" in command("contains", "g.json", Path(names[1]).absolute())[2]
    Path(names[2]).rename("new.las")
    assert "none is of new.las" in command("contains", "g.json", "new.las")[2]
    assert "none is of new.las" in command("contains", "g.json", "new.las", names[0])[2]


def test_a_column_named_file_is_not_hidden(command):
    TABLE.rename(columns={"kind": "file"}).to_csv("a.csv", index=False)
    assert "a column 'file' of its own" in command("fit", "a.csv", "--per-file")[2]
    assert command("fit", "a.csv", "--group-by", "file", "-o", "g.json")[0] == 0
    assert "600 of 600 points" in command("contains", "g.json", "a.csv")[2]
