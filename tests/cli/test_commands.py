import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from mvee_gpu import Ellipsoid, Result, TrimmedResult, mvee, read_points
from mvee_gpu.cli import fit_command, outputs, progress, summary
from mvee_gpu.datasets import clusters
from mvee_gpu.runtime.sizes import SIZES
from tests.checker import prove
from tests.io import writers

POINTS = clusters(3000, 3) + np.array([636_000, 4_849_000, 0])


@pytest.fixture
def scan(tmp_path):
    writers.csv(tmp_path / "scan.csv", POINTS)
    return "scan.csv"


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_the_summary_has_survey_digits_and_no_noise(command, scan):
    code, out, err = command("fit", scan)
    assert (code, err) == (0, "")
    lines = {line[:10].strip(): line[10:] for line in out.splitlines()}
    assert (lines["points"], lines["columns"]) == ("3,000 in 3-D", "x, y, z")
    centre = [float(word) for word in lines["centre"].split()]
    np.testing.assert_allclose(centre, mvee(POINTS).ellipsoid.center, rtol=0, atol=1e-4)
    assert {"radii", "axes", "volume", "gap", "back end"} <= set(lines)


def test_a_printed_gap_is_rounded_up():
    bounds = 1.01e-7, 9.94e-7, 2e-7, 0.0, np.inf
    assert [*map(summary._upwards, bounds)] == ["1.1e-07", "1.0e-06", "2.0e-07", "0", "inf"]


@pytest.mark.parametrize("streamed", [False, True])
def test_every_output(command, scan, monkeypatch, streamed):
    monkeypatch.setattr(SIZES, "loaded_bytes", -1 if streamed else 1 << 30)
    Path("first.csv").write_text("x,y,z\n1,,3\n")
    files = "--output", "f.json", "--support", "s.csv", "--mesh", "m.ply", "--plot", "p.png"
    code, out, _ = command("fit", "first.csv", scan, "--json", *files)
    assert (code, out) == (0, Path("f.json").read_text())
    result, points = Result.from_json(out), np.vstack([np.full(3, np.nan), POINTS])
    prove(points, result)
    assert (result.n_skipped, json.loads(out)["columns"]) == (1, ["x", "y", "z"])
    support = np.loadtxt("s.csv", delimiter=",", skiprows=1)
    expected = np.column_stack([result.support, result.weights, points[result.support]])
    np.testing.assert_array_equal(support, expected)
    planes = ConvexHull(read_points("m.ply") - result.ellipsoid.center).equations
    assert ((POINTS - result.ellipsoid.center) @ planes[:, :3].T + planes[:, 3] < 0).all()
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert len(os.listdir()) == 6


def test_the_mesh_is_closed_and_faces_outwards(command, scan):
    command("fit", scan, "--mesh", "m.obj")
    vertices = read_points("m.obj") - POINTS[0]
    lines = Path("m.obj").read_text().splitlines()
    faces = np.array([line.split()[1:] for line in lines if line[0] == "f"], dtype=int) - 1
    volume = np.linalg.det(vertices[faces]).sum() / 6
    assert volume == pytest.approx(ConvexHull(vertices).volume)
    assert volume == pytest.approx(mvee(POINTS).ellipsoid.volume, rel=3e-3)


def test_flat_json_is_strict(command):
    Path("line.txt").write_text("0 0\n1 1\n")
    record = json.loads(command("fit", "line.txt", "--json")[1], parse_constant=pytest.fail)
    assert (record["rank"], record["volume"], record["log_volume"]) == (1, 0, None)
    assert "flat" in command("fit", "line.txt")[1]


def test_the_papers_options(command, scan):
    options = "--strategy", "farthest", "--count", 1, "--solver", "todd-yildirim", "--no-filtering"
    stored = Result.from_json(command("fit", scan, "--json", "--history", *options)[1])
    direct = mvee(POINTS, strategy="farthest", count=1, solver="todd-yildirim", filtering=False)
    assert stored.stats.evaluations == direct.stats.evaluations
    assert len(stored.history) == direct.stats.rounds


def test_not_converging_has_its_own_exit_code(command, scan):
    code, out, err = command("fit", scan, "--json", "--max-iterations", 1)
    assert code == 3
    assert err.startswith("mvee-gpu: warning: the gap is")
    prove(POINTS, Result.from_json(out), eps=None, sparse=False)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("nothing.csv", "nothing.csv: No such file"),
        (".", "folder/*"),
        ("scan.csv --eps -1", "eps must be positive"),
        ("scan.csv --coverage 95", "such as 0.95"),
        ("scan.csv --count 3", "farthest"),
        ("scan.csv --encoding klingon", "unknown encoding"),
        ("scan.csv --support ./scan.csv", "would overwrite an input"),
        ("scan.csv --output link", "would overwrite an input"),
        ("scan.csv --output no/f.json", "does not exist"),
        ("scan.csv --output .", "is a folder"),
        ("scan.csv --output f --support f", "both name"),
        ("scan.csv --mesh m.glb", ".ply or .obj or .stl"),
        ("scan.csv --mesh m.ply --columns x", "2 or 3 columns"),
        ("scan.csv --group-by kind", "no column 'kind'"),
        ("scan.csv --scheduler nowhere --strategy dot", "drop --scheduler"),
    ],
)
def test_bad_input_is_caught_before_the_fit(command, scan, monkeypatch, words, message):
    os.link(scan, "link")
    monkeypatch.setattr(fit_command, "_fit", pytest.fail)
    code, out, err = command("fit", *words.split())
    assert (code, out) == (2, "")
    assert message in err
    assert sorted(os.listdir()) == ["link", scan]


def test_a_failed_write_keeps_the_old_file_and_the_result(command, scan, monkeypatch):
    def full(outcome, file, suffix):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    Path("f.json").write_text("old")
    monkeypatch.setitem(outputs._WRITERS, "--output", full)
    code, out, err = command("fit", scan, "--output", "f.json", "--overwrite")
    assert (code, err) == (2, "mvee-gpu: f.json: No space left on device\n")
    assert "radii" in out
    assert (Path("f.json").read_text(), len(os.listdir())) == ("old", 2)


def test_contains(command):
    Path("a.csv").write_text("id,u,v\n0,1,0\n1,-1,0\n2,0,1\n3,0,-1\n")
    Path("b.csv").write_text("v,u,w\n0.5,0,9\n,1,9\n0,3,9\n")
    command("fit", "a.csv", "--columns", "u,v", "-o", "f.json")
    code, out, err = command("contains", "f.json", "b.csv")
    assert (code, [(row["row"], row["inside"]) for row in rows_of(out)]) == (
        0,
        [("0", "true"), ("2", "false")],
    )
    assert [float(row["distance"]) for row in rows_of(out)] == pytest.approx([0.5, 3])
    assert "1 of 2 points are inside, by the columns u, v; skipped 1 row" in err
    command("contains", "f.json", "b.csv", "-o", "d.json")
    assert json.loads(Path("d.json").read_text())["inside"] == [True, False, False]
    assert "not valid JSON" in command("contains", "a.csv", "b.csv")[2]
    assert "is 2-D" in command("contains", "f.json", "b.csv", "--columns", "u")[2]
    assert "overwrite" in command("contains", "f.json", "b.csv", "-o", "f.json")[2]


def test_groups_and_formulas(command):
    Path("t.csv").write_text('kind,=a,b\n=1+1,0,0\n007,1,1\n=1+1,2,0\n"a,b",5,5\n')
    code, out, _ = command("fit", "t.csv", "--group-by", "kind", "--support", "s.csv")
    groups = {row["kind"]: row for row in rows_of(out)}
    assert (code, list(groups)) == (0, ["007", "'=1+1", "a,b"])
    assert float(groups["'=1+1"]["radius_1"]) == pytest.approx(1)
    assert Path("s.csv").read_text().startswith("kind,row,weight,'=a,b\n007,1,1.0,1.0,1.0\n")
    stored = json.loads(command("fit", "t.csv", "--group-by", "kind", "--json")[1])["groups"][1]
    assert (stored["label"], Result.from_dict(stored).support.tolist()) == ("=1+1", [0, 2])


def test_groups_by_a_las_attribute(command):
    writers.las("a.laz", POINTS, classification=np.arange(3000) % 3 * 5)
    files = "-o", "g.csv", "--mesh", "m.ply", "--plot", "p.svg"
    assert "3 groups" in command("fit", "a.laz", "--group-by", "Classification", *files)[1]
    found = [(row["classification"], row["n_points"]) for row in rows_of(Path("g.csv").read_text())]
    assert found == [("0", "1000"), ("5", "1000"), ("10", "1000")]


def test_coverage(command, scan):
    result = TrimmedResult.from_json(command("fit", scan, "--coverage", 0.9, "--json")[1])
    np.testing.assert_array_equal(
        result.outliers, np.flatnonzero(~result.ellipsoid.contains(POINTS))
    )
    assert f"{len(result.outliers)} more left out" in command("fit", scan, "--coverage", 0.9)[1]


def test_a_terminal_gets_a_progress_bar(command, scan, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    assert command("fit", scan)[2] == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "fitting" in command("fit", scan)[2]


def test_a_pipe_through_the_real_program():
    run = [sys.executable, "-m", "mvee_gpu", "fit", "-", "--json"]
    done = subprocess.run(run, input=b"-1 1\n-1 -1\n1 -1\n2 2\n", capture_output=True, check=True)
    assert Ellipsoid.from_json(done.stdout).center == pytest.approx([0.5, 0.5], abs=1e-5)


@pytest.mark.parametrize("words", [["--version"], ["--help"], ["fit", "--help"]])
def test_help_imports_nothing_heavy(words):
    run = [sys.executable, "-X", "importtime", "-m", "mvee_gpu", *words]
    done = subprocess.run(run, capture_output=True, text=True, check=True)
    assert "numpy" not in done.stderr
    assert ("examples:" in done.stdout) == ("--help" in words)
