"""The simulator's image shift tilts the beam by 0.35 mrad for each µm, which is 2.8 µm of coma."""

import json
import shutil
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from msgspec import structs

import agent
from agent.cli import main
from agent.config import Config, Limits
from agent.estimation.observation import Known
from agent.microscope.calibration_file import ShiftCalibration, add_calibration, load_calibrations
from agent.offline import replay
from agent.recording import open_recording
from agent.report import write_report
from protocols import BadInput, Optics
from scripts.virtual_run import served
from sim import Camera, Scenario, Start
from sim.scenario import ImageShift, Knobs, Sample
from tests.end_to_end.rig import Rig

SCENARIO = Scenario(
    1,
    "carbon",
    paced=False,
    real_pauses=False,
    start=Start(c20_nm=-900, c22_nm=(40, -25), c31_nm=(1500, 1000)),
    camera=Camera((320, 320), 0.3, 100),
    sample=Sample(tilt_deg=3),
    knobs=Knobs(hysteresis=0),  # no matrix can cancel that
    image_shift=ImageShift(reach_nm=10_000),
)
AIMS = {"resolution_a": 2, "target_defocus_nm": -1000}
COMA_NM, ASTIGMATISM_NM = 770, 20  # which 2 Å allows
FOCUS_AREA = 1500 - 2000j


@contextmanager
def connected(rig=None, **changes):
    rig = rig or Rig(structs.replace(SCENARIO, **changes))
    with served(rig) as rig.address, agent.connect(rig.address, **AIMS) as connection:
        yield rig, connection


def aberrations(rig, optics):
    """Astigmatism and coma with these settings."""
    before = rig.read()
    rig.apply(optics)
    rig.wait(5)
    found = rig._aberrations_about(rig._column.settled_tilt())
    rig.apply(before)
    rig.wait(5)
    return np.array([found["c22"], found["c31"]])


def assert_cancels(rig, result):
    start = rig.read()
    for shift in 5 * np.exp(1j * (0.5 + np.arange(3))):
        matrices = result.beam_tilt_mrad_per_um, result.stigmator_nm_per_um
        tilt, stigmator = (complex(*np.dot(each, [shift.real, shift.imag])) for each in matrices)
        there = Optics(
            0j, start.defocus, start.stigmator + stigmator, start.beam_tilt + 1e-3 * tilt, image_shift=1e3 * shift
        )
        left = abs(aberrations(rig, there) - aberrations(rig, start))
        assert (left < [ASTIGMATISM_NM, COMA_NM]).all()
        assert (left < [4 * result.image_shift.sigma_nm[name] for name in ("c22", "c31")]).all()


def test_the_matrices_cancel_other_shifts_and_a_shifted_stop_then_aligns_the_unshifted_column(tmp_path):
    with connected() as (rig, connection):
        result = connection.image_shift(5, record=tmp_path / "run")
        assert (result.status, rig.read()) == ("measured", Optics()), result.message
        assert result.image_shift.positions[-1].compensated
        assert_cancels(rig, result)
        rig.apply(Optics(image_shift=FOCUS_AREA))
        with agent.connect(rig.address, **AIMS) as later:  # which has only the disk to go by
            for _ in range(2):
                stop = later.focus()
                assert (stop.status, stop.warnings) == ("converged", []), stop.message
                assert (abs(aberrations(rig, replace(rig.read(), image_shift=0j))) < [ASTIGMATISM_NM, COMA_NM]).all()
                rig.move_stage(300)
            assert later.align().status == "converged"
            assert (abs(aberrations(rig, rig.read())) < [ASTIGMATISM_NM, COMA_NM]).all()
    shifts = {each.optics.image_shift for each in open_recording(tmp_path / "run").observations(with_pixels=False)}
    assert len(shifts) == len(result.image_shift.positions)
    with pytest.raises(BadInput, match="is from `tiltloop image-shift`"):
        replay(open_recording(tmp_path / "run"))
    write_report(tmp_path / "run", page := tmp_path / "report.html")
    assert page.read_text("utf-8").count("against image shift, ") == 4


def test_without_the_matrices_a_shifted_stop_corrects_the_focus_alone_and_says_so():
    with connected() as (rig, connection):
        rig.apply(Optics(defocus=-700, image_shift=FOCUS_AREA))
        result = connection.focus()
        assert (result.status, rig.read().stigmator, rig.read().beam_tilt) == ("converged", 0, 0), result.message
        assert rig.truth()["c20"].real == pytest.approx(-1000, abs=100)
        (warning,) = [each for each in result.warnings if "left alone" in each]
        assert "shifted by 2.5 µm" in warning and "`tiltloop image-shift`" in warning


def test_empty_positions_and_one_that_the_column_ignores_are_passed_over():
    class Patchy(Rig):
        def apply(self, optics):
            super().apply(
                replace(optics, image_shift=self.read().image_shift) if optics.image_shift.imag < -4900 else optics
            )

        def expose(self):
            pixels, shift = super().expose(), self.read().image_shift
            empty = not shift or shift.real < -4900
            return np.random.default_rng(self.exposures).poisson(100, pixels.shape).astype("u2") if empty else pixels

    with connected(Patchy(SCENARIO)) as (rig, connection):
        result = connection.image_shift(5)
        assert result.status == "measured", result.message
        passed = [np.round(each.shift_um).tolist() for each in result.image_shift.positions if each.passed_over]
        assert (passed, len(result.warnings)) == ([[0, 0], [-5, 0], [0, -5]], 3)
        assert_cancels(rig, result)


@pytest.mark.parametrize(
    "excess", [lambda s: s.real / 12_000, lambda s: 0.5 * (s.real < -3000)], ids=["bent", "one side"]
)
def test_a_column_that_is_not_linear_in_the_shift_gives_no_matrices(tiltloop_home, excess):
    with connected() as (rig, connection):
        linear = rig._column._by_image_shift
        rig._column._by_image_shift = lambda per_um: linear(per_um) * (1 + excess(rig.read().image_shift))
        result = connection.image_shift(5)
    assert (result.status, result.cause, rig.read()) == ("no_estimate", "nonlinear", Optics())
    assert not (result.beam_tilt_mrad_per_um or list(tiltloop_home.glob("*.toml")))


def test_a_failure_while_the_knobs_are_moved_puts_them_and_the_shift_back():
    def fail():
        if rig.read().beam_tilt:
            raise OSError("the camera is gone")

    with connected() as (rig, connection):
        rig.before_exposure = fail
        result = connection.image_shift(5)
    assert (result.status, rig.read()) == ("microscope_error", Optics())
    assert any(each.beam_tilt and each.image_shift for each in rig.applied)


def test_someone_who_shifts_the_image_ends_a_stop():
    with connected() as (rig, connection):
        rig.before_exposure = lambda: rig.apply(replace(rig.read(), image_shift=2000j))
        assert "someone else shifted the image" in connection.focus().message


@pytest.mark.parametrize(
    ("extent_um", "changes", "cause"),
    [
        (11, {}, "allows image shifts of 10 µm"),
        (float("nan"), {}, "at least 0.5 µm"),
        (None, {}, "must be a number"),
        (5, {"image_shift": ImageShift()}, "offers no image shift"),
        (5, {"preset": "corrected"}, "corrected column"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_frame(extent_um, changes, cause):
    with connected(**changes) as (rig, connection), pytest.raises(BadInput, match=cause):
        connection.image_shift(extent_um)
    assert not rig.exposures


def test_the_command_gives_a_cause_and_exit_3_if_the_frames_run_out(monkeypatch, capsys, tmp_path):
    (config := tmp_path / "config.toml").write_text(agent.config.to_toml(Config(limits=Limits(frames=5))))
    with connected() as (rig, _), pytest.raises(SystemExit, match="3"):
        words = ["--extent-um", "3", "--connect", rig.address, "--config", str(config), "--publish", "off", "--json"]
        monkeypatch.setattr(sys, "argv", ["tiltloop", "image-shift", *words])
        main()
    assert (json.loads(capsys.readouterr().out)["cause"], rig.exposures, rig.read()) == ("frames", 5, Optics())


def test_a_released_calibration_file_takes_the_matrices_and_loses_nothing(tmp_path):
    path = Path(shutil.copy(Path(__file__).with_name("version-1-simulator.toml"), tmp_path))
    before, known = load_calibrations(path), Known([2e-7, -1e-7, 0.0, 3e-8], [4e-9] * 4)
    entry = ShiftCalibration.of(Rig(SCENARIO).describe(), 15, 5.0, {"shift_tilt": known, "shift_c22": known})
    add_calibration(path, entry)
    assert load_calibrations(path) == replace(before, image_shifts=(entry,))
    assert "version = 3" in path.read_text() and entry.tilt_mrad_per_um.value == (0.2, -0.1, 0.0, 0.03)
