"""Knobs, the clock, and the faults of the instrument itself."""

import time

import numpy as np
import pytest

from protocols import BadInput, Busy, Optics
from sim import Camera, Drift, Fault, Knobs, Scenario, VirtualMicroscope, load_scenario
from sim.coils import Coil, CoilResponse

STILL = Drift(**dict.fromkeys(Drift.__struct_fields__, 0.0))
EXACT = Knobs(gain_error=0, hysteresis=0, image_jump=0)


def microscope(*faults, **settings):
    defaults = {"specimen": "gold", "paced": False, "camera": Camera(shape=(32, 32)), "drift": STILL, "fault": faults}
    return VirtualMicroscope(Scenario(**defaults | settings))


def change(made, name, **optics):
    before = made.truth()[name]
    made.apply(Optics(**optics))
    return made.truth()[name] - before


def shift_at(made, tilt, wait=0.0):
    made.apply(Optics(probe_tilt=tilt))
    made.wait(wait)
    made.expose()
    return made.true_shift


def test_seeds_start_within_the_stated_misalignment():
    for truth in (microscope(seed=seed).truth() for seed in range(20)):
        assert abs(truth["c20"] + 500) <= 1500
        assert 30 <= abs(truth["c22"]) <= 300
        assert abs(truth["c31"]) <= 10_000
        assert truth["c40"] == pytest.approx(2.7e6, rel=0.04)


def test_a_knob_reads_back_its_setting_but_acts_a_few_percent_off():
    made = microscope()
    assert 0.02 < abs(change(made, "c20", defocus=1000) / 1000 - 1) < 0.07
    assert made.read().defocus == 1000


def test_a_knob_that_returns_leaves_a_little_hysteresis():
    made = microscope()
    assert 1 < abs(change(made, "c20", defocus=1000) + change(made, "c20", defocus=0)) < 3


def test_coma_follows_the_standing_tilt_or_the_corrector_and_the_truth_ignores_the_probe():
    made = microscope(knobs=EXACT)
    assert change(made, "c31", probe_tilt=0.01) == 0
    assert change(made, "c31", beam_tilt=1e-3j) == pytest.approx(3 * made.truth()["c40"] * 1e-3j, rel=0.01)
    corrected = microscope(knobs=EXACT, preset="corrected")
    assert set(corrected.describe().knobs) == {"defocus", "stigmator", "coma"}
    assert change(corrected, "c31", coma=700j) == pytest.approx(700j)


def test_backlash_is_lost_travel_that_an_approach_from_one_side_cancels():
    def rest(*settings):
        coil = Coil(CoilResponse(backlash=2.0), 1.0)
        for setting in settings:
            coil.move(setting, 0.0)
        return coil.goal

    assert rest(10, 0) - rest(-10, 0) == pytest.approx(2)
    assert rest(10, -3, 0) == pytest.approx(rest(-10, 0))


def test_miscalibrated_tilts_come_turned_mirrored_and_scaled():
    determinants = []
    for seed in range(20):
        made = microscope(seed=seed, miscalibrated=True)
        made.enforces_limits = False  # in its nominal units they may be under 10 mrad
        made.set_aberrations(dict.fromkeys(made.truth(), 0) | {"c20": 1})
        x, y = ((shift_at(made, tilt, 5) - shift_at(made, -tilt, 5)) / 0.02 for tilt in (0.01, 0.01j))
        determinants.append((x.conjugate() * y).imag)
        assert not made.describe().calibrated
    scales = np.sqrt(np.abs(determinants))
    assert min(determinants) < 0 < max(determinants)
    assert 1 / 6.5 < scales.min() < 1 / 2 < 2 < scales.max() < 6.5


@pytest.mark.parametrize(("miscalibrated", "period_s"), [(False, 0.1), (False, 0.01), (True, 0.1)])
def test_only_a_miscalibrated_column_settles_later_than_it_declares(miscalibrated, period_s):
    made = microscope(miscalibrated=miscalibrated, frame_period_s=period_s)
    on_time, late = shift_at(made, 2e-3, made.describe().settle_s), shift_at(made, 2e-3, 5)
    assert (abs(on_time - late) > 1e-6) == miscalibrated


def test_each_frame_takes_one_period_whether_or_not_the_caller_waits():
    made = microscope()
    for wait in (0.05, 0, 0.05):
        shift_at(made, 0j, wait)
    assert made.now() == pytest.approx(0.3)


def test_a_long_pause_passes_on_the_virtual_clock_and_a_short_one_does_not(monkeypatch):
    wall = [100.0]
    monkeypatch.setattr(time, "perf_counter", lambda: wall[0])
    made = microscope()
    made.expose()
    wall[0] += 0.9
    assert made.now() == pytest.approx(0.1)
    wall[0] += 59.1
    assert made.now() == pytest.approx(60.1)


def test_paced_frames_come_no_faster_than_real_time():
    made = microscope(paced=True, frame_period_s=0.05)
    start = time.perf_counter()
    for _ in range(4):
        made.expose()
    assert time.perf_counter() - start >= 0.149


def test_spoiled_frames_come_when_the_scenario_says():
    faults = Fault(kind="stale_frame", frame=1), Fault(kind="blanked_beam", frame=2, frames=2)
    made = microscope(*faults, Fault(kind="specimen_lost", frame=5))
    frames = [made.expose() for _ in range(7)]
    assert np.array_equal(frames[0], frames[1])
    assert [round(frame.mean()) for frame in frames[2:4] + frames[5:]] == [0, 0, 30, 30]
    assert 5 < frames[4].mean() < 25


def test_an_unsettled_frame_is_exposed_half_way_and_a_stage_jump_stays():
    made = microscope(Fault(kind="unsettled", frame=1), Fault(kind="stage_jump", frame=3, by_nm=(5, -2)))
    made.set_aberrations(dict.fromkeys(made.truth(), 0) | {"c20": 1000})
    shifts = [shift_at(made, tilt) for tilt in (0, 4e-3, 4e-3, 4e-3, 4e-3)]
    assert shifts == pytest.approx([0, 2, 4, 9 - 2j, 9 - 2j], abs=1e-3)


@pytest.mark.parametrize(("kind", "effect"), [("stuck_knob", 0), ("reversed_knob", -50)])
def test_a_broken_knob_still_reads_back_its_setting(kind, effect):
    made = microscope(Fault(kind=kind, knob="stigmator", frame=1), knobs=EXACT)
    assert change(made, "c22", stigmator=30) == pytest.approx(30)
    made.expose()
    assert change(made, "c22", stigmator=80) == pytest.approx(effect)
    assert made.read().stigmator == 80


def test_someone_else_changes_the_magnification_and_the_focus():
    faults = Fault(kind="magnification_change", frame=1), Fault(kind="optics_change", frame=1, by_nm=(200, 0))
    made = microscope(*faults, knobs=EXACT)
    made.expose()
    mode, defocus = made.describe().mode, made.truth()["c20"]
    made.expose()
    assert (made.describe().mode.magnification, made.describe().mode.pixel_size_nm) == (2 * mode.magnification, 0.1)
    assert (made.read().defocus, made.truth()["c20"] - defocus) == pytest.approx((200, 200))


def test_a_busy_operator_has_the_microscope_for_a_while(monkeypatch):
    wall = [0.0]
    monkeypatch.setattr("sim.microscope.monotonic", lambda: wall[0])
    made = microscope(Fault(kind="busy", frame=1, duration_s=30))
    assert not made.busy()
    made.expose()
    with pytest.raises(Busy):
        made.expose()
    assert made.busy()
    wall[0] = 31
    assert not made.busy()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[camera]\ndose = 3", "camera.dose"),
        ("[[fault]]\nkind = 'fire'", "kind"),
        ("[[fault]]\nkind = 'lost_frame'\nfactor = 3", "takes no factor"),
        ("[[fault]]\nkind = 'stage_jump'", "needs by_nm"),
        ("[[fault]]\nkind = 'optics_change'\nknob = 'beam_tilt'\nby_nm = [1, 0]", "needs by_mrad"),
    ],
)
def test_a_mistake_in_a_scenario_is_named(tmp_path, text, cause):
    (tmp_path / "scenario.toml").write_text(text)
    with pytest.raises(BadInput, match=cause):
        load_scenario(tmp_path / "scenario.toml")
