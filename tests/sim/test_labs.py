"""The named labs, their configs, and what earlier scenarios still give."""

import re
from importlib import import_module
from pathlib import Path

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from agent.config import Config
from agent.labs import Lab, lab_config
from agent.results import Result
from protocols import BadInput, Optics
from sim import Camera, Scenario, VirtualMicroscope, load_scenario, named_scenario
from sim.labs import LABS
from sim.scenario import overridden, to_toml

ROOT = Path(__file__).parents[2]


def test_the_agent_and_the_simulator_know_the_same_labs():
    assert list(Lab) == list(LABS)


@pytest.mark.parametrize("lab", Lab)
def test_a_lab_starts_about_its_configs_target_and_keeps_its_tilts_inside_the_aperture(lab):
    scenario = named_scenario(lab)
    assert lab_config(lab).target.defocus_nm == scenario.misalignment.about_defocus_nm
    made = VirtualMicroscope(replace(scenario, paced=False, camera=replace(scenario.camera, shape=(96, 96))))
    for turn in (1, 1j, -1, -1j):
        made.apply(Optics(probe_tilt=turn * made.describe().max_probe_tilt))
        made.wait(made.describe().settle_s)
        assert 0.3 < made.expose().mean() / scenario.camera.dose_per_pixel < 1.05


@pytest.mark.parametrize("lab", Lab)
def test_a_lab_survives_a_scenario_file(lab, tmp_path):
    (tmp_path / "lab.toml").write_text(to_toml(named_scenario(lab)))
    assert load_scenario(tmp_path / "lab.toml") == named_scenario(lab)


def test_the_gold_foil_lab_has_the_default_target():
    assert lab_config(Lab.GOLD_FOIL).target == Config().target


def imperfections(scenario):
    camera, knobs = scenario.camera, scenario.knobs
    pivots = (*knobs.tilt_shift_nm_rad, *knobs.tilt_shift_skew_nm_rad)
    return camera.pixel_size_error, camera.anisotropy, knobs.tilt_angle_deg, knobs.tilt_cubic, *pivots


@pytest.mark.parametrize("lab", Lab)
def test_no_lab_is_exactly_as_it_declares(lab):
    assert all(imperfections(named_scenario(lab)))


def test_an_unknown_lab_is_refused_with_the_known_ones():
    with pytest.raises(BadInput, match="no lab named 'cryo'; the labs are cryo-300kv, "):
        named_scenario("cryo")


def test_a_scenario_file_replaces_a_labs_keys_one_by_one(tmp_path):
    (tmp_path / "own.toml").write_text("[camera]\ndose_per_pixel = 5")
    lab = named_scenario("stain-120kv")
    assert load_scenario(tmp_path / "own.toml", lab) == replace(lab, camera=replace(lab.camera, dose_per_pixel=5))


def test_a_config_file_replaces_a_labs_keys_one_by_one(tmp_path):
    (own := tmp_path / "own.toml").write_text("[tolerance]\ncoma_nm = 77\n[limits]\nframes = 9")
    config = lab_config(Lab.CRYO_300KV, own)
    assert (config.target.defocus_nm, config.limits.frames) == (-1000, 9)
    assert config.tolerance.by_name() == {"c20": 20, "c22": 5, "c31": 77}
    own.write_text("[tolerance]\ncoma = 77")
    with pytest.raises(BadInput, match=r"own\.toml: unknown key tolerance\.coma"):
        lab_config(Lab.CRYO_300KV, own)


def test_the_sim_command_serves_a_lab_by_name(start_microscope):
    served = start_microscope("", "--lab", "corrected", "--size", "64", "--seed", "4")
    assert served.truth() == pytest.approx(VirtualMicroscope(replace(named_scenario("corrected"), seed=4)).truth())


@pytest.mark.parametrize(
    ("specimen", "pixels"),
    [
        ("gold", [20.56, 24.92, 21.91, 24.22]),
        ("carbon", [21.76, 27.33, 25.45, 32.3]),
        ("crystal", [23.1, 24.6, 19.23, 24.1]),
    ],
)
def test_a_scenario_of_the_first_release_gives_the_frames_that_it_gave_then(specimen, pixels):
    camera = Camera(shape=(64, 64), shot_noise=False)
    made = VirtualMicroscope(Scenario(seed=3, specimen=specimen, paced=False, frame_period_s=4, camera=camera))
    made.apply(Optics(probe_tilt=0.005j, defocus=100))
    made.wait(2)
    assert np.diag(made.expose())[::16] == pytest.approx(pixels, abs=0.02)


def test_the_documented_scenario_opens(tmp_path):
    listed = re.findall(r"(?s)```toml\n(.*?)```", (ROOT / "docs/reference/simulator.md").read_text(encoding="utf-8"))
    (tmp_path / "listed.toml").write_text("\n".join(listed), encoding="utf-8")
    scenario = load_scenario(tmp_path / "listed.toml")
    assert (scenario.camera.shape, scenario.fault[0].by_nm) == ((256, 256), (12, -5))


@pytest.fixture
def random_labs(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return import_module("random_labs")


def test_random_labs_are_valid_inexact_scenarios_of_every_kind_with_a_true_tilt_scale(random_labs):
    drawn = [random_labs.draw_lab(seed) for seed in range(200)]
    assert {lab.kind for lab in drawn} == set(random_labs.KINDS)
    for lab in drawn:
        assert overridden(lab.scenario, {}, "a random lab") == lab.scenario
        assert lab.scenario.knobs.tilt_scale_error == 0
        assert all(imperfections(lab.scenario))
        assert msgspec.convert(lab.config(), Config).target.defocus_nm == lab.scenario.misalignment.about_defocus_nm


def test_random_labs_catch_a_run_that_claims_success_and_moved_nothing(random_labs, monkeypatch):
    coma = VirtualMicroscope(random_labs.draw_lab(1, 32).scenario).truth()["c31"] + 30 + 40j
    claim = {"re_nm": coma.real, "im_nm": coma.imag, "sigma_re_nm": 10, "sigma_im_nm": 10}
    result = msgspec.convert({"status": "converged", "message": "", "aberrations": {"c31": claim}}, Result)
    monkeypatch.setattr(random_labs.agent, "align", lambda *_, **__: result)
    trial = random_labs.run_lab(1, 32)
    assert (trial.false_success, trial.made_worse, trial.crashed) == (True, False, False)
    assert trial.in_sigmas == pytest.approx({"c31": np.sqrt((3**2 + 4**2) / 2)})
