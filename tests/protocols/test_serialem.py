import asyncio
import os
import socket
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from protocols import BadInput, Busy, MicroscopeError, Optics, Refused, Unreachable, wire
from protocols.conformance import Probe, checks, run_checks
from protocols.drivers import serialem
from protocols.drivers.serialem import SerialEM
from scripts.serialem_standin import StandIn
from tests.protocols.bench import bridge, running, serving, until

QUICK = {"settle_s": 0, "focus_wait_s": 0, "stigmator_wait_s": 0}
ALIGNED = 1.2e-3 - 0.6e-3j  # the operator's own beam tilt


@pytest.fixture
def column():
    return "thermo"


@pytest.fixture
def stand_in(bench, column, monkeypatch):
    monkeypatch.syspath_prepend(os.environ.get("SERIALEM_CLIENT", Path(__file__).with_name("serialem_client")))
    bench.optics = replace(bench.optics, probe_tilt=ALIGNED)  # the stand-in keeps the whole tilt in this field
    # The real client garbles an image that is smaller than its 1 KiB receive buffer.
    monkeypatch.setattr(bench, "expose", lambda small=bench.expose: np.tile(small(), (10, 10)))
    with running(StandIn(bench, column)) as stand_in:
        yield stand_in


@pytest.fixture
def driver(stand_in):
    return SerialEM(port=stand_in.port, **QUICK)


@pytest.fixture
def address(driver):
    with serving(driver) as address:
        yield address


async def test_nominal_units_become_serialems_and_only_what_changed_is_sent(client, bench, stand_in):
    assert (client.description.calibrated, stand_in.scripting) == (False, False)
    async with client.control():
        await client.set(defocus=-700.0, stigmator=100j, beam_tilt=ALIGNED + 1e-3)
        frame = await client.expose(2e-3j)
        assert stand_in.scripting
        assert bench.optics.probe_tilt == pytest.approx(ALIGNED + 1e-3 + 2e-3j)
    assert (bench.optics.defocus, bench.optics.stigmator) == pytest.approx((-700, 0.01j * 8000))
    assert bench.optics.probe_tilt == pytest.approx(ALIGNED + 1e-3)
    assert (frame.optics.probe_tilt, frame.pixels[1, :4].tolist()) == (pytest.approx(2e-3j), [1005, 1006, 1007, 1008])
    assert (stand_in.log.count("SetDefocus"), stand_in.log.count("SetObjectiveStigmator")) == (1, 1)
    assert not stand_in.scripting


@pytest.mark.parametrize("column", ["jeol"])
def test_the_checks_pass_and_a_rounding_deflector_does_not_wander(address, bench):
    with Probe.connect(address) as probe:
        results = list(run_checks(probe, [c for c in checks.CHECKS if c not in (checks.lease, checks.heartbeats)]))
    assert [result for result in results if result.verdict != "pass"] == []
    assert abs(bench.optics.probe_tilt - ALIGNED) < 0.6e-3 * 100 / 32768


@pytest.mark.parametrize("during", ["Record", "ReportDefocus", None])
async def test_stop_removes_the_tilt_refuses_the_queue_and_leaves_serialem_alone(client, bench, stand_in, during):
    async with client.control():
        await client.expose(2e-3)
        stand_in.stop_in = during
        if during is None:
            stand_in.press_stop()
        queued = (client.expose(1e-3), client.expose(0), client.set(defocus=0))
        outcomes = await asyncio.gather(*queued, return_exceptions=True)
        assert [(type(outcome), "STOP" in str(outcome)) for outcome in outcomes] == [(Busy, True)] * 3
        assert (bench.optics.probe_tilt, stand_in.scripting) == (pytest.approx(ALIGNED), False)
    assert (bench.exposures, bench.optics.defocus, (await client.status()).busy) == (1, -500, True)


async def test_refusals_name_their_cause_and_the_next_run_works(client, bench, stand_in, monkeypatch):
    async def run():
        async with client.control():
            return await client.expose(1e-3)

    monkeypatch.setattr(serialem, "TILT_WAIT_S", 0.1)
    for owner, name, value, kind, cause in [
        (stand_in, "occupied", True, Busy, "operator"),
        (stand_in, "low_dose", (1, 0), Refused, "Low Dose"),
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
    stand_in.record_s = 1.3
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


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
async def test_the_tilt_is_removed_even_if_the_bridge_is_killed(stand_in, bench):
    with bridge("serialem", "--option", f"port={stand_in.port}") as (process, address), Probe.connect(address) as probe:
        probe.claim()
        probe.set(probe_tilt=2e-3).ok()
        assert bench.optics.probe_tilt == pytest.approx(ALIGNED + 2e-3)
        process.kill()
        await until(lambda: not stand_in.scripting)
    assert bench.optics == Optics(probe_tilt=pytest.approx(ALIGNED), defocus=-500)


def test_no_serialem_names_the_remedy(stand_in):
    with socket.socket() as reserved, pytest.raises(Unreachable, match="EnableExternalPython"):
        reserved.bind(("127.0.0.1", 0))
        with serving(SerialEM(port=reserved.getsockname()[1])):
            pass
    with pytest.raises(BadInput, match="numeric address"):
        SerialEM(host="scope-pc")
