import json
import re
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from protocols import BadInput, MicroscopeError, Optics
from protocols.conformance import Probe, checks, run_checks
from protocols.drivers import load_driver
from protocols.identity import instrument_mismatch
from sim import Camera, Scenario, VirtualMicroscope
from tests.protocols.bench import ROOT, Bench, bridge, serving

WITHOUT_WAITS = [check for check in checks.CHECKS if check not in (checks.lease, checks.heartbeats)]
TUNABLE = f"{__name__}:Tunable"


class Tunable(Bench):
    def __init__(self, gain: float, log: Path | None = None, cooled: bool = False, binning=1):
        self.given = (1 / gain, log, cooled, binning)


def failures(address):
    with Probe.connect(address) as probe:
        return [result for result in run_checks(probe, WITHOUT_WAITS) if result.verdict == "fail"]


def test_the_documented_driver_passes_the_checks(tmp_path):
    page = (ROOT / "docs/how-to/drivers.md").read_text(encoding="utf-8")
    (tmp_path / "my_scope.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], encoding="utf-8")
    with bridge("my_scope:MyScope", "--option", "size=64", cwd=tmp_path) as (_, address):
        assert failures(address) == []


@pytest.mark.parametrize("options", [{"miscalibrated": True}, {"preset": "corrected"}])
def test_the_simulator_passes_the_checks(options):
    with serving(VirtualMicroscope(Scenario(camera=Camera(shape=(64, 64)), paced=False, **options))) as address:
        assert failures(address) == []


def test_a_bridge_takes_a_name_and_files_under_its_drivers_name_still_match():
    named = bridge("tests.protocols.bench:Bench", "--name", "Krios 1")
    with named as (_, address), Probe.connect(address) as probe:
        found = probe.description
    assert found.name == "Krios 1"
    assert instrument_mismatch("bench", found.mode, found) is None
    assert "it is from Krios 2" in instrument_mismatch("Krios 2", found.mode, found)


def test_options_take_the_constructors_types():
    driver = load_driver(TUNABLE, ["gain=4", "log=a=b.txt", "cooled=True", "binning=2"])
    assert driver.given == (0.25, Path("a=b.txt"), True, 2)


def test_an_installed_driver_is_found_by_its_entry_point(tmp_path, monkeypatch):
    (info := tmp_path / "lab-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: lab\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[tiltloop.drivers]\nour-tem = {TUNABLE}\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert load_driver("our-tem", ["gain=1"]).given[0] == 1


@pytest.mark.parametrize(
    ("name", "options", "kind", "cause"),
    [
        ("serial", [], BadInput, "use de-twin, serialem"),
        ("no_such_module:Scope", [], BadInput, "cannot be imported"),
        ("pathlib:Path", [], BadInput, "not a subclass"),
        ("protocols:Driver", [], BadInput, "lacks the methods apply, describe, expose, read"),
        (TUNABLE, [], BadInput, "needs --option gain"),
        (TUNABLE, ["gain"], BadInput, "key=value"),
        (TUNABLE, ["gian=1"], BadInput, "its options are: gain, log"),
        (TUNABLE, ["gain=high"], BadInput, "gain=high: Expected `float`"),
        (TUNABLE, ["gain=nan"], BadInput, "finite"),
        (TUNABLE, ["gain=0"], MicroscopeError, "could not start: ZeroDivisionError"),
        ("serialem", ["port=70000"], BadInput, "<= 65535"),
    ],
)
def test_a_driver_that_cannot_be_made_says_why(name, options, kind, cause):
    with pytest.raises(kind, match=cause):
        load_driver(name, options)


def test_a_missing_de_twin_names_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "de_twin", None)
    with pytest.raises(BadInput, match="pip install de-twin"):
        load_driver("de-twin")


@pytest.mark.skipif(not find_spec("de_twin"), reason="needs the de-twin extra")
def test_de_twins_images_and_truth_follow_the_closed_forms(tmp_path):
    path = tmp_path / "truth.json"
    driver = load_driver("de-twin", [f"truth_file={path}", "size=256"])
    spectra = []
    for tilt in (-1e-3j, 1e-3j):
        driver.apply(Optics(probe_tilt=tilt, defocus=-1000))
        spectra.append(np.fft.fft2((image := driver.expose()) - image.mean()))
    peak = np.fft.ifft2(spectra[1] * spectra[0].conj()).real.argmax()
    assert np.unravel_index(peak, (256, 256)) == (256 - round(1500 * 2e-3 / 0.2167), 0)
    driver.apply(Optics(defocus=100, stigmator=30j, beam_tilt=2e-3))
    driver.release()
    driver.close()
    cs, truth = 1.2e6, {name: complex(*value) for name, value in json.loads(path.read_text()).items()}
    assert truth == pytest.approx({"c20": -400 + 2 * cs * 4e-6, "c22": 30j + cs * 4e-6, "c31": 3 * cs * 2e-3})
