from dataclasses import replace
from pathlib import Path

import pytest

from agent.calibration.summary import summarise_calibration
from agent.microscope.calibration_file import Calibration, add_calibration, load_calibrations, require_addable
from agent.microscope.response import Behaviour, LinearMap, Response
from protocols import BadInput, Mode
from tests.protocols.bench import Bench

OLD = Path(__file__).with_name("version-1.toml")
BENCH = Bench().describe()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "calibration.toml"


def calibration(description, scale):
    probe = Response(LinearMap(scale, scale * 1j), 1e-3, 20e-6, 50e-6)
    return Calibration.of(description, Behaviour({"probe_tilt": probe}, 0.25), 100)


def test_a_version_1_file_still_means_the_same():
    file = load_calibrations(OLD)
    behaviour = file.matching(BENCH).behaviour()
    probe, stigmator = behaviour.responses["probe_tilt"], behaviour.responses["stigmator"]
    assert (probe.gain(1 + 2j), stigmator.gain(1 + 2j), behaviour.settle_s) == (5 + 2j, 1 - 0.5j, 0.57)
    assert (probe.error, probe.backlash, probe.approach) == pytest.approx((0.00051, 240e-6, 500e-6))
    assert (stigmator.backlash, stigmator.approach) == (1.6, 16)
    other = file.matching(replace(BENCH, mode=Mode(200, 0.133, 105_000, "TEM nanoprobe"))).behaviour()
    assert {name: each.gain(1j) for name, each in other.responses.items()} == {"probe_tilt": -1j, "coma": 3j}


def test_an_entry_holds_for_its_own_camera_and_one_that_names_none_for_any(path):
    k3, falcon = (replace(BENCH, mode=replace(BENCH.mode, camera=name, binning=2.0)) for name in ("K3", "Falcon"))
    add_calibration(path, entry := calibration(k3, 3.0))
    assert load_calibrations(path).matching(k3) == entry
    with pytest.raises(BadInput, match=r"no calibration for .* camera Falcon.* It has .* camera K3"):
        load_calibrations(path).matching(falcon)
    assert load_calibrations(OLD).matching(replace(falcon, name="Krios 1", former_names=("bench",)))


def test_the_summary_names_mirror_angle_and_reference():
    text = "\n".join(summarise_calibration(load_calibrations(OLD).entries[0]))
    assert "scale 2.25 ± 0.051 %, mirrored and turned by 90.0°, skew 11.1 %, backlash 540 µrad" in text
    assert "scale 0.5 ± 0.87 %, turned by -90.0°" in text
    assert "focus scale is the trusted reference" in text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_by_notepad_opens_and_keeps_its_comments_when_added_to(path, encoding):
    path.write_bytes((OLD.read_text() + "# 50 µm aperture, Jürgen").replace("\n", "\r\n").encode(encoding))
    assert load_calibrations(path).entries == load_calibrations(OLD).entries
    add_calibration(path, new := calibration(replace(BENCH, mode=Mode(300, 0.1, 140_000)), 3.0))
    assert load_calibrations(path).entries == (*load_calibrations(OLD).entries, new)
    assert path.read_text("utf-8").startswith(OLD.read_text() + "# 50 µm aperture, Jürgen\n")


def test_the_latest_calibration_of_a_mode_counts(path):
    odd = replace(BENCH, name='Kriós "2"\n[x] \\')
    for scale in (2.0, 3.0):
        add_calibration(path, calibration(odd, scale))
    assert load_calibrations(path).matching(odd).probe_tilt.x == (3, 0)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"mode": Mode(200, 0.2, 70_000)}, "bench at 200 kV, magnification 70000"),
        ({"mode": Mode(300, 0.2, 71_000)}, "magnification 71000"),
        ({"mode": Mode(300, 0.2, 70_000, "EFTEM")}, "mode EFTEM"),
        ({"mode": Mode(300, 0.4, 70_000)}, "0.4 nm a pixel"),
        ({"name": "other"}, "other at 300 kV"),
    ],
)
def test_other_conditions_are_refused_by_name(change, named):
    with pytest.raises(BadInput, match=f"no calibration for .*{named}.* It has bench at 300 kV.*tiltloop calibrate"):
        load_calibrations(OLD).matching(replace(BENCH, **change))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 4", "version 4 .* upgrade"),
        ("version = 1", "", "not a calibration file"),
        ("y = [2.5, 0.0]", "y = [0.0, 2.5]", "probe_tilt: x and y are not the two axes"),
        ("x = [0.0, 2.0]", "x = [nan, 2.0]", "finite"),
        ("settle_s = 0.57", "settle_s = 0,57", "decimal point"),
        ("approach_nm = 16.0", "approach_nm = -1", "stigmator.approach_nm"),
        ("backlash_nm = 1.6", "backlash_mn = 1.6", "did you mean backlash_nm"),
    ],
)
def test_a_damaged_file_is_neither_used_nor_written_to(path, old, new, message):
    path.write_text(text := OLD.read_text().replace(old, new))
    for attempt in (load_calibrations, require_addable, lambda path: add_calibration(path, calibration(BENCH, 1))):
        with pytest.raises(BadInput, match=message):
            attempt(path)
    assert path.read_text() == text
