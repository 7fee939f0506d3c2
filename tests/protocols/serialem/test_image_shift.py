from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from protocols import Busy, Knob, Refused
from protocols.client import Client
from protocols.drivers.serialem import SerialEM
from protocols.drivers.serialem_image_shift import coma_vs_is_line
from protocols.server.guard import GuardedDriver
from protocols.server.timed import CallTimer
from scripts.serialem_standin.column import SHIFT_TO_UM, STIGMATOR_NM, TILT_UNITS
from sim import Camera, Scenario, VirtualMicroscope
from sim.scenario import ImageShift, Knobs
from tests.protocols.bench import serving
from tests.protocols.serialem.rig import ALIGNED, QUICK, quick_stand_in


@pytest.mark.parametrize(("options", "start"), [({}, 0), ({"area": "F"}, 2000)])
async def test_the_shift_is_in_nm_at_the_specimen_moves_no_other_knob_and_goes_back(client, stand_in, bench, start):
    stand_in.low_dose, stand_in.coma_vs_shift = True, [31, 5, 1, -999, 0, 0.4, *[0.1] * 8]
    before = bench.optics
    async with client.control():
        assert (await client.status()).optics.image_shift == pytest.approx(start)
        assert (await client.set(image_shift=3000 - 4000j)).image_shift == pytest.approx(3000 - 4000j)
        assert bench.optics == replace(before, image_shift=pytest.approx(3000 - 4000j))
    assert bench.optics == replace(before, image_shift=pytest.approx(0, abs=1e-6))


@pytest.mark.parametrize(
    ("limit", "cause"), [("shift_limit_um", "SerialEM's limit"), ("script_shift_limit_um", "Script")]
)
async def test_a_shift_that_serialem_refuses_is_named_and_the_run_goes_on(client, stand_in, bench, limit, cause):
    setattr(stand_in, limit, 4)
    async with client.control():
        await client.set(image_shift=3000)
        with pytest.raises(Refused, match=cause):
            await client.set(image_shift=5000j)
        assert (await client.expose(1e-3)).optics.image_shift == pytest.approx(3000)


async def test_after_stop_the_shift_only_goes_back(client, stand_in, bench):
    async with client.control():
        await client.set(image_shift=3000)
        await client.expose(2e-3)
        stand_in.press_stop()
        with pytest.raises(Busy, match="STOP"):
            await client.expose(1e-3)
        with pytest.raises(Busy, match="STOP"):
            await client.set(image_shift=4000)
    assert (bench.optics.image_shift, bench.optics.probe_tilt) == pytest.approx((0, ALIGNED), abs=1e-9)
    assert not stand_in.scripting


def test_the_next_bridge_puts_back_the_shift_of_one_that_was_killed(stand_in, bench):

    with closing(SerialEM(port=stand_in.port, **QUICK)) as killed:
        (guard := GuardedDriver(killed, CallTimer(30))).claim()
        guard.set({"image_shift": 3000j})
    assert bench.optics.image_shift == pytest.approx(3000j)
    with serving(SerialEM(port=stand_in.port, **QUICK)):
        assert bench.optics.image_shift == pytest.approx(0, abs=1e-6)


def off_axis(microscope, stand_in, compensate):
    """The change of astigmatism and of coma in nm, at 5 µm in each of five directions."""
    on_axis, changes = microscope._aberrations_about(microscope._column.settled_tilt()), []
    for angle in np.arange(5) * 2 * np.pi / 5:
        with stand_in.script():
            stand_in.SetImageShift(*np.linalg.solve(SHIFT_TO_UM, [5 * np.cos(angle), 5 * np.sin(angle)]), 0, compensate)
            now = microscope._aberrations_about(microscope._column.settled_tilt())
            stand_in.SetImageShift(0, 0)
        changes.append([abs(now[name] - on_axis[name]) for name in ("c22", "c31")])
    return np.array(changes)


@pytest.mark.parametrize(("column", "mrad_per_unit"), [("thermo", 1.0), ("jeol", 0.25)])
async def test_serialem_cancels_coma_and_astigmatism_at_5_um_with_the_printed_line(column, mrad_per_unit):
    shift = ImageShift(reach_nm=15_000)
    knobs = Knobs(hysteresis=0)  # no matrix can cancel that
    microscope = VirtualMicroscope(Scenario(camera=Camera(shape=(64, 64)), knobs=knobs, image_shift=shift, paced=False))
    # The knobs' own units differ from the true ones, as the bridge's nominal sizes do from the stand-in's.
    tilt = -np.array(shift.beam_tilt_mrad_per_um) * mrad_per_unit / (1e3 * TILT_UNITS[column])
    coil = microscope.response(Knob.STIGMATOR)  # which is slightly off, as every real one is
    by_x, by_y = coil(1), coil(1j)
    effect = np.array([[by_x.real, by_y.real], [by_x.imag, by_y.imag]]) * STIGMATOR_NM / 10_000
    stigmator = -np.linalg.solve(effect, shift.astigmatism_nm_per_um)

    async def line():
        async with Client.connect(address) as client, client.control():
            return coma_vs_is_line(client.description, tilt, stigmator)

    with (
        quick_stand_in(microscope, column) as stand_in,
        serving(SerialEM(port=stand_in.port, mrad_per_tilt_unit=mrad_per_unit, **QUICK)) as address,
    ):
        first = await line()
        numbers = first.line.split()[1:]
        assert first.line.startswith(f"ComaVsISCal 31 5 1 {2 if column == 'jeol' else -999} 50 0.431250 ")
        assert (first.difference_mrad_per_um, len(numbers)) == (None, 14)
        stand_in.coma_vs_shift = [float(number) for number in numbers]
        assert (off_axis(microscope, stand_in, compensate=0).min(axis=0) > [20, 5000]).all()
        assert (off_axis(microscope, stand_in, compensate=1).max(axis=0) < [0.5, 30]).all()
        assert (await line()).difference_mrad_per_um == pytest.approx(0, abs=1e-5)
        tilt[0, 1] += 0.05
        assert (await line()).difference_mrad_per_um == pytest.approx(0.05, abs=1e-5)


async def test_an_astigmatism_matrix_that_begins_with_zero_is_not_taken_for_a_missing_one(client, bench):
    async with client.control():
        line = coma_vs_is_line(client.description, np.eye(2), [[0, 0], [5, 5]]).line
    assert float(line.split()[11]) == 1e-6
    assert coma_vs_is_line(bench.describe(), np.eye(2), np.eye(2)) is None
