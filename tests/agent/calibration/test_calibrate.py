import asyncio
import cmath
import json
import re
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from math import exp
from pathlib import Path

import pytest
from msgspec import structs

from agent.calibration.procedure import calibrate
from agent.config import Config, Limits, Pattern, Watch
from agent.control.methods import method_named
from agent.control.run_session import run_session
from agent.control.session import Job
from agent.control.watch import WatchLoop
from agent.estimation.result import add_frames
from agent.events import EventStream, Finished, Notice
from agent.microscope.calibration_file import Calibrations, load_calibrations
from agent.microscope.restore import restore_optics
from agent.recording import open_recording
from agent.results import distances, pair
from protocols import BadInput, Knob, MicroscopeError, NoEstimate, Optics
from protocols.client import Client, run_async
from sim import Camera, Fault, Knobs, Scenario, VirtualMicroscope
from tests.protocols.bench import PATIENCE_S, serving

SEED = 11  # its tilt is mirrored, and its unit 5.6 times too large
SMALL = Scenario(
    SEED,
    "carbon",
    miscalibrated=True,
    paced=False,
    real_pauses=False,
    camera=Camera(shape=(256, 256), dose_per_pixel=100),
)
TINY = {"camera": Camera(shape=(128, 128), pixel_size_nm=0.3, dose_per_pixel=300)}
START = Optics(defocus=130.0, stigmator=12 - 7j, beam_tilt=2e-5 + 1e-5j, blanked=True)
ONLY_TILT = Config(limits=Limits(stigmator_total_nm=0, beam_tilt_total_mrad=0))


class Watched(VirtualMicroscope):
    def __init__(self, **changes):
        super().__init__(structs.replace(SMALL, **changes))
        self.tilts, self.when_exposed = [], lambda: None
        self.enforces_limits = False  # START has a beam tilt, which a corrected column does not declare
        self.apply(START)

    def apply(self, optics):
        self.tilts.append(abs(self.response(Knob.BEAM_TILT)(optics.probe_tilt + optics.beam_tilt - START.beam_tilt)))
        super().apply(optics)

    def expose(self):
        self.when_exposed()
        return super().expose()


def at(microscope, work):
    async def connected(address):
        async with Client.connect(address) as client:
            return await work(client)

    with serving(microscope) as address:
        return run_async(connected(address))


def calibrated(microscope, config=Config()):  # noqa: B008 (frozen)
    return at(microscope, lambda client: calibrate(client, config, EventStream(), asyncio.Event()))


def miss(responses, name, microscope):
    """Relative, in the worse of two directions, with lengths as the focus knob counts them."""
    true, focus = microscope.response(Knob(name.replace("probe", "beam"))), microscope.response(Knob.DEFOCUS).gain
    unit = focus if "tilt" in name else 1 / focus
    return max(abs(unit * true(responses[name].gain.inverse(axis)) - axis) for axis in (1 + 0j, 1j))


@pytest.fixture(scope="module")
def done():
    microscope = Watched()
    return microscope, calibrated(microscope)


def test_the_maps_are_the_simulators_within_their_stated_errors(done):
    microscope, calibration = done
    responses = calibration.behaviour().responses
    assert abs(microscope.response(Knob.BEAM_TILT).mirror) > 5
    for name, bound in {"probe_tilt": 2e-3, "beam_tilt": 0.05, "stigmator": 0.05}.items():
        assert miss(responses, name, microscope) < min(bound, 4 * responses[name].error)
    assert responses["probe_tilt"].error <= 1e-3


def test_backlash_and_settling_are_the_simulators(done):
    microscope, calibration = done
    responses = calibration.behaviour().responses
    assert responses["probe_tilt"].backlash == pytest.approx(microscope.response(Knob.BEAM_TILT).backlash, rel=0.3)
    for knob in (Knob.BEAM_TILT, Knob.STIGMATOR):
        assert responses[knob].approach > microscope.response(knob).backlash
    time_constant_s = microscope._column.coils[Knob.BEAM_TILT]._time_constant_s
    assert 1e-5 < exp(-(calibration.settle_s + 0.025) / time_constant_s) < 1e-3


def test_steps_start_small_and_everything_is_put_back(done):
    microscope, calibration = done
    assert microscope.read() == START
    assert max(microscope.tilts[:16]) < 2.5e-3
    assert max(microscope.tilts) < 1.1e-3 * Config().pattern.max_tilt_mrad
    assert calibration.frames == microscope.exposures <= 55


def test_a_calibrated_run_corrects_replays_and_can_be_restored(done, tmp_path):
    microscope, file = Watched(), Calibrations(tmp_path, (done[1],))
    job = Job(Config(), record=tmp_path / "run", calibrations=file)
    result = at(
        microscope, lambda client: run_session(client, job, method_named(job.method), EventStream(), asyncio.Event())
    )
    truth = microscope.truth()
    assert (result.status, result.warnings) == ("converged", [])
    assert abs(truth["c20"] + 500) < 3
    assert abs(truth["c22"]) < 2
    assert abs(truth["c31"]) < 200
    assert complex(*result.left_changed.stigmator_nm) == pytest.approx(microscope.read().stigmator - START.stigmator)
    recording = open_recording(job.record)
    assert recording.setup.tilt_error == pytest.approx(done[1].probe_tilt.error_percent / 100)
    replayed = add_frames(recording.observations(), recording.config, recording.setup).aberrations["c20"]
    assert replayed.re_nm == pytest.approx(truth["c20"].real, abs=3)
    at(microscope, lambda client: restore_optics(client, recording))
    assert microscope.read() == START


def test_a_file_of_version_1_gives_a_converged_run():
    microscope, file = Watched(), load_calibrations(Path(__file__).with_name("version-1-simulator.toml"))
    job = Job(Config(), calibrations=file)
    result = at(
        microscope, lambda client: run_session(client, job, method_named(job.method), EventStream(), asyncio.Event())
    )
    assert (result.status, result.warnings) == ("converged", [])
    off = distances(microscope.truth(), -500)
    assert all(off[name] < nm for name, nm in Config().tolerance.by_name().items())


def test_a_calibration_that_is_no_longer_true_is_named_by_its_part(done, tmp_path):
    entry, turn = done[1], cmath.exp(0.05j)
    x, y = (pair(turn * complex(*axis)) for axis in (entry.probe_tilt.x, entry.probe_tilt.y))
    stale = structs.replace(entry, probe_tilt=structs.replace(entry.probe_tilt, x=x, y=y))
    job = Job(Config(pattern=Pattern(frames=16)), True, calibrations=Calibrations(tmp_path, (stale,)))
    result = at(
        Watched(), lambda client: run_session(client, job, method_named(job.method), EventStream(), asyncio.Event())
    )
    (said,) = (each for each in result.warnings if "no longer true" in each)
    assert float(re.search(r"turned by (\S+)°", said)[1]) == pytest.approx(-2.9, abs=0.3)


def test_a_run_in_another_mode_is_refused_before_anything_moves(done, tmp_path):
    microscope, job = Watched(**TINY), Job(Config(), True, calibrations=Calibrations(tmp_path, (done[1],)))
    with pytest.raises(BadInput, match=r"no calibration for .* magnification 46667"):
        at(
            microscope,
            lambda client: run_session(client, job, method_named(job.method), EventStream(), asyncio.Event()),
        )
    assert (microscope.exposures, microscope.read()) == (0, START)


async def test_a_watch_carries_its_filter_and_waits_out_a_mode_with_no_calibration(done, tmp_path):
    config = Config(watch=Watch(0))
    job = Job(config, record=tmp_path, keep_frames=False, calibrations=Calibrations(tmp_path, (done[1],)))
    microscope, stop, heard = Watched(), asyncio.Event(), []

    def hear(event):
        heard.append(event)
        if isinstance(event, Finished) and sum(isinstance(each, Finished) for each in heard) == 2:
            microscope._pixel_nm = 0.1
        if isinstance(event, Notice) and "no calibration" in event.message:
            stop.set()

    with serving(microscope) as address:
        await asyncio.wait_for(WatchLoop(address, None, job, EventStream([hear]), stop).run(), 4 * PATIENCE_S)
    assert [each.status for each in heard if isinstance(each, Finished)] == ["converged"] * 2
    assert open_recording(tmp_path / "000002").setup.carried


@pytest.mark.parametrize("time_constant_s", [0.3, 0.6])
def test_a_tilt_that_outlasts_the_first_wait_is_measured_again_with_a_longer_one(time_constant_s):
    microscope = Watched(knobs=Knobs(time_constant_s=time_constant_s))
    calibration = calibrated(microscope, ONLY_TILT)
    behaviour = calibration.behaviour()
    stated = behaviour.responses["probe_tilt"].error + behaviour.instrument["pixel_size"].sigma[0]
    assert miss(behaviour.responses, "probe_tilt", microscope) < 3 * stated < 0.03
    assert exp(-calibration.settle_s / microscope._column.coils[Knob.BEAM_TILT]._time_constant_s) < 3e-3


def test_a_correctors_coma_knob_is_measured():
    microscope = Watched(preset="corrected")
    responses = calibrated(microscope, ONLY_TILT).behaviour().responses
    assert set(responses) == {"probe_tilt", "coma"}
    assert miss(responses, "coma", microscope) < min(0.15, 4 * responses["coma"].error)


def test_a_stage_jump_and_a_lost_specimen_cost_only_frames():
    faults = Fault("stage_jump", 27, by_nm=(1.0, -2.0)), Fault("specimen_lost", 21, 2), Fault("stale_frame", 10)
    microscope = Watched(fault=faults, **TINY)
    responses = calibrated(microscope, ONLY_TILT).behaviour().responses
    assert miss(responses, "probe_tilt", microscope) < 4 * responses["probe_tilt"].error < 0.03


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"fault": (Fault("stuck_knob", knob="defocus"),)}, NoEstimate, "does not move with the tilt and the focus"),
        ({"fault": (Fault("stuck_knob", knob="stigmator"),)}, NoEstimate, "stigmator knob does too little"),
        ({"fault": (Fault("blanked_beam", 40, 999),)}, NoEstimate, "dark frame|blank frame"),
        ({"fault": (Fault("magnification_change", 12),)}, MicroscopeError, "changed the magnification"),
        ({"fault": (Fault("optics_change", 9, by_nm=(-1900.0, 0.0)),)}, MicroscopeError, "defocus is not where"),
    ],
)
def test_a_failure_names_its_cause_and_puts_everything_back(changes, error, message):
    microscope = Watched(**changes, **TINY)
    with pytest.raises(error, match=message):
        calibrated(microscope)
    assert microscope.read() == START
    assert max(microscope.tilts) < 1.1e-3 * Config().pattern.max_tilt_mrad


async def test_cancellation_puts_everything_back():
    microscope, loop = Watched(**TINY), asyncio.get_running_loop()
    with serving(microscope) as address:
        async with Client.connect(address) as client:
            task = asyncio.ensure_future(calibrate(client, Config(), EventStream(), asyncio.Event()))
            microscope.when_exposed = lambda: microscope.exposures == 10 and loop.call_soon_threadsafe(task.cancel)
            with suppress(asyncio.CancelledError):
                await task
    assert (task.cancelled(), microscope.read()) == (True, START)


def command(address, path):
    arguments = [sys.executable, "-m", "agent", "calibrate", "--connect", address, "--out", str(path), "--json"]
    return subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)


def test_with_no_specimen_the_command_exits_3_and_writes_nothing(tmp_path):
    microscope = Watched(specimen="vacuum", **TINY)
    with serving(microscope) as address, command(address, tmp_path / "out.toml") as process:
        document = json.loads(process.communicate()[0])
    assert (process.returncode, list(tmp_path.iterdir()), microscope.read()) == (3, [], START)
    assert "specimen" in document["message"]


@pytest.mark.skipif(sys.platform == "win32", reason="SIGTERM cannot be caught there")
def test_a_signal_puts_everything_back_and_writes_nothing(tmp_path):
    microscope, displaced = Watched(**TINY), []

    def terminate():
        if microscope.exposures == 10:
            displaced.append(microscope.read())
            process.send_signal(signal.SIGTERM)

    microscope.when_exposed = terminate
    with serving(microscope) as address, command(address, tmp_path / "out.toml") as process:
        document = json.loads(process.communicate()[0])
    assert replace(displaced[0], probe_tilt=0j, blanked=True) != START
    assert (process.returncode, list(tmp_path.iterdir()), microscope.read()) == (3, [], START)
    assert "stopped on request" in document["message"]


def test_the_truth_file_counts_a_tilt_that_is_left_on(tmp_path):
    """The SerialEM stand-in keeps the column's one tilt in the probe tilt, so this is how its runs are scored."""
    microscope = VirtualMicroscope(Scenario(camera=Camera(shape=(32, 32))), path := tmp_path / "truth.json")
    before = microscope.truth()
    microscope.apply(Optics(probe_tilt=1e-3))
    microscope.release()
    coma = complex(*json.loads(path.read_text())["c31"])
    assert coma - before["c31"] == pytest.approx(3 * before["c40"] * 1e-3, rel=0.02)
