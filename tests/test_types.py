"""What a type checker makes of a user's code."""

import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import mvee_gpu
from mvee_gpu.backends import BACKENDS
from mvee_gpu.strategies import options

PROGRAM = """
from typing import assert_type
import numpy as np
from numpy.typing import NDArray
import mvee_gpu
from mvee_gpu import Elipsoid  # wrong
from mvee_gpu import Groups, Result, mvee, mvee_balls, mvee_groups, mvee_trimmed

points = np.zeros((5, 2))
mvee(points, backend="gpu")  # wrong
mvee(points, backend="cuda", strategy="orthant-local", solver="wynn")
mvee_trimmed(points, epss=0.1)  # wrong
mvee_groups(points, [1] * 5, epss=0.1)  # wrong
mvee_balls(points, 1, nan_policy="skip")  # wrong
mvee_gpu.mvee_ellipsoids([], epss=0.1)  # wrong
mvee_gpu.mvee_labels(points, backend="gpu")  # wrong
mvee_gpu.d_optimal_design(points, centered=False)  # wrong
mvee_gpu.sklearn.MinimumVolumeEllipsoid(contamination=0.1)
assert_type(mvee_groups(points, [1] * 5, coverage=0.9, eps=0.1)[1].outliers, NDArray[np.int64])
mvee_groups(points, [1] * 5)[1].outliers  # wrong
fits: Groups = mvee_groups(points, [1] * 5)
assert_type(fits[1], Result)
assert_type(mvee(points).ellipsoid.contains(points), NDArray[np.bool_])
assert_type(mvee(points).ellipsoid.distance(points), NDArray[np.float64])
"""


def test_mistakes_are_flagged_and_nothing_else(tmp_path):
    (path := tmp_path / "program.py").write_text(PROGRAM)
    root = Path(mvee_gpu.__file__).parents[1]
    ran = subprocess.run(
        [sys.executable, "-m", "mypy", path], cwd=root, capture_output=True, text=True
    )
    flagged = {int(line) for line in re.findall(r"program.py:(\d+): error", ran.stdout)}
    lines = enumerate(PROGRAM.splitlines(), 1)
    assert flagged == {number for number, line in lines if "# wrong" in line}, ran.stdout


def test_the_types_have_the_choices_that_are_checked():
    assert get_args(options.Backend) == BACKENDS
    assert {*options.FitOptions.__annotations__, "start", "min_radius"} == set(
        options.Options.__annotations__
    )
