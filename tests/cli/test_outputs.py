"""Outputs say what they are, name what failed, and are written as they are made."""

import errno
import io
import json
import re
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mvee_gpu import Groups, mvee_groups, open_points
from mvee_gpu.cli import outputs
from tests.clouds import groups_of_every_kind


def groups_file(count, labels=None):
    points = np.random.default_rng(0).standard_normal((6 * count, 3))
    labels = np.arange(count) if labels is None else labels
    pd.DataFrame(points, columns=list("xyz")).assign(g=np.repeat(labels, 6)).to_csv(
        "t.csv", index=False
    )
    return "fit", "t.csv", "--group-by", "g"


@pytest.mark.parametrize(
    "words",
    [
        "fit t.csv -o a.gpkg",
        "fit t.csv --support a.json",
        "fit t.csv --group-by g -o a.TSV",
        "contains f.json t.csv -o a.las",
        "contains f.json t.csv --json -o a.csv",
    ],
)
def test_a_name_that_promises_another_format_is_refused(command, words):
    groups_file(2)
    assert "warning" not in command("fit", "t.csv", "-o", "f.json", "--support", "s.txt")[2]
    assert f"{words.split()[-1]} must end in" in command(*words.split())[2]
    assert not Path(words.split()[-1]).exists()


def test_a_failed_write_names_its_file_and_cause(command, monkeypatch):
    def fail_twice(*_):
        try:
            raise OSError(errno.ENOSPC, "No space left on device")
        finally:
            raise AttributeError("while tidying up")

    monkeypatch.setitem(outputs._WRITERS, "--support", fail_twice)
    code, _, errors = command(*groups_file(2), "--support", "s.csv")
    assert (code, "s.csv: No space left" in errors) == (2, True)
    assert [each.name for each in Path().iterdir()] == ["t.csv"]


def test_a_full_temporary_folder_is_not_damage(command, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(shutil, "copyfileobj", full)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"1,2\n")))
    assert re.search("temporary folder.*No space left.*TMPDIR", command("fit", "-")[2])


@pytest.mark.parametrize(("flag", "name"), [("--mesh", "m.ply"), ("--output", "g.json")])
def test_many_groups_are_written_as_they_are_made(command, monkeypatch, flag, name):
    write, peaks = outputs.Outputs.write, []

    def traced(*arguments):
        tracemalloc.start()
        write(*arguments)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()

    command(*groups_file(2), flag, name)  # for its imports
    monkeypatch.setattr(outputs.Outputs, "write", traced)
    command(*groups_file(5000), flag, name)
    assert peaks[0] < Path(name).stat().st_size


def test_records_that_are_made_together_equal_those_of_each_result(random):
    points, labels = groups_of_every_kind()[:2]
    many = random.standard_normal((3000, 3)), random.integers(0, 300, 3000)
    for fits in (
        mvee_groups(points, labels, nan_policy="omit"),
        mvee_groups(*many),
        mvee_groups([many[0]], [many[1]]),
    ):
        records = json.loads(fits.to_json())["groups"]
        assert json.dumps(records) == json.dumps(
            [{"label": k, **fit.to_dict()} for k, fit in fits.items()]
        )


@pytest.mark.parametrize("each", [2, 6, 600])
def test_contains_measures_each_row_in_its_own_group(command, random, each):
    frame = pd.DataFrame(random.standard_normal((1200, 3)), columns=list("xyz"))
    frame.assign(g=np.arange(1200) // each).to_csv("t.csv", index=False)
    fits = Groups.from_json(command("fit", "t.csv", "--group-by", "g", "--json", "-o", "g.json")[1])
    found = pd.read_csv(io.StringIO(command("contains", "g.json", "t.csv")[1]))
    expected = [
        fits[g].ellipsoid.distance(rows)
        for g, rows in enumerate(np.split(frame.to_numpy(), len(fits)))
    ]
    assert found.inside.all()
    np.testing.assert_allclose(found.distance, np.concatenate(expected), atol=1e-9)


def test_objects_have_distinct_names(command):
    command(*groups_file(3, ["a/b", "a b", "a_b"]), "--mesh", "m.obj")
    assert len(set(re.findall(r"(?m)^o (.*)", Path("m.obj").read_text()))) == 3


def test_control_codes_never_reach_a_terminal(command, capsys):
    odd = "a\x1b[2J"
    np.save(f"{odd}.npy", np.eye(3))
    Path(f"{odd}.las").write_text("no")
    with pytest.raises(ValueError, match="LASF") as damage:
        open_points(f"{odd}.las")
    with pytest.raises(SystemExit):
        command("fit", "t.csv", f"--{odd}")
    fits = mvee_groups(pd.DataFrame({"x": [1.0, 2], odd: [odd, "b"]}), by=odd)
    shown = repr(open_points(f"{odd}.npy")), str(damage.value), capsys.readouterr().err, repr(fits)
    assert ["\x1b" in each for each in shown] == [False] * 4
