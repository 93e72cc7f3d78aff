"""What stands above and below the points of a text table."""

import gzip
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from mvee_gpu import read_points
from mvee_gpu.runtime.sizes import SIZES

POINTS = (10 + np.random.default_rng(0).standard_normal((30, 3))).round(2)
NUMBERS = (100 + 3 * np.random.default_rng(1).permutation(30)).tolist()


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(head, firsts=NUMBERS, mark=",", foot=(), points=POINTS):
    rows = [*([first, *point] for first, point in zip(firsts, points, strict=True)), *foot]
    Path("t.txt").write_text("\n".join([head, *(mark.join(map(str, row)) for row in rows)]))
    return "t.txt"


@pytest.mark.parametrize("mark", ["\t", " ", ",", ";"])
def test_the_row_names_of_r(mark):
    head = mark.join(["mass", "length", "width"])
    with pytest.raises(ValueError, match=r"row names, give --header.*--no-header"):
        read_points(table(head, mark=mark))
    assert np.array_equal(read_points("t.txt", header=True), POINTS)
    assert read_points("t.txt", header=False).shape == (30, 4)
    words = [f"stone{each}" for each in NUMBERS]
    assert np.array_equal(read_points(table(head, words, mark), columns=["width"]), POINTS[:, 2:])


def test_names_of_several_words_or_lines_are_quoted():
    assert np.array_equal(read_points(table('ID,"X\n(m)","Y\r\n(m)","Z\n(""up"")"')), POINTS)
    assert np.array_equal(read_points(table('"Point ID" X Y Z', mark=" ")), POINTS)
    with pytest.raises(ValueError, match="quotes around names of several words"):
        read_points(table("Point ID X Y Z", mark=" "))


def test_a_line_that_is_passed_over_is_told(command):
    with pytest.raises(ValueError, match=r"line 1 .* if it is a title, give --no-header"):
        read_points(table("the stones of the north field", mark=" "))
    with pytest.raises(ValueError, match="line 2 looks like a point"):
        read_points("t.txt", header=True)
    assert "passed over line 1, 3" in command("fit", table("Survey\nid,x,y,z\n,m,m,m"))[1]


def test_points_that_are_columns_get_a_hint():
    np.save("a.npy", POINTS.T)
    with pytest.raises(ValueError, match=r"transposed.*--columns 0-29"):
        read_points("a.npy")
    assert read_points("a.npy", columns="0-29").shape == (3, 30)
    with pytest.raises(ValueError, match="transposed"):
        read_points(table("axis,a,b,c", "xyz", points=POINTS[:3]))


FOOTERS = {
    "total": [["Total ", *POINTS.sum(axis=0).round(2)]],
    "unmarked total": [["", *POINTS.sum(axis=0).round(2)]],
    "extremes": [["Min", *POINTS.min(axis=0)], ["Max", *POINTS.max(axis=0)]],
    "median, and a note": [["median", *np.median(POINTS, axis=0)], ["by hand", "", "", ""]],
}
SAVED = {
    "plain": str.encode,
    "gzip": lambda text: gzip.compress(text.encode()),
    "CR": lambda text: text.replace("\n", "\r").encode(),
}


@pytest.mark.parametrize(("footer", "saved"), list(product(FOOTERS, SAVED)))
def test_a_summary_is_refused_unless_it_is_asked_for(footer, saved):
    path = Path(table("name,x,y,z", [f"p{n}" for n in NUMBERS], foot=FOOTERS[footer]))
    path.write_bytes(SAVED[saved](path.read_text()))
    with pytest.raises(ValueError, match=r"line 32 looks like a.*--keep-summaries"):
        read_points(path)
    assert len(read_points(path, keep_summaries=True)) > 30


def test_a_total_ends_a_table_of_many_spans(monkeypatch):
    monkeypatch.setattr(SIZES, "text_bytes", 200)
    with pytest.raises(ValueError, match="line 32 looks like a total"):
        read_points(table("name,x,y,z", ["p"] * 30, foot=FOOTERS["total"]))


def test_a_word_on_several_rows_is_a_label_unless_those_are_subtotals():
    assert len(read_points(table("brand,x,y,z", ["Esso"] * 15 + ["Total"] * 15))) == 30
    rows = POINTS.copy()
    rows[14], rows[29] = rows[:14].sum(axis=0), rows[15:29].sum(axis=0)
    with pytest.raises(ValueError, match="line 31 looks like a total"):
        read_points(table("name,x,y,z", (["p"] * 14 + ["Total"]) * 2, points=rows))
