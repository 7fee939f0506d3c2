import asyncio
import math
from dataclasses import replace

import numpy as np
import pytest

from protocols import Busy, FrameLost, MicroscopeError, Optics, Refused
from protocols.client import Client
from protocols.server.setpoint import Setpoint
from tests.protocols.bench import serving, until


async def test_queued_commands_run_in_order_and_each_frame_carries_its_optics(client):
    async with client.control():
        first, _, second = client.expose(1e-3), client.set(defocus=-450.0), client.expose(2e-3j, settle_s=3.0)
        first, second = await first, await second
    assert (first.number, first.optics) == (0, Optics(probe_tilt=1e-3, defocus=-500))
    assert (second.number, second.optics) == (1, Optics(probe_tilt=2e-3j, defocus=-450))
    assert (first.time_s, second.time_s) == pytest.approx((0.01 + 0.5, 1.01 + 3 + 0.5))
    assert first.pixels.tolist() == (np.arange(12).reshape(3, 4) + 1001).tolist()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"probe_tilt": 0.008 + 0.008j}, "probe_tilt is 11.3"),
        ({"defocus": -399.0}, "one step by 101 nm"),
        ({"stigmator": 40 + 40j}, "one step"),
        ({"coma": 1}, "no coma knob"),
        ({"defocus": math.nan}, "defocus_nm"),
        ({"defocus": -500 + 1j}, "defocus_nm"),
        ({"stigmator": complex(0, math.inf)}, "stigmator_nm"),
        ({"defocus": -450.0, "probe_tilt": 1}, "probe_tilt"),
    ],
)
async def test_a_bad_setting_is_refused_whole_and_the_next_command_works(client, bench, settings, cause):
    async with client.control():
        with pytest.raises(Refused, match=cause):
            await client.set(**settings)
        assert bench.applied == []
        assert (await client.expose(0.01)).optics == Optics(probe_tilt=0.01, defocus=-500)


async def test_the_total_limit_counts_from_the_claim(client):
    async with client.control():
        await asyncio.gather(client.set(defocus=-400), client.set(defocus=-300))
        with pytest.raises(Refused, match="in total by 300 nm"):
            await client.set(defocus=-200)
    async with client.control():
        assert (await client.set(defocus=-200)).defocus == -200


async def test_a_lagging_readback_does_not_take_back_a_correction(client, bench):
    async with client.control():
        for reading in (-500.0, -470.0, -410.0):
            bench.read = lambda reading=reading: replace(bench.optics, defocus=reading)
            await (client.set(defocus=-400.0) if reading == -500 else client.expose(1e-3))
    assert [optics.defocus for optics in bench.applied] == [-400.0] * 4


@pytest.mark.parametrize("turned_to", [-450.0, -500.0, 900.0])
async def test_the_operators_change_survives_an_exposure_and_the_release(client, bench, turned_to):
    async with client.control():
        await client.set(defocus=-400.0)
        bench.optics = replace(bench.optics, defocus=turned_to)
        assert (await client.expose(1e-3)).optics.defocus == turned_to
        bench.optics = replace(bench.optics, stigmator=7j, blanked=True)
    assert bench.optics == Optics(defocus=turned_to, stigmator=7j, blanked=True)


def test_a_readback_that_is_two_commands_behind_is_not_the_operator():
    setpoint = Setpoint(0)
    setpoint.command(100, now=0)
    setpoint.command(0, now=0.1)
    for now, reading in enumerate((0, 100, 30, 0)):
        setpoint.observe(reading, now)
        assert setpoint.value == 0


def test_a_stuck_knob_that_moves_much_later_was_moved_by_the_operator():
    setpoint = Setpoint(0)
    setpoint.command(100, now=0)
    setpoint.observe(0, now=30)
    assert setpoint.value == 100
    setpoint.observe(50, now=60)
    assert setpoint.value == 50


async def test_a_release_drops_the_queue_and_removes_the_tilt_but_not_the_blanking(client, bench):
    bench.shutter.clear()
    async with client.control():
        await client.set(blanked=True)
        queued = [client.expose(1e-3) for _ in range(5)]
        queued[1].cancel()
        await until(bench.exposing.is_set)
        status = await client.status()
        asyncio.get_running_loop().call_later(0.5, bench.shutter.set)
    assert (status.controlled, status.optics.probe_tilt) == (True, 1e-3)
    assert (bench.exposures, bench.releases, bench.optics) == (1, 1, Optics(defocus=-500, blanked=True))
    assert all(future.done() for future in queued)
    assert not (await client.status()).controlled


async def test_cancelling_the_agent_removes_the_tilt(client, bench):
    async def agent():
        async with client.control():
            await client.expose(1e-3)
            await asyncio.Event().wait()

    task = asyncio.create_task(agent())
    await until(lambda: bench.exposures)
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
    assert bench.optics.probe_tilt == 0


async def test_a_failure_to_remove_the_tilt_is_reported_and_retried_until_it_works(client, bench):
    with pytest.raises(MicroscopeError, match=r"could not be removed.*cable"):
        async with client.control():
            await client.expose(1e-3)
            bench.failures = 6
    await until(lambda: bench.optics.probe_tilt == 0)
    async with client.control():
        assert (await client.expose(0)).number == 1


async def test_a_broken_readback_neither_keeps_the_tilt_on_nor_becomes_a_command(client, bench):
    with pytest.raises(MicroscopeError, match="unusable Optics"):
        async with client.control():
            await client.expose(1e-3)
            bench.read = lambda: Optics(defocus=math.nan)
    del bench.read
    assert bench.optics == Optics(defocus=-500)


def test_a_tilt_that_a_killed_server_left_is_removed_at_the_start(bench):
    bench.optics = Optics(probe_tilt=1e-3, defocus=7)
    with serving(bench):
        assert bench.optics == Optics(defocus=7)


async def test_a_second_agent_and_a_busy_microscope_refuse_control(client, bench, address):
    async with client.control(), Client.connect(address) as second:
        with pytest.raises(Busy, match="another agent"):
            async with second.control():
                pass
        with pytest.raises(Refused, match="need control"):
            await second.expose(0)
        assert (await client.expose(0)).number == 0
    bench.occupied = True
    with pytest.raises(Busy, match="operator"):
        async with client.control():
            pass
    assert (await client.status()).busy


@pytest.mark.parametrize(
    ("outcome", "kind", "cause"),
    [
        (ZeroDivisionError("oops"), MicroscopeError, "ZeroDivisionError: oops"),
        (SystemExit(1), MicroscopeError, "SystemExit"),
        (FrameLost("readout"), FrameLost, "readout"),
        (Busy("STOP"), Busy, "STOP"),
        (None, MicroscopeError, "not a 2-D array"),
        (np.zeros((2, 2, 3)), MicroscopeError, "not a 2-D array"),
        (np.zeros((1, 16385)), MicroscopeError, "exceeds 16384"),
    ],
)
async def test_a_drivers_failure_is_an_error_on_that_command_only(client, bench, outcome, kind, cause):
    def expose():
        del bench.expose
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    bench.expose = expose
    async with client.control():
        failed, next_one = client.expose(0), client.expose(0)
        with pytest.raises(MicroscopeError, match=cause) as caught:
            await failed
        assert (caught.type, (await next_one).pixels.shape) == (kind, (3, 4))
