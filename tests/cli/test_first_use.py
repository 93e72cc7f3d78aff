"""What a new user meets: the start-up, lost kernels, wildcards, pipes and the words in 2-D."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mvee_gpu import compiled, mvee, mvee_groups
from mvee_gpu.cli import summary

ROWS = "x,y,tree\n" + "".join(f"{x},{y},樹\n" for x, y in [(-1, 1), (-1, -1), (1, -1), (2, 2)])


def python(script, **settings):
    Path("a.csv").write_text(ROWS, encoding="utf-8")
    environment = {name: value for name, value in os.environ.items() if name != "MVEE_GPU_KERNELS"}
    script = f"import sys\nfrom mvee_gpu.cli import main\n{script}"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, env=environment | settings
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.decode()


def test_a_plain_fit_loads_neither_lapack_nor_the_applications(command):
    if compiled.available() == ("numpy",):
        pytest.skip("NumPy's solver needs SciPy")
    loaded = python("main(['fit', 'a.csv']); print(*sys.modules)").splitlines()[-1].split()
    assert "mvee_gpu.fit" in loaded
    assert "numpy.random" not in loaded
    assert [
        each for each in loaded if each.startswith(("scipy.linalg", "mvee_gpu.applications"))
    ] == []


@pytest.mark.parametrize("lost", compiled.available()[1:][:: len(compiled.available()) - 2 or 1])
def test_lost_kernels_are_reported_with_their_error(command, lost):
    printed = python(f"""
import importlib
from mvee_gpu import compiled
def load(name):
    if name.endswith("_{lost}"):
        raise ImportError("libstdc++.so.6: version GLIBCXX_9 not found")
    return importlib.import_module(name)
compiled.import_module = load
assert main(["fit", "a.csv"]) == main(["doctor"]) == 0
""")
    assert "compiled kernels are missing" in printed
    assert f"the {lost} set did not load: ImportError: libstdc++.so.6: version GLIBCXX_9" in printed


def test_a_set_that_was_not_built_gives_way_to_a_narrower_one(monkeypatch):
    monkeypatch.setattr(compiled, "available", lambda: ("numpy", "portable", "avx512"))
    monkeypatch.setattr(compiled, "_runnable", lambda: ["avx2", "avx512"])
    monkeypatch.setenv("MVEE_GPU_KERNELS", "avx2")
    with pytest.warns(UserWarning, match="MVEE_GPU_ALL_SETS=1"):
        assert compiled.active() == "portable"
    compiled._in_place_of.cache_clear()


def test_piped_csv_is_utf8_whatever_the_code_page(command):
    script = "main(['fit', 'a.csv', '--group-by', 'tree'])"
    assert "\n樹,4," in python(script, PYTHONIOENCODING="cp1252")


def test_wildcards_are_expanded(command):
    Path("tiles [1]").mkdir()
    for name in "a", "b":
        Path(f"tiles [1]/{name}.csv").write_text(ROWS, encoding="utf-8")
    assert "8 in 2-D" in command("fit", "tiles [1]/*.csv")[1]
    assert "*.laz: No such file" in command("fit", "*.laz")[2]


def test_two_dimensions_have_pixels_and_areas(command):
    np.save("a.npy", np.tri(5))
    assert "\narea " in command("fit", "a.npy", "--columns", "1,3")[1]
    assert "15 pixels" in command("labels", "a.npy")[2]


@pytest.mark.parametrize(("d", "words"), [(2, "area"), (5, "radius 5"), (9, "3 of the 9 radii")])
def test_a_terminal_table_shows_every_radius_or_says_so(random, d, words):
    assert words in summary.aligned(mvee_groups(random.random((40, d)), np.arange(40) % 2))


def test_a_result_points_to_its_ellipsoid():
    result = mvee(np.eye(2))
    with pytest.raises(AttributeError, match=r"result\.ellipsoid\.center"):
        _ = result.center
    with pytest.raises(AttributeError, match=r"no attribute 'colour'$"):
        _ = result.colour
