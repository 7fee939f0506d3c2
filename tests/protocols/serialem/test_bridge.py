import asyncio
import json
import os
import signal
import socket
import sys
import time
from contextlib import asynccontextmanager
from dataclasses import replace

import numpy as np
import pytest

from agent.config import Config
from agent.config import Watch as WatchSettings
from agent.control import watch
from agent.control.session import Job
from agent.events import EventStream
from agent.microscope.controls import Controls
from protocols import BadInput, Busy, Knob, MicroscopeError, Optics, Unreachable, wire
from protocols.conformance import Probe, checks, run_checks
from protocols.drivers import serialem_tilt
from protocols.drivers.serialem import SerialEM
from protocols.identity import instrument_mismatch
from scripts.serialem_standin.camera import CameraSet
from sim import Camera, Scenario, VirtualMicroscope
from tests.command import said
from tests.protocols.bench import bridge, serving, until
from tests.protocols.serialem.rig import ALIGNED, QUICK


async def test_nominal_units_become_serialems_and_only_what_changed_is_sent(client, bench, stand_in):
    assert (client.description.calibrated, stand_in.scripting) == (False, False)
    async with client.control():
        await client.set(defocus=-700.0, stigmator=100j, beam_tilt=ALIGNED + 1e-3)
        stand_in.log.clear()
        frame = await client.expose(2e-3j)
        assert stand_in.scripting
        assert bench.optics.probe_tilt == pytest.approx(ALIGNED + 1e-3 + 2e-3j)
    assert (bench.optics.defocus, bench.optics.stigmator) == pytest.approx((-700, 0.01j * 8000))
    assert bench.optics.probe_tilt == pytest.approx(ALIGNED + 1e-3)
    assert (frame.optics.probe_tilt, frame.pixels[1, :4].tolist()) == (pytest.approx(2e-3j), [1005, 1006, 1007, 1008])
    assert not {"SetDefocus", "SetObjectiveStigmator"} & set(stand_in.log)
    assert not stand_in.scripting


@pytest.mark.parametrize("column", ["jeol"])
def test_the_checks_pass_and_a_rounding_deflector_does_not_wander(address, bench):
    with Probe.connect(address) as probe:
        results = list(run_checks(probe, [c for c in checks.CHECKS if c not in (checks.lease, checks.heartbeats)]))
    assert [result for result in results if result.verdict == "fail"] == []
    assert abs(bench.optics.probe_tilt - ALIGNED) < 0.6e-3 * 100 / 32768


@pytest.mark.parametrize("during", ["Record", "ReportDefocus", None])
async def test_stop_removes_the_tilt_refuses_the_queue_and_leaves_serialem_alone(client, bench, stand_in, during):
    async with client.control():
        await client.expose(2e-3)
        stand_in.stop_in, scripts = during, stand_in.scripts
        if during is None:
            stand_in.press_stop()
        queued = (client.expose(1e-3), client.expose(0), client.set(defocus=0))
        outcomes = await asyncio.gather(*queued, return_exceptions=True)
        assert [(type(outcome), "STOP" in str(outcome)) for outcome in outcomes] == [(Busy, True)] * 3
        assert (bench.optics.probe_tilt, stand_in.scripting) == (pytest.approx(ALIGNED), False)
    assert stand_in.scripts == scripts + 1  # which confirmed that the tilt is back
    assert (bench.exposures, bench.optics.defocus, (await client.status()).busy) == (1, -500, True)


async def test_refusals_name_their_cause_and_the_next_run_works(client, bench, stand_in, monkeypatch):
    async def run():
        async with client.control():
            return await client.expose(1e-3)

    monkeypatch.setattr(serialem_tilt, "TILT_WAIT_S", 0.1)
    for owner, name, value, kind, cause in [
        (stand_in, "low_magnification", True, MicroscopeError, "low magnification"),
        (stand_in, "fail_in", "Record", MicroscopeError, "Record failed"),
        (bench, "apply", lambda optics: None, MicroscopeError, "does not follow"),
    ]:
        with monkeypatch.context() as patch, pytest.raises(kind, match=cause):
            patch.setattr(owner, name, value)
            await run()
        assert (bench.optics.probe_tilt, stand_in.scripting) == (pytest.approx(ALIGNED), False)
    assert (await run()).optics.probe_tilt == pytest.approx(1e-3)


async def test_the_lease_holds_through_a_long_exposure_and_a_realignment_is_kept(client, bench, stand_in, monkeypatch):
    monkeypatch.setattr(wire, "LEASE_S", 1.0)
    stand_in.startup_s = 1.3
    async with client.control():
        exposure = client.expose(2e-3)
        await until(lambda: "Record" in stand_in.log)
        assert (await client.status()).controlled
        await exposure
        bench.optics = replace(bench.optics, probe_tilt=bench.optics.probe_tilt + 1e-3j)
    assert bench.optics.probe_tilt == pytest.approx(ALIGNED + 1e-3j)


def test_an_exposure_waits_for_the_slowest_lens_that_moved(stand_in, monkeypatch):
    slept, driver = [], SerialEM(port=stand_in.port)
    monkeypatch.setattr(driver, "now", lambda: 0.0)
    try:
        driver.apply(replace(driver.read(), stigmator=5, defocus=0))
    finally:
        driver.close()
    with monkeypatch.context() as patch:
        patch.setattr(time, "sleep", slept.append)
        driver.wait(0.75)
    assert slept == [1.7]


@pytest.mark.skipif(
    sys.platform == "win32", reason="Windows and Wine have no SIGKILL and no process groups to send it to"
)
@pytest.mark.parametrize(("whole_group", "correction"), [(False, 0), (True, 0), (True, 1e-3j)])
async def test_a_killed_bridge_leaves_no_probe_tilt_and_keeps_a_correction(stand_in, bench, whole_group, correction):
    started = bridge("serialem", "--option", f"port={stand_in.port}", start_new_session=True)
    with started as (process, address), Probe.connect(address) as probe:
        probe.claim()
        probe.set(probe_tilt=2e-3).ok()
        probe.set(beam_tilt=ALIGNED + correction).ok()
        probe.set(probe_tilt=9e-3).ok()
        assert bench.optics.probe_tilt == pytest.approx(ALIGNED + correction + 9e-3)
        (os.killpg if whole_group else os.kill)(process.pid, signal.SIGKILL)
        await until(lambda: not stand_in.scripting)
    assert bench.optics == Optics(probe_tilt=pytest.approx(ALIGNED + correction), defocus=-500)


async def test_a_change_of_probe_mode_leaves_both_modes_tilts_as_they_stood(client, bench, stand_in):
    async with client.control():
        await client.expose(2e-3)
        stand_in.switch_probe_mode()
        assert (await client.expose(1e-3)).mode.name == "TEM nanoprobe"
    assert bench.optics.probe_tilt == 0
    stand_in.switch_probe_mode()
    assert bench.optics.probe_tilt == pytest.approx(ALIGNED)


@pytest.mark.parametrize(
    ("column", "options", "step"), [("jeol", {}, 5.8), ("jeol", {"focus_step_nm": 11.6}, 11.6), ("thermo", {}, 0)]
)
async def test_a_frame_carries_the_focus_that_a_jeol_column_really_took(client, bench, step):
    async with client.control():
        controls = Controls(client, (await client.status()).optics)
        await controls.go_to({Knob.DEFOCUS: -303.0})
        controls.request(1e-3)
        assert (await controls.receive()).optics.defocus == pytest.approx(-301.6 if step else -303)
    assert client.description.knobs[Knob.DEFOCUS].smallest == pytest.approx(step)


@pytest.mark.parametrize("settings", [{"continuous": True}, {"save_frames": 1}, {"align_frames": 1}, {"processing": 0}])
async def test_record_takes_one_normalised_image_and_no_movie_whatever_it_is_set_to(client, bench, stand_in, settings):
    stand_in.sets["R"] = CameraSet(**settings)
    for _ in range(2):
        async with client.control(), asyncio.timeout(10):
            await client.expose(1e-3)
    assert (bench.exposures, stand_in.movies, stand_in.raw_images, stand_in.streaming_since) == (2, 0, 0, None)


def status(address, *flags):
    return said("status", "--connect", address, *flags)[1]


def test_status_leaves_live_view_running_and_says_what_it_cannot_know(address, stand_in):
    stand_in.live_view, scripts = True, stand_in.scripts
    assert json.loads(status(address, "--json"))["busy"] is None
    assert "--refresh" in status(address)
    assert (stand_in.live_view, stand_in.scripts) == (True, scripts)


def test_a_refreshed_status_waits_for_a_busy_serialem_to_refuse(address, stand_in, bench):
    bench.optics = replace(bench.optics, defocus=-800.0)
    document = json.loads(status(address, "--json", "--refresh"))
    assert (document["busy"], document["defocus_nm"]) == (False, -800)
    stand_in.occupied, stand_in.refuse_s = True, 1.0
    assert json.loads(status(address, "--json", "--refresh"))["busy"] is True


@asynccontextmanager
async def watching(address, **settings):
    notices, stop, events = [], asyncio.Event(), EventStream()
    events.emit = lambda event: notices.append(getattr(event, "message", ""))
    job = Job(Config(watch=WatchSettings(**settings)), measure_only=True)
    task = asyncio.create_task(watch.WatchLoop(address, None, job, events, stop).run())
    try:
        yield notices
    finally:
        stop.set()
        await task


async def test_a_waiting_watch_starts_no_script_and_one_look_tells_it_to_leave_live_view_alone(
    address, stand_in, bench, monkeypatch
):
    monkeypatch.setattr(watch, "LOOK_S", 0.02)
    stand_in.live_view, scripts = True, stand_in.scripts
    async with watching(address, idle_s=1000) as notices:
        await until(lambda: notices)
        await asyncio.sleep(0.2)
    assert (stand_in.live_view, stand_in.scripts) == (True, scripts)
    async with watching(address, idle_s=0.1) as notices:
        await until(lambda: any("using the camera" in notice for notice in notices))
        stand_in.live_view = True
        await asyncio.sleep(0.4)
    assert (stand_in.live_view, bench.exposures, bench.optics.blanked) == (True, 0, False)


@pytest.mark.parametrize("options", [{}, {"continuous": True}])
async def test_the_bridges_own_frames_are_not_taken_for_the_operators(client, stand_in):
    async with client.control():
        await client.expose(1e-3)
        await client.set(blanked=True)
    now = await client.fresh_status()
    assert (now.busy, now.optics.blanked) == (False, True)


async def test_a_watch_does_not_keep_trying_while_the_operator_works_in_another_mode(address, stand_in, monkeypatch):
    monkeypatch.setattr(watch, "RETRY_S", 0.02)
    stand_in.low_magnification, scripts = True, stand_in.scripts
    async with watching(address) as notices:
        await until(lambda: any("low magnification" in notice for notice in notices))
        await asyncio.sleep(0.4)
    assert stand_in.scripts == scripts + 1


def test_an_older_agent_gets_the_name_that_its_calibrations_carry(address):
    with Probe.connect(address) as probe:
        assert probe.ask("describe").ok()["name"] == "SerialEM"
        assert probe.ask("claim", lease="older").ok()["name"] == "SerialEM"


def test_check_confirms_fresh_frames_although_record_unblanks_the_beam(stand_in):
    stand_in.microscope = VirtualMicroscope(Scenario(camera=Camera(shape=(256, 256)), paced=False))
    with serving(SerialEM(port=stand_in.port, **QUICK)) as address, Probe.connect(address) as probe:
        assert [result.verdict for result in run_checks(probe, [checks.fresh_frames])] == ["pass"]


async def test_record_unblanks_the_beam_and_the_bridge_knows(client, bench, stand_in):
    async with client.control():
        await client.set(blanked=True)
        assert not (await client.expose(0)).optics.blanked
        assert (await client.set(blanked=True)).blanked
    assert bench.optics.blanked
    stand_in.live_view, bench.optics = True, replace(bench.optics, blanked=False)
    async with client.control():
        assert not (await client.status()).optics.blanked


async def test_a_frame_is_stamped_at_its_exposure_and_not_during_the_cameras_start(client, stand_in):
    stand_in.startup_s, stand_in.exposure_s = 1.0, 0.2
    async with client.control():
        asked = time.perf_counter()
        frame = await client.expose(0)
        assert asked + 1.09 < frame.time_s < time.perf_counter() - 0.09


@pytest.mark.parametrize("missing", ["ImageProperties", "ReportCameraName", "ReportProperty"])
@pytest.mark.parametrize("column", ["jeol"])
async def test_a_serialem_that_lacks_a_report_still_takes_frames(client, stand_in, missing):
    stand_in.fail_in = missing
    async with client.control():
        first, second = await client.expose(0), await client.expose(1e-3)
    assert first.time_s < second.time_s


@pytest.mark.parametrize("options", [{"continuous": True}])
async def test_continuous_frames_start_the_camera_once_and_each_is_exposed_at_its_tilt(client, bench, stand_in):
    stand_in.exposure_s, stand_in.readout_s = 0.05, 0.045
    bench.expose = lambda: np.full((64, 64), 1e3 * (bench.optics.probe_tilt - ALIGNED).real, np.float32)
    async with client.control():
        frames = [await client.expose(1e-3 * mrad) for mrad in (1, 2, 3, 4, 5)]
        assert [frame.pixels[0, 0] for frame in frames] == pytest.approx([1, 2, 3, 4, 5])
    assert (stand_in.log.count("Record"), stand_in.streaming_since) == (1, None)


async def test_a_calibration_holds_for_one_pc_camera_and_binning_and_a_released_one_still_does(client, stand_in):
    first = client.description
    assert socket.gethostname() in first.name
    assert instrument_mismatch("SerialEM", replace(first.mode, camera="", binning=0), first) is None
    stand_in.camera = "K3"
    async with client.control():
        assert "camera from stand-in camera to K3" in instrument_mismatch(first.name, first.mode, client.description)


def test_no_serialem_names_the_remedy(stand_in):
    with socket.socket() as reserved, pytest.raises(Unreachable, match="EnableExternalPython"):
        reserved.bind(("127.0.0.1", 0))
        with serving(SerialEM(port=reserved.getsockname()[1])):
            pass
    with pytest.raises(BadInput, match="numeric address"):
        SerialEM(host="scope-pc")
