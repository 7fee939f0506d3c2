import json

import numpy as np
import pytest
from matplotlib.image import imread

from agent.files.tilt_table import write_tilt_table
from tests.agent.zemlin.micrographs import RING, expose, microscope
from tests.command import tiltloop


@pytest.fixture
def zemlin(tmp_path):
    def zemlin(specimen, *options):
        np.save(tmp_path / "stack.npy", expose(microscope(specimen, shape=(320, 320)), RING))
        write_tilt_table(tmp_path / "tilts.csv", RING, None)
        series = [tmp_path / "stack.npy", "--tilts", tmp_path / "tilts.csv", "--kv", 300, "--pixel-size-nm", 0.2]
        return tiltloop("zemlin", *series, *options)

    return zemlin


def test_carbon_gives_a_result_a_file_and_a_picture(zemlin, tmp_path):
    code, result = zemlin("carbon", "--cs-mm", 2.7, "--plot", tmp_path / "t.png", "--out", tmp_path / "r.json")
    assert (code, result["method"], len(result["frames"])) == (0, "zemlin", 7)
    assert result["aberrations"]["c31"]["re_nm"] == pytest.approx(-3000, abs=500)
    assert json.loads((tmp_path / "r.json").read_text()) == result
    assert imread(tmp_path / "t.png").std() > 0.1


def test_gold_foil_exits_3_and_is_still_drawn(zemlin, tmp_path):
    code, result = zemlin("gold", "--cs-mm", 2.7, "--plot", tmp_path / "t.png")
    assert (code, result["aberrations"]) == (3, {})
    assert "no Thon rings" in result["message"]
    assert imread(tmp_path / "t.png").std() > 0.1


def test_cs_in_nanometres_is_bad_input(zemlin):
    code, result = zemlin("carbon", "--cs-mm", 2.7e6)
    assert code == 2
    assert "is not the Cs of a TEM; give -1 to 20000 mm" in result["message"]
