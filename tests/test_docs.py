"""The examples in the README, the docs and the docstrings run, and the links lead somewhere."""

import dataclasses
import doctest
import inspect
import re
import shlex
from itertools import combinations
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import tifffile

from mvee_gpu.datasets import clusters
from tests.io import writers
from tests.public import DOCUMENTED, public_objects

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```(python|console)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


def with_examples():
    for page in (each for each in PAGES if EXAMPLE.search(each.read_text())):
        marks = [pytest.mark.slow] * ("import torch" in page.read_text())
        yield pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", list(with_examples()))
def test_examples(page, command, capsys):
    matplotlib.use("agg")
    points, names = clusters(3000, 3), {}
    writers.las("scan.laz", points, classification=np.arange(3000) % 3)
    Path("table.csv").write_text("width,height,mass\n" + writers.lines(points, ","))
    for name in "base.stl", "arm.stl":
        writers.binary_stl(Path(name), np.eye(4, 3)[list(combinations(range(4), 3))].reshape(-1, 3))
    tifffile.imwrite("cells.tif", np.arange(320, dtype=np.uint8).reshape(5, 8, 8) // 100)
    for language, code, printed in EXAMPLE.findall(page.read_text()):
        if language == "python":
            capsys.readouterr()
            exec(code, names)
            assert not printed or capsys.readouterr().out == printed
        for line, shown in re.findall(r"^\$ mvee-gpu (.*)\n((?:[^$].*\n)*)", code, re.MULTILINE):
            status, out, _ = command(*shlex.split(line, comments=True))
            assert status == 0, line
            if shown and page.name == "tutorial.md":
                flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
                assert doctest.OutputChecker().check_output(shown, out, flags), out


@pytest.mark.parametrize("name", DOCUMENTED)
def test_help_is_complete_and_its_examples_run(name, command):
    value = DOCUMENTED[name]
    text, sections, names = inspect.getdoc(value), [], []
    if inspect.isroutine(value):
        signature = inspect.signature(value)
        assert "_typing" not in str(signature)
        sections, names = ["Parameters", "Returns", "Examples"], list(signature.parameters)
        if options := re.search(r"Unpack\[(\w+)\]", str(signature)):
            names += list(value.__globals__[options[1]].__annotations__)
    elif dataclasses.is_dataclass(value):
        sections, names = ["Attributes"], list(value.__annotations__)
    assert [each for each in sections if f"{each}\n---" not in text] == []
    assert [each for each in names if each != "self" and not re.search(rf"\b{each}\b", text)] == []

    public = {key.rpartition(".")[2]: each for key, each in public_objects()}
    example = doctest.DocTestParser().get_doctest(text, public, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_links():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
            assert anchor in [
                title.lower().replace(" ", "-").replace("`", "") for title in titles
            ], (page, anchor)


def test_the_reference_has_every_public_name():
    listed = re.findall(r":: mvee_gpu\.(\S+)", (ROOT / "docs" / "reference.md").read_text())
    assert sorted(listed) == sorted(name for name, _ in public_objects())
