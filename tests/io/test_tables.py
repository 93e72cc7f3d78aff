"""Tables as people save them. Every case runs with each of the three parsers leading."""

import pytest

from mvee_gpu import read_points
from mvee_gpu.io.text import parse
from mvee_gpu.runtime.sizes import SIZES

ROWS = [[1.5, -2.25, 1030.0], [4.0, 5.5, 6.125], [-7.75, 8.0, 0.001], [0.5, 1234.5, 2.0]]
BODY = "1.5,-2.25,1030\n4,5.5,6.125\n-7.75,8,1e-3\n.5,1234.5,2\n"
CLEAN = "x,y,z\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def each_line(text, shape):
    return "".join(shape.format(line, i) + "\n" for i, line in enumerate(text.splitlines()))


def quoted(text, mark=","):
    return each_line(text.replace(mark, '","'), '"{}"')


SAME = {
    "clean": CLEAN,
    "no header": BODY,
    "no last line end": CLEAN[:-1],
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CRCRLF": CLEAN.replace("\n", "\r\r\n"),
    "end-of-file mark": CLEAN + "\x1a",
    "mark": CLEAN.encode("utf-8-sig"),
    "mark before a number": BODY.encode("utf-8-sig"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned tabs": "x\ty\tz\n" + BODY.replace(",", "\t").replace("\t", "\t\t", 3),
    "one space": CLEAN.replace(",", " "),
    "runs of spaces": each_line(CLEAN.replace(",", "   "), "  {} "),
    "spaces and tabs": each_line(BODY, "{}").replace(",", " ", 1).replace(",", "\t"),
    "padded commas": CLEAN.replace(",", " , "),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas, no header": GERMAN[6:],
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": quoted(GERMAN, ";"),
    "thousands": GERMAN.replace("1234,5", "1.234,5").replace("1030", "1.030"),
    "spaced thousands": GERMAN.replace("1234", "1\u202f234"),
    "quoted thousands": quoted(CLEAN).replace("1234", "1,234"),
    "typeset minus": CLEAN.replace(",-", ",−"),
    "Fortran": CLEAN.replace("1e-3", "1.0D-03"),
    "quotes": quoted(CLEAN),
    "title": "Survey of 12 March, second try\n\n" + CLEAN,
    "padded title": "Survey,,\n,,\n" + CLEAN,
    "title and no header": "Survey 2024\n" + BODY,
    "settings above": "scanner,7,fast\nunits,m\n" + CLEAN,
    "Excel's sep": "sep=;\n" + GERMAN,
    "units": "x,y,z\n[m],m,(m)\n" + BODY,
    "comments": "# it's \"odd\n" + CLEAN.replace("\n4", "\n# 1,2,3\n// more\n4") + "# end",
    "CloudCompare": "//Y X Z\n4\n" + "".join(f"{y} {x} {z}\n" for x, y, z in ROWS),
    "savetxt": "# t x y z\n" + each_line(BODY, "{1},{0}").replace(",", " "),
    "blank rows": "\n" + CLEAN.replace("\n4", "\n\n,,\n  \n4") + ",,\n\n",
    "only separators": CLEAN + ",,\n",
    "trailing separators": each_line(CLEAN, "{},"),
    "trailing separators in the body": "x,y,z\n" + each_line(BODY, "{},,"),
    "other columns": "id,X,Y,Z,note\n" + each_line(BODY, '{1},{0},"a, b"'),
    "a note of two lines": "x,y,z,note\n" + each_line(BODY, '{},"a\n# b"'),
    "a text column": "name,a,b,c\n" + each_line(BODY, "point {1},{0}"),
    "a text column and tabs": each_line(BODY, "point {1},{0}").replace(",", "\t"),
    "an empty column": "a,b,c,note\n" + each_line(BODY, "{},"),
    "pandas index": ",a,b,c\n" + each_line(BODY, "{1},{0}"),
    "pandas defaults": ",0,1,2\n" + each_line(BODY, "{1},{0}"),
    "saved twice": "Unnamed: 0,a,b,c\n" + each_line(BODY, "{1},{0}"),
    "R": '"a" "b" "c"\n' + each_line(BODY, '"{1}",{0}').replace(",", " "),
    "missing values": CLEAN + "1,,3\nNA,2,3\n#N/A,2,3\nnan,NaN,nan\n1,inf,3\n",
    "a question mark": CLEAN + "1,?,3\n",
    "a label with a hash": "n,x,y,z\n" + each_line(BODY, "p{1},{0}").replace("p2", "#2") + "#note",
    "a first label with a hash": each_line(BODY, "p{1} {0}").replace("p0", "#0").replace(",", " "),
    "colours": "#by,a,b,c\ncolour,a,b,c\n" + each_line(BODY, "#00{1}0ff,{0}"),
    "quotes and hashes": "#v1\nn,a,b,c\n" + each_line(BODY, "#{1}x,{0}").replace("1030", '"1030"'),
    "a row that is commented out": CLEAN + "#1,2,3\n",
    "a missing value first": "1,NA,3\n" + BODY,
}

REFUSED = {
    "a,b\n1,2\n3,4x\n5,6\n": "line 3, column 'b': '4x' is not a number",
    "a,b\n1,x\n3,4\n5,6\n": "line 2, column 'b'",
    "1,2x\n3,4\n5,6\n": r"line 1, column 1 \(counting from 0\)",
    "x,y\nab,cd\n3,4\n": "line 2, column 'x'",
    "x,y\n1,2\n#VALUE!,4\n": "line 3, column 'x'",
    "x,y\n1,2\n1_0,4\n": "line 3, column 'x'",
    "x,y\r\n\r\n# c\r\n1,2\r\n1.2.3,4\r\n": "line 5, column 'x'",
    "x,y,z\n1,2,3\n4,5,6\n7,8": "line 4 has 2 cells",
    "1,2\n1,2,3\n4,5,6\n": "line 1 has 2 cells",
    "x,y\n1,2\n4,5,6\n7,8\n": "line 3 has 3 cells",
    "x y z i\n1 2 3 4\n1  3 4\n5 6 7 8\n": "line 3 has 3 cells",
    'x,y,n\n1,2,a\n3,4,"b\n5,6,c\n': "line 3 opens a quote",
    "x;y\n1,5;2,5\n3.5;4,5\n": "line 3, column 'x'.*--decimal",
    "x\ty\n1,234\t5\n6,789\t7\n": "line 2.*--decimal",
    "x;y\n1.234;5\n950;7\n": "line 2.*--decimal",
    "x,y\n1,5,2,5\n3,5,4,5\n": "--decimal",
    "x\n1,5\n2,5\n": "--decimal",
    "0,1\n0.5,1.5\n2.5,3.5\n4.5,0.5\n": "--no-header or --header",
    "n,a,b\nk,(1),(2)\nl,3-,4-\nm,5,6\n": "line 2, column 'a'",
    "a,b,c\nbad,worse,1\n4,5,6\n7,8,9\n": "line 2, column 'a'",
    "a,b\nn.d.,n.d.\n4,5\n7,8\n": "line 2, column 'a'",
    "a,b\n1,5%\n2,7%\n": "line 2, column 'b'.*--columns",
    "n,a,b\nk,1,2\nl,3,4\nTotal,4,6\n": "line 4 looks like a total",
    "x,y,X\n1,2,3\n": "--columns",
    "x,y\n": "no points",
    "x,y\n1,\n,2\n": "no points",
    "\n \n": "no points",
    "\0\1\2\3\xff\0\0\7": "not text",
}


@pytest.fixture(params=["arrow", "numpy", "careful", "tiny chunks"])
def read(request, tmp_path, monkeypatch):
    if request.param in ("arrow", "tiny chunks"):
        monkeypatch.setattr(SIZES, "arrow_text_bytes", 0)
    if request.param == "careful":
        monkeypatch.setattr(parse, "_with_numpy", lambda *arguments: None)
    if request.param == "tiny chunks":
        monkeypatch.setattr(SIZES, "text_bytes", 40)

    def run(content, name="table.CSV", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_points(tmp_path / name, **options).tolist()

    return run


@pytest.mark.parametrize("name", SAME)
def test_same_as_a_clean_table(read, name):
    assert read(SAME[name]) == ROWS


@pytest.mark.parametrize("content", REFUSED)
def test_refused_with_the_cause(read, content):
    with pytest.raises(ValueError, match=REFUSED[content]):
        read(content)


def test_flags_settle_what_is_ambiguous(read):
    assert read("x\ty\n1,234\t5\n", decimal=",") == [[1.234, 5]]
    assert read("x\ty\n1,234\t5\n", decimal=".") == [[1234, 5]]
    assert read("x\n1,5\n2,5\n", decimal=",") == [[1.5], [2.5]]
    assert read("x\n1,5\n2,5\n", header=False) == [[1, 5], [2, 5]]
    numbered = "0,1\n0.5,1.5\n2.5,3.5\n4.5,0.5\n"
    assert [len(read(numbered, header=choice)) for choice in (True, False)] == [3, 4]
    assert read("7 8\n1:2\n", skip_lines=1, delimiter=":") == [[1, 2]]
    assert read("ширина,b\n1,2\n".encode("cp1251"), encoding="cp1251", columns="ширина") == [[1]]


def test_columns(read):
    table = "t,Y,X,9\n1,2,3,4\n"
    assert read(table) == [[3, 2]]
    assert read(table, columns="t,x") == read(table, columns=[0, "2"]) == [[1, 3]]
    assert read(table, columns=["9"]) == [[4]]
    assert read("1 2 3 4\n", "a.xyz") == [[1, 2, 3]]
    assert read("1 2 3 4\n", "a.txt") == [[1, 2, 3, 4]]
    with pytest.raises(ValueError, match="no column 'q'; give a name from 't', 'Y'"):
        read(table, columns="q")


def test_blank_rows_are_not_rows_but_missing_ones_are(read):
    assert len(read("x,y\n1,2\n,\n\nNA,NA\n3,\n", keep_missing=True)) == 3


def test_a_pts_file_of_two_scans(read):
    assert read("1\n1 2 3 9\n2\n4 5 6 9\n7 8 9 9\n", "a.pts") == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]


def test_damage_far_down_a_large_file(tmp_path):
    path = tmp_path / "large.csv"
    path.write_text("a,b,note\n" + "1.25,2.5,\n" * 200_000 + "3,oops,7\n")
    with pytest.raises(ValueError, match="'note' is empty at the top"):
        read_points(path)
    with pytest.raises(ValueError, match="line 200002, column 'b'"):
        read_points(path, columns="a,b")


def test_a_comment_that_could_be_a_row_is_named(read):
    with pytest.raises(ValueError, match="line 3 starts like a comment, but is a whole row"):
        read("id,x,y\n1,2,3\n#7,4,5\n8,6,7\n")
    with pytest.raises(ValueError, match="line 2 starts like a comment"):
        read("peg,x,y\n# 1,2,3\nA,4,5\nB,6,7\n")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32", "cp1251", "shift_jis"])
def test_other_encodings_are_named_and_never_guessed(read, encoding):
    saved = ("Д,Ш,В\n" + BODY).encode(encoding)
    with pytest.raises(ValueError, match="--encoding cp1252 or --encoding utf-16"):
        read(saved)
    assert read(saved, encoding=encoding) == read(CLEAN)
