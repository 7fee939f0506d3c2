"""The commands, as a new user runs them, with the real estimator and the simulator's truth."""

import shutil
import stat
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from msgspec import structs

from agent.recording import journal
from agent.relay.script import secret
from agent.site import site_for
from protocols import BadInput
from protocols.drivers.serialem import SerialEM
from scripts.serialem_standin.camera import CameraSet
from sim import VirtualMicroscope, named_scenario
from sim.scenario import ImageShift
from tests import command
from tests.protocols.bench import ANY_PORT, bridge, python, serving
from tests.protocols.serialem.rig import CLIENT, QUICK, quick_stand_in
from tests.protocols.serialem.test_image_shift import off_axis

OPTIONS = [word for key, value in (QUICK | {"cs_mm": 2.7}).items() for word in ("--option", f"{key}={value}")]


def tiltloop(*arguments):
    code, out, err = command.said(*arguments)
    return out + err, code


def truth(microscope):
    """The stand-in keeps the whole beam tilt in the probe tilt, which `truth` leaves out."""
    return microscope._aberrations_about(microscope._column.settled_tilt())


@contextmanager
def relay(*arguments):
    with python("-m", "agent", "relay", "--bind", ANY_PORT, *OPTIONS, *arguments) as process:
        address = process.stdout.readline().removeprefix("listening on ").strip()
        yield process, tiltloop("serialem-script", "--connect", address)[0]


def cryo_microscope():
    """SerialEM waits by the wall clock, so these coils are quick."""
    lab = named_scenario("cryo-300kv")
    quick = {"frame_period_s": 0.1, "paced": False, "knobs": structs.replace(lab.knobs, time_constant_s=0.01)}
    return VirtualMicroscope(structs.replace(lab, image_shift=ImageShift(reach_nm=15_000), **quick))


@pytest.fixture(scope="module")
def home_after_setup(tmp_path_factory):
    home = tmp_path_factory.mktemp("set-up")
    (brief := home / "brief.toml").write_text("[pattern]\nframes = 12")  # of the measurement that ends the setup
    with pytest.MonkeyPatch.context() as patch, quick_stand_in(cryo_microscope()) as stand_in:
        patch.setenv("TILTLOOP_HOME", str(home))
        patch.syspath_prepend(CLIENT)
        patch.setattr("agent.calibration.column.PATIENT_S", 0.1)
        with bridge("serialem", "--option", f"port={stand_in.port}", *OPTIONS) as (_, address):
            said, code = tiltloop("setup", "--connect", address, "--config", brief, "--yes")
    assert code == 0, said
    return home


@pytest.fixture
def stand_in(home_after_setup, tiltloop_home):
    shutil.copytree(home_after_setup, tiltloop_home, dirs_exist_ok=True, ignore=shutil.ignore_patterns("journal"))
    with quick_stand_in(cryo_microscope()) as stand_in:
        stand_in.low_dose = True
        yield stand_in


@pytest.mark.parametrize(("area", "positions"), [("T", 10), ("F", 2)])
def test_a_low_dose_script_ends_each_position_in_focus_with_its_own_settings(stand_in, area, positions):
    """Trial lies on Record, and so aligns the column. Focus is shifted, and leaves all but the focus alone."""
    microscope, heights_nm = stand_in.microscope, np.random.default_rng(0).uniform(-800, 800, positions)
    before, stand_in.sets["R"] = microscope.read(), CameraSet(fractionate=1, save_frames=1)
    with relay("--option", f"area={area}") as (_, script), stand_in.script():
        stand_in.SetDoseFracParams(area, 0, 0, 1)
        sets = dict(stand_in.script_sets)
        for position, height_nm in enumerate(heights_nm):
            stand_in.GoToLowDoseArea("V")
            microscope.move_stage(height_nm)
            stand_in.target_defocus_um = -1 - 0.1 * (position % 3)
            logged = stand_in.call_python(script)
            assert (stand_in.persistent["TILTLOOPOK"], stand_in.area, stand_in.script_sets) == (1, "V", sets), logged
            stand_in.GoToLowDoseArea("R")
            assert truth(microscope)["c20"].real == pytest.approx(1e3 * stand_in.target_defocus_um, abs=100)
        assert (stand_in.no_message_box, stand_in.reports_suppressed, stand_in.try_level) == (False, False, 0)
    assert (stand_in.movies, stand_in.message_boxes, "Record" in stand_in.log) == (0, 0, False)
    if area == "T":
        assert abs(truth(microscope)["c22"]) < 20
        assert abs(truth(microscope)["c31"]) < 770  # a phase error of π/4 at 2 Å
    else:
        after = microscope.read()
        assert (after.stigmator, after.probe_tilt) == pytest.approx((before.stigmator, before.probe_tilt))


def test_after_image_shift_serialem_cancels_its_effects_and_a_stop_at_focus_aligns_record(stand_in, monkeypatch):
    monkeypatch.syspath_prepend(CLIENT)
    microscope = stand_in.microscope
    with bridge("serialem", "--option", f"port={stand_in.port}", "--option", "area=T", *OPTIONS) as (_, address):
        where = "--connect", address, "--calibration", str(site_for(None).calibration), "--publish", "off"
        said, code = tiltloop("image-shift", "--extent-um", "5", *where)
    assert code == 0, said
    (line,) = (each for each in said.splitlines() if each.startswith("ComaVsISCal "))
    stand_in.coma_vs_shift = [float(number) for number in line.split()[1:]]
    assert (off_axis(microscope, stand_in, compensate=1).max(axis=0) < [20, 770]).all()
    with relay("--option", "area=F") as (_, script), stand_in.script():
        stand_in.target_defocus_um = -1
        logged = stand_in.call_python(script)
        stand_in.GoToLowDoseArea("R")
        assert stand_in.persistent["TILTLOOPOK"] == 1, logged
        assert (abs(truth(microscope)["c22"]), abs(truth(microscope)["c31"])) == (
            pytest.approx(0, abs=20),
            pytest.approx(0, abs=770),
        )


def test_a_server_that_is_killed_at_a_correction_leaves_no_tilt_and_the_bridge_undoes_its_move(stand_in, monkeypatch):
    before = stand_in.microscope.read()
    with relay("--option", "area=F") as (process, script), stand_in.script():
        stand_in.on_command = lambda _: stand_in.microscope.read().defocus != before.defocus and process.kill()
        assert "no result from tiltloop" in stand_in.call_python(script, "target_um=-2")
        after = stand_in.microscope.read()
    assert after.probe_tilt == pytest.approx(before.probe_tilt)
    entry = next(journal.entries(pytest.fail))
    assert (entry.before.defocus, entry.moving_to.defocus) == pytest.approx((before.defocus, after.defocus))
    stand_in.on_command = lambda _: None
    monkeypatch.syspath_prepend(CLIENT)
    with serving(SerialEM(port=stand_in.port, area="F", **QUICK), address := site_for(None).address):
        said, code = tiltloop("restore", "--last", "--connect", address)
    assert (code, stand_in.microscope.read().defocus) == (0, pytest.approx(before.defocus)), said


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["relay", "--bind", ANY_PORT], "needs a calibration"),
        (["relay", "--bind", ANY_PORT, "--option", "continuous=true"], "only for the bridge"),
        (["serialem-script", "--connect", "ipc://relay"], "needs a TCP address"),
    ],
)
def test_a_mistake_is_named_at_the_start(arguments, cause):
    said, code = tiltloop(*arguments)
    assert (code, cause in said) == (2, True), said


def test_the_secret_is_private_and_lasts_and_a_damaged_one_is_named(tiltloop_home):
    first, path = secret(), tiltloop_home / "relay.key"
    assert sys.platform == "win32" or stat.S_IMODE(path.stat().st_mode) == 0o600
    path.write_text(f"\ufeff{first}\r\n", encoding="utf-8")
    assert secret() == first
    path.write_text("")
    with pytest.raises(BadInput, match="damaged; delete it"):
        secret()
