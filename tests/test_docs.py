"""The examples in the README, the docs and the docstrings run, and the links lead somewhere."""

import doctest
import re
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import tifffile

import mvee_gpu
from mvee_gpu.datasets import clusters
from tests.io import writers

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"```(python|console)\n(.*?)```", re.DOTALL)
NO_EXAMPLE = {"plot", "read_points"}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text())], ids=lambda p: p.name
)
def test_examples(page, command):
    matplotlib.use("agg")
    points, names = clusters(3000, 3), {}
    writers.las("scan.laz", points, classification=np.arange(3000) % 3)
    Path("table.csv").write_text("width,height,mass\n" + writers.lines(points, ","))
    tifffile.imwrite("cells.tif", np.arange(320, dtype=np.uint8).reshape(5, 8, 8) // 100)
    for language, code in EXAMPLE.findall(page.read_text()):
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^\$ mvee-gpu (.*)", code, re.MULTILINE):
            assert command(*shlex.split(line, comments=True))[0] == 0, line


@pytest.mark.parametrize("name", sorted({n for n in mvee_gpu.__all__ if n.islower()} - NO_EXAMPLE))
def test_docstrings(name):
    function = getattr(mvee_gpu, name)
    (example,) = doctest.DocTestFinder().find(function, globs={name: function})
    failed, tried = doctest.DocTestRunner().run(example)
    assert (failed, tried > 0) == (0, True)


def test_links():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
            assert anchor in [
                title.lower().replace(" ", "-").replace("`", "") for title in titles
            ], (page, anchor)
