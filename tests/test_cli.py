import json

import numpy as np
import pytest

from mvee_gpu.cli import main


@pytest.mark.parametrize("name", ["1_4_w_evlr.las", "autzen_trim.laz", "plane.laz", "simple.las"])
def test_las(samples, capsys, name):
    folder, expected = samples
    assert main(["fit", str(folder / "las" / name), "--json"]) == 0
    fit = json.loads(capsys.readouterr().out)
    assert np.log(fit["radii"]).sum() == pytest.approx(
        expected[f"las/{name}"]["sum_log_radii"], abs=1e-4
    )
