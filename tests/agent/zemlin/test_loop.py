import asyncio
import threading

import pytest

from agent.config import Config, Limits, Pattern, Tolerance
from agent.control.methods import method_named
from agent.control.run_session import run_session
from agent.control.session import Job
from agent.events import Corrected, Estimated, EventStream, Flagged, Tracked
from agent.offline import replay
from agent.recording import open_recording
from protocols import Optics
from protocols.client import Client, run_async
from protocols.server import Server
from scripts.virtual_run import served
from sim import Camera, Scenario, VirtualMicroscope
from sim.faults import Fault
from tests.agent.zemlin.micrographs import COLUMN, assert_close
from tests.command import tiltloop

WIDE = Config(tolerance=Tolerance(15.0, 6.0, 400.0))
SMALL = Camera(shape=(320, 320))


def microscope(specimen="carbon", column=COLUMN, camera=SMALL, **scenario):
    made = VirtualMicroscope(Scenario(specimen=specimen, paced=False, camera=camera, **scenario))
    made.set_aberrations(column)
    return made


def align(microscope, config=WIDE, events=None, stop_at=None, **job):
    async def run():
        stream, stop = EventStream([] if events is None else [events.append]), asyncio.Event()
        stream.subscribe(lambda event: stop_at and isinstance(event, stop_at) and stop.set())
        async with Client.connect(server.address) as client:
            return await run_session(client, Job(config, method="zemlin", **job), method_named("zemlin"), stream, stop)

    server = Server(microscope, "tcp://127.0.0.1:0")
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        return run_async(run())
    finally:
        server.stop()
        thread.join()


def assert_aligned(microscope):
    truth = microscope.truth()
    assert abs(truth["c20"] + 500) < 15
    assert abs(truth["c22"]) < 6
    assert abs(truth["c31"]) < 400


def test_carbon_is_aligned_despite_a_dark_frame_and_its_recording_replays(tmp_path):
    column, events = microscope(fault=(Fault("blanked_beam", 3),)), []
    result = align(column, events=events, record=tmp_path)
    assert (result.status, result.method) == ("converged", "zemlin")
    assert_aligned(column)
    assert_close(result.initial_aberrations, COLUMN, c20=10, c22=5, c31=500)
    assert [event.frame.index for event in events if isinstance(event, Tracked)] == list(range(column.exposures))
    assert [event.index for event in events if isinstance(event, Flagged)] == [3]
    assert sum(isinstance(event, Estimated) for event in events) == len(result.corrections) + 1
    again = replay(open_recording(tmp_path))
    assert (again.method, again.corrections, again.frames) == ("zemlin", result.corrections, result.frames)
    assert again.aberrations["c20"].re_nm == pytest.approx(result.aberrations["c20"].re_nm, abs=0.01)


def test_tolerances_finer_than_the_rings_are_not_claimed():
    result = align(column := microscope(), Config())
    assert_aligned(column)
    assert result.exit_code == 3
    assert "can confirm defocus within" in result.message
    assert "widen the tolerances" in result.message


def test_a_circle_of_tilts_that_is_in_focus_is_made_up_for_by_another():
    column = {"c20": -250, "c22": 3, "c31": 100, "c40": 2.7e6}
    config = Config(pattern=Pattern(max_tilt_mrad=6))  # which adds 194 nm of defocus
    result = align(microscope(column=column), config, measure_only=True)
    assert len(result.frames) == 13
    assert_close(result.aberrations, column, c20=10, c22=5, c31=500)


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        ({"specimen": "gold"}, "no Thon rings"),
        ({"preset": "corrected", "column": {"c20": 800}}, "do not tell underfocus from overfocus"),
        ({"fault": (Fault("specimen_lost", 3),)}, "only 3 of 13 frames"),
        ({"fault": (Fault("unsettled", 0, frames=100),)}, "not tilted as stated"),
        ({"camera": Camera(shape=(48, 48))}, "at least 64 pixels"),
    ],
)
def test_without_rings_to_trust_nothing_is_moved(scenario, cause):
    result = align(column := microscope(**scenario))
    assert (result.exit_code, result.aberrations, column.read()) == (3, {}, Optics())
    assert cause in result.message


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(Fault("reversed_knob", knob="stigmator"), "made it worse"), (Fault("specimen_lost", 7), "no Thon rings")],
)
def test_a_correction_that_no_tableau_confirms_is_taken_back(fault, cause):
    result = align(column := microscope(fault=(fault,)))
    assert (result.exit_code, result.aberrations, column.read()) == (3, {}, Optics())
    assert [correction.taken_back for correction in result.corrections] == [True]
    assert cause in result.message


@pytest.mark.parametrize(
    ("limits", "cause"), [(Limits(frames=13), "allow more frames"), (Limits(defocus_total_nm=100), "at their limits")]
)
def test_the_limits_hold_and_are_named(limits, cause):
    result = align(column := microscope(), Config(tolerance=WIDE.tolerance, limits=limits))
    assert (result.status, cause in result.message) == ("not_converged", True)
    assert column.exposures <= limits.frames
    assert abs(column.read().defocus) <= limits.defocus_total_nm


def test_a_stop_after_a_correction_gives_no_stale_estimate():
    result = align(column := microscope(), stop_at=Corrected)
    assert (result.status, result.aberrations, column.read().probe_tilt) == ("interrupted", {}, 0)


def test_the_command_measures_without_moving_and_refuses_to_watch():
    with served(column := VirtualMicroscope(Scenario(specimen="carbon", paced=False, camera=SMALL))) as address:
        command = ["run", "--connect", address, "--method", "zemlin", "--publish", "off"]
        (code, result), (refused, why) = (tiltloop(*command, option) for option in ("--measure-only", "--watch"))
    assert (code, result["method"], result["corrections"]) == (0, "zemlin", [])
    assert result["aberrations"]["c20"]["re_nm"] == pytest.approx(column.truth()["c20"].real, abs=10)
    assert (refused, "leave out --watch" in why["message"]) == (2, True)
