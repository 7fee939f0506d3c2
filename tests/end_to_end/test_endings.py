"""However a run ends within the agent's process, the beam is untilted and the record says what was left changed."""

import asyncio
import time

import pytest

from agent.control.methods import method_named
from agent.control.run_session import run_session
from agent.control.session import Job
from agent.events import Corrected, EventStream
from agent.recording import open_recording
from agent.results import KnobChange
from protocols.client import Client
from sim import Fault
from tests.end_to_end.rig import WIDE, stubbed

pytestmark = stubbed
COMBINED = method_named("combined")


async def run_until_corrected(rig, folder, then, method=COMBINED):
    """`then(task, stop)` is called when a correction goes out. Exposures are slow from there on, so it has to wait."""
    stop = asyncio.Event()

    def watch(event):
        if isinstance(event, Corrected):
            then(task, stop)

    rig.before_exposure = lambda: time.sleep(0.05)
    async with Client.connect(rig.address) as client:
        task = asyncio.ensure_future(run_session(client, Job(WIDE, record=folder), method, EventStream([watch]), stop))
        try:
            return await task
        finally:
            rig.before_exposure = lambda: None


def assert_accounted_for(rig, folder):
    result = open_recording(folder).result
    rig.assert_untilted()
    assert result.status == "interrupted"
    assert result.left_changed == rig.moved() != KnobChange()
    rig.assert_free_and_usable()
    return result


def test_a_stop_lets_the_correction_that_it_reports_arrive(rig, tmp_path):
    result = asyncio.run(run_until_corrected(rig, tmp_path, lambda _, stop: stop.set()))
    assert (result.exit_code, result.aberrations) == (3, {}), "no frame has seen the knobs as they are now"
    assert assert_accounted_for(rig, tmp_path) == result


def test_a_stop_does_not_cut_a_take_back_short(serve, tmp_path):
    rig = serve(Fault("reversed_knob"))

    def stopped_on_taking_back(session):
        take_back = session.moves.take_back
        session.moves.take_back = lambda count: (stops[0].set(), take_back(count))[1]
        return COMBINED(session)

    stops = []
    result = asyncio.run(run_until_corrected(rig, tmp_path, lambda _, stop: stops.append(stop), stopped_on_taking_back))
    assert result.status == "interrupted"
    assert all(each.taken_back for each in result.corrections)
    assert rig.moved() == result.left_changed == KnobChange()


def test_cancellation_passes_on(rig, tmp_path):
    with pytest.raises(asyncio.CancelledError):
        asyncio.run(run_until_corrected(rig, tmp_path, lambda task, _: task.cancel()))
    assert assert_accounted_for(rig, tmp_path).message == "cancelled"


async def test_a_stop_before_the_first_frame_moves_nothing(rig):
    stop = asyncio.Event()
    stop.set()
    async with Client.connect(rig.address) as client:
        result = await run_session(client, Job(WIDE), COMBINED, EventStream(), stop)
    assert (result.status, result.aberrations, rig.moved()) == ("interrupted", {}, KnobChange())
    assert rig.read().probe_tilt == 0
