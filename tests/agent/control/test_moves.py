"""A probing step of focus is undone on every way out, and nothing else is."""

import asyncio
import logging
import threading
from dataclasses import replace

import pytest

from agent.config import Config, Limits, Watch
from agent.control import watch
from agent.control.run_session import UNCONFIRMED_MOVE
from agent.control.session import Job
from agent.events import EventStream, Finished, Notice, corrections_in
from agent.recording import journal, recorder
from agent.results import KnobChange
from protocols import BadInput, Knob, MicroscopeError
from protocols.client import run_async
from tests.agent.control.scripted import frame, run_script, scripted

FRAME_DOSE = 30 / 3.0**2


async def step_away(session):
    """A correction, and then a step in two moves, of which the first also corrects the astigmatism."""
    await session.moves.apply({Knob.DEFOCUS: 100}, 0)
    await session.moves.apply({Knob.DEFOCUS: -400, Knob.STIGMATOR: 30j}, 1, temporary=True)
    await session.moves.apply({Knob.DEFOCUS: -300}, 2, temporary=True)
    await frame(session, 1e-3)
    session.moves.checked()
    assert session.moves.focus_step_nm == -700


@pytest.mark.parametrize(
    ("ending", "status"),
    [
        ("stop", "interrupted"),
        ("fault", "no_estimate"),
        ("bad input", "no_estimate"),
        ("dose", "not_converged"),
        ("return", "not_converged"),
        ("microscope", "microscope_error"),
        ("operator", "microscope_error"),
    ],
)
def test_the_step_is_undone_and_the_corrections_stay(rig, ending, status):
    stop, events = asyncio.Event(), []

    async def script(session):
        await step_away(session)
        if ending == "operator":
            rig.apply(replace(rig.read(), stigmator=50))
        if ending == "stop":
            stop.set()
            await asyncio.Event().wait()
        if error := {"fault": KeyError, "bad input": BadInput, "microscope": MicroscopeError}.get(ending):
            raise error("as planned")
        while ending != "return":
            await frame(session)

    result = run_script(rig, script, Job(Config(limits=Limits(dose_e_a2=5 * FRAME_DOSE))), stop, events)
    assert (result.status, result.aberrations, result.confirmed) == (status, {}, False)
    assert rig.moved() == KnobChange(100, (50, 0) if ending == "operator" else (0, 30))
    assert result.left_changed == KnobChange(100, (0, 30))
    assert [each.change for each in result.corrections if not each.taken_back] == [
        KnobChange(100),
        KnobChange(0, (0, 30)),
    ]
    assert corrections_in(events) == result.corrections


def test_a_cancelled_run_undoes_the_step(rig):
    async def script(session):
        await step_away(session)
        for task in asyncio.all_tasks():
            if task.get_coro().__qualname__.startswith("run_script"):
                task.cancel()
        await asyncio.Event().wait()

    with pytest.raises(asyncio.CancelledError):
        run_script(rig, script)
    assert rig.read().defocus == 100


@pytest.mark.parametrize(("obstacle", "focus_nm"), [("lens", -600), ("operator", -50)])
def test_a_step_that_stays_on_comes_first_in_the_message(rig, obstacle, focus_nm):
    def refuse(optics, apply=rig.apply):
        if optics.defocus != -600:
            raise MicroscopeError("the lens supply is off")
        apply(optics)

    async def script(session):
        await step_away(session)
        if obstacle == "lens":
            rig.apply = refuse
        else:
            rig.apply(replace(rig.read(), defocus=-50))

    result = run_script(rig, script)
    assert result.message.startswith("Check the focus: a probing step of -700 nm")
    assert (result.exit_code, rig.read().defocus) == (4, focus_nm)
    assert (UNCONFIRMED_MOVE in result.warnings) == (obstacle == "lens")


def test_the_way_back_ends_the_step_and_taking_it_back_puts_the_step_on_again(rig):
    async def script(session):
        moves = session.moves
        await step_away(session)
        await moves.apply({Knob.STIGMATOR: 5}, 3)
        await moves.apply({Knob.DEFOCUS: 690}, 4)
        assert (moves.focus_step_nm, moves.unchecked) == (0, 2)
        await moves.take_back(1)
        assert (moves.focus_step_nm, moves.unchecked) == (-700, 1)
        await moves.apply({Knob.DEFOCUS: 680}, 5)

    result = run_script(rig, script)
    assert (result.message, result.confirmed, rig.read().defocus) == ("aligned", True, 80)


def test_when_the_dose_runs_out_only_checked_corrections_stay(rig):
    async def script(session):
        await session.moves.apply({Knob.DEFOCUS: 100}, 0)
        session.moves.checked()
        for after_frame in (1, 2):
            await session.moves.apply({Knob.STIGMATOR: 10}, after_frame)
        while True:
            await frame(session)

    result = run_script(rig, script, Job(Config(limits=Limits(dose_e_a2=2.5 * FRAME_DOSE))))
    assert (result.cause, rig.moved()) == ("dose", KnobChange(100))


def test_a_fault_of_our_own_is_a_result_and_its_traceback_is_logged(rig, caplog):
    async def script(session):
        return await session.compute(divmod, 1, 0)

    with caplog.at_level(logging.DEBUG, "agent"):
        result = run_script(rig, script)
    assert (result.exit_code, "ZeroDivisionError" in result.message, "Traceback" in caplog.text) == (3, True, True)


def test_the_disk_is_never_awaited_in_the_event_loop(rig, tmp_path, monkeypatch):
    threads = []
    for owner, name in [
        (journal.EntryWriter, "_write"),
        (recorder.Recorder, "_begin"),
        (recorder.Recorder, "__exit__"),
    ]:
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, m=method: (threads.append(threading.current_thread()), m(*a))[1])
    run_script(rig, step_away, Job(Config(), record=tmp_path, journal=True))
    assert len(threads) > 10 and threading.current_thread() not in threads


def test_no_failed_round_ends_a_watch(rig, monkeypatch):
    async def fail(_):
        raise BadInput("beyond precision")

    def refuse(_):
        raise BadInput("not with these settings")

    rounds = iter([scripted(fail), refuse, lambda _: 1 / 0, scripted(lambda _: asyncio.sleep(0))])
    monkeypatch.setattr(watch, "method_named", lambda _: next(rounds))
    monkeypatch.setattr(watch, "RETRY_S", 0.0)
    stop, seen = asyncio.Event(), []
    events = EventStream([seen.append, lambda event: getattr(event, "status", "") == "converged" and stop.set()])
    result = run_async(watch.WatchLoop(rig.address, None, Job(Config(watch=Watch(0))), events, stop).run())
    assert [each.status for each in seen if isinstance(each, Finished)] == ["no_estimate", "no_estimate", "converged"]
    assert sum("not with these settings" in each.message for each in seen if isinstance(each, Notice)) == 1
    assert result.exit_code == 0
