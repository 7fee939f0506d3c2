"""The bridge beside SerialEM's operator, scripts, Navigator and other clients."""

import asyncio
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

import agent
from agent.config import CameraGain, Config, Pattern
from protocols import Busy, FrameLost, MicroscopeError, Refused
from protocols.drivers.serialem import SerialEM
from protocols.drivers.serialem_process import ClientProcess
from scripts.serialem_standin.camera import CameraSet
from scripts.serialem_standin.column import Area
from tests.protocols.bench import serving, until
from tests.protocols.serialem.rig import ALIGNED, QUICK

WAITING_SCRIPT = """
import os, time, serialem
for step in range(3):
    serialem.SetFloatVariable("step", step)
    while not os.path.exists(os.path.join(SEMargStrings[0], str(step))):
        time.sleep(0.01)
    print(serialem.ReportHighVoltage())
"""


async def expose(client):
    async with client.control():
        return await client.expose(1e-3)


async def test_after_one_refusal_a_python_script_is_left_alone_for_minutes(client, driver, stand_in, tmp_path):
    with stand_in.script():
        script = asyncio.create_task(asyncio.to_thread(stand_in.call_python, WAITING_SCRIPT, str(tmp_path)))
        for step in range(3):
            await until(lambda step=step: stand_in.variables.get("STEP") == step and not stand_in._in_command)
            with pytest.raises(Busy):
                await expose(client)
            assert (await client.fresh_status()).busy
            (tmp_path / str(step)).touch()
        assert (await script).split() == ["None", "300.0", "300.0"]  # nothing can spare it the first request
    started = driver.now
    driver.now = lambda: started() + 240
    assert (stand_in.refusals, (await client.fresh_status()).busy) == (1, True)
    driver.now = lambda: started() + 301
    assert (await expose(client)).optics.probe_tilt == pytest.approx(1e-3)


@pytest.mark.parametrize(("before", "after"), [("paused", "paused"), ("script stopped", "ended")])
async def test_a_halted_acquisition_is_neither_exposed_nor_started_again(client, stand_in, bench, before, after):
    stand_in.navigator, stand_in.resumable = before, before == "script stopped"
    with pytest.raises(Busy, match=r"Navigator.*leaves it alone for 300 s"):
        await expose(client)
    await until(lambda: not stand_in.scripting)
    assert (stand_in.navigator, bench.exposures, (await client.fresh_status()).busy) == (after, 0, True)


async def test_a_serialem_that_cannot_report_on_its_navigator_is_used(client, stand_in):
    stand_in.lacks = {"ReportIfNavAcquiring", "ReportFocus", "ReportReadMode", "ISToSpecimenMatrix"}
    assert (await expose(client)).optics.probe_tilt == pytest.approx(1e-3)
    assert (client.description.image_shift_limit, stand_in.message_boxes) == (None, 0)


@pytest.mark.parametrize("options", [{"stop_pause_s": 0}])
def test_after_stop_the_bridge_does_not_join_another_programs_script(driver, stand_in):
    with closing(driver), closing(ClientProcess("127.0.0.1", stand_in.port)) as other:
        driver.claim()
        stand_in.press_stop()
        with pytest.raises(Busy, match="STOP"):
            driver.read()
        driver.release()
        other.call("ReportDefocus")
        stand_in.log.clear()
        with pytest.raises(Busy, match="busy with a task"):
            driver.read()
        assert (stand_in.log, stand_in.scripting) == ([], True)
        assert other.call("ReportDefocus") == -0.5


def in_low_dose(stand_in, area):
    stand_in.low_dose = True
    stand_in.GoToLowDoseArea(area)


async def test_from_view_the_bridge_goes_to_record_and_back_and_a_correction_stays(client, stand_in, bench):
    in_low_dose(stand_in, "V")
    mode = (await client.fresh_status()).mode
    assert (mode.magnification, mode.pixel_size_nm, mode.name) == (3500, 4, "TEM microprobe, Low Dose View")
    async with client.control():
        frame = await client.expose(1e-3)
        await client.set(defocus=-700.0)
    assert (frame.mode.magnification, frame.mode.pixel_size_nm, frame.optics.defocus) == (70_000, 0.2, -500)
    assert (stand_in.area, bench.optics.defocus, bench.optics.probe_tilt) == ("V", -50_700, pytest.approx(ALIGNED))


@pytest.mark.parametrize("options", [{"area": "F"}])
@pytest.mark.parametrize("record_um", [0, -1])
async def test_the_focus_area_has_its_own_camera_set_and_shows_its_shift_from_record(
    client, stand_in, bench, record_um
):
    stand_in.sets["F"], stand_in.axis_degrees = CameraSet(binning=8), 90
    stand_in.areas |= {"F": Area(zoom=2, axis_um=record_um + 3), "R": Area(axis_um=record_um)}
    bench.optics = replace(bench.optics, image_shift=1000j * record_um)  # as after Balance Shifts
    in_low_dose(stand_in, "R")
    frame = await expose(client)
    assert (frame.mode.binning, frame.mode.pixel_size_nm) == (8, 0.1)
    assert frame.optics.image_shift == pytest.approx(3000j)
    assert ("Focus" in stand_in.log, "Record" in stand_in.log, stand_in.area) == (True, False, "R")


@pytest.mark.parametrize("options", [{"area": "T"}])
async def test_an_area_in_another_probe_mode_than_record_is_refused(client, stand_in):
    stand_in.areas["T"] = Area(probe_mode=0)
    in_low_dose(stand_in, "R")
    with pytest.raises(Refused, match="Trial and Record areas differ in probe mode"):
        await expose(client)
    assert (stand_in.area, stand_in.scripting) == ("R", False)


@pytest.mark.parametrize(("halved", "stated", "electrons"), [(False, 1, 1), (True, 1, 1), (False, 16, 2)])
def test_a_k3s_dose_is_counted_in_electrons_unless_the_config_states_a_gain(
    address, stand_in, bench, halved, stated, electrons
):
    stand_in.count_scaling, stand_in.divide_by_2 = 32, halved
    bench.expose = lambda: np.random.default_rng(0).poisson(8, (128, 128)).astype("uint16")
    config = Config(camera=CameraGain(stated), pattern=Pattern(frames=8))
    result = agent.align(address, config, measure_only=True)
    per_frame = result.dose_e_a2 / stand_in.log.count("Record")
    assert per_frame == pytest.approx(electrons * 8 / 2**2, rel=0.35)  # on pixels of 2 Å; some are counted unseen


async def test_reset_defocus_moves_no_setting_on_the_wire(client, stand_in, bench):
    async with client.control():
        await client.set(defocus=-700.0)
    stand_in.ResetDefocus()
    async with client.control():
        assert (await client.status()).optics.defocus == pytest.approx(-700)
        await client.set(defocus=-500.0)
    assert bench.optics.defocus == pytest.approx(-500)


async def test_an_image_that_is_older_than_its_request_is_a_lost_frame(client, stand_in):
    async with client.control():
        await client.expose(0)
        stand_in.takes_no_image = True
        with pytest.raises(FrameLost, match="no new image"):
            await client.expose(1e-3)


def test_the_image_shift_limit_of_script_controls_is_named_and_serialem_is_left_free(stand_in, bench):
    stand_in.script_shift_limit_um, bench.optics = 1, replace(bench.optics, image_shift=2000)
    with pytest.raises(MicroscopeError, match="Script Controls"), serving(SerialEM(port=stand_in.port, **QUICK)):
        pass
    assert stand_in.log[-1] == "Exit"
