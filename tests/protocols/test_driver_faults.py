"""What `tiltloop check` says about the faults of a user's own driver."""

import random
import time
from dataclasses import replace

import numpy as np
import pytest

from protocols import Knob, Optics
from protocols.conformance import Probe, checks, instrument, run_checks
from protocols.conformance.shift import shift_px
from protocols.server import setpoint
from sim import Camera, Scenario, VirtualMicroscope
from tests.protocols.bench import Bench, serving


def verdicts(driver, *chosen):
    with serving(driver) as address, Probe.connect(address) as probe:
        return [f"{result.verdict}: {result.detail}" for result in run_checks(probe, chosen)]


def simulator(**options):
    return VirtualMicroscope(Scenario(camera=Camera(shape=(256, 256)), paced=False, **options))


def test_a_sound_driver_gets_no_warning():
    found = verdicts(simulator(), checks.readback, checks.steps, checks.orientation, checks.speed)
    assert [verdict[:4] for verdict in found] == ["pass"] * 4


def test_a_readbacks_offset_is_measured_and_the_knob_is_left_as_found(bench):
    bench.read = lambda: replace(bench.optics, defocus=bench.optics.defocus + 0.3)
    readback, steps = verdicts(bench, checks.readback, checks.steps)
    assert (readback.startswith("warn: defocus reads with an offset of 0.3 nm"), steps[:4]) == (True, "pass")
    assert bench.optics == Optics(defocus=pytest.approx(-500))


def test_an_offset_fails_behind_a_server_that_lets_it_through(bench, monkeypatch):
    monkeypatch.setattr(setpoint, "LARGEST_ERROR", 0)
    monkeypatch.setattr(setpoint, "RESOLUTION", 0)
    bench.read = lambda: replace(bench.optics, defocus=bench.optics.defocus + 0.05)
    assert "its readback has an offset" in verdicts(bench, checks.readback)[0]


def test_a_noisy_readback_is_not_taken_for_steps(bench):
    draw = random.Random(0)
    bench.read = lambda: replace(bench.optics, defocus=bench.optics.defocus + draw.gauss(0, 0.1))
    readback, steps = verdicts(bench, checks.readback, checks.steps)
    assert (readback.startswith("warn: defocus reads with noise"), steps[:4]) == (True, "pass")


@pytest.mark.parametrize(
    ("step", "declared", "verdict"),
    [
        (0.2, 0, "warn: defocus moves in steps of 0.2 nm"),
        (5, 0, "fail: defocus moves in steps of 5 nm"),
        (5, 5, "pass"),
    ],
)
def test_a_knobs_steps_are_measured_and_must_be_declared(bench, step, declared, verdict):
    description = bench.describe()
    focus = replace(description.knobs[Knob.DEFOCUS], smallest=declared)
    bench.describe = lambda: replace(description, knobs={Knob.DEFOCUS: focus})
    bench.apply = lambda optics: Bench.apply(bench, replace(optics, defocus=step * round(optics.defocus / step)))
    steps, readback, knobs = verdicts(bench, checks.steps, checks.readback, checks.knobs)
    assert (steps.startswith(verdict), readback[:4], knobs[:4] == "pass") == (True, "pass", step != 5 or declared == 5)
    assert bench.optics.defocus == pytest.approx(-500)


@pytest.mark.parametrize(
    ("change", "calibrated", "verdict"),
    [
        (np.flipud, True, "fail: the frames are flipped"),
        (np.transpose, True, "fail: the frames are flipped"),
        (np.flip, True, "fail: the frames are turned"),
        (np.fliplr, False, "warn: the frames are flipped"),
        (np.rot90, False, "pass: the frames are turned"),
        (np.random.default_rng(0).permuted, True, "skip: no clear image shift"),
    ],
)
def test_a_flipped_or_turned_frame_is_named(change, calibrated, verdict):
    driver = simulator()
    description, expose, start = replace(driver.describe(), calibrated=calibrated), driver.expose, driver.read()
    driver.describe, driver.expose = lambda: description, lambda: change(expose())
    assert verdicts(driver, checks.orientation)[0].startswith(verdict)
    assert driver.read() == start


@pytest.mark.parametrize(("lag", "verdict"), [(0, "pass"), (1, "1 frame(s) late"), (2, "2 frame(s) late")])
def test_without_a_blanker_the_image_shift_tells_whether_frames_are_fresh(lag, verdict):
    driver = simulator()
    apply, expose, queue = driver.apply, driver.expose, [driver.expose() for _ in range(lag)]
    driver.apply = lambda optics: apply(replace(optics, blanked=False))
    driver.expose = lambda: queue.append(expose()) or queue.pop(0)
    assert verdict in verdicts(driver, checks.fresh_frames)[0]


def test_slow_calls_are_named(bench, monkeypatch):
    monkeypatch.setattr(instrument, "SLOW_TILT_S", 0.04)
    bench.apply = lambda optics: time.sleep(0.05) or Bench.apply(bench, optics)
    assert verdicts(bench, checks.speed)[0].startswith("warn: slow calls")


def test_a_shift_is_found_in_irregular_detail_and_in_nothing_else():
    rng = np.random.default_rng(1)
    detail, lattice = rng.normal(size=(96, 128)), np.tile(rng.normal(size=(16, 16)), (6, 8))
    assert shift_px(detail, np.roll(detail, (3, -7), (0, 1))) == pytest.approx(-7 + 3j, abs=0.2)
    assert shift_px(lattice, np.roll(lattice, 11, 1)) is None
    assert shift_px(np.zeros((64, 64)), np.full((64, 64), np.nan)) is None
