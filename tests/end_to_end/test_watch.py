import asyncio
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace as changed

import pytest
from msgspec.structs import replace

from agent import config
from agent.control import watch
from agent.control.session import Job
from agent.events import Corrected, EventStream, Finished, Notice, Started, Tracked
from agent.offline import replay
from agent.recording import open_recording
from protocols.client import link, run_async
from protocols.server import Server
from sim import Camera, Drift, Fault
from tests.end_to_end.rig import PATIENCE_S, SMALL, TIGHT, WIDE, Rig, agent, posix, stubbed, tolerances_off
from tests.protocols.bench import running

RESTLESS = replace(WIDE, watch=config.Watch(interval_s=0))


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(watch, "RETRY_S", 0.05)


def hold(rig, measurements, between=lambda count: None, settings=RESTLESS, on_event=lambda event: None, **job):
    """Returns the result, and each measurement's events. `between` gets the number of those that have ended."""
    log, ended = [[]], []

    async def run():
        stop = asyncio.Event()

        def follow(event):
            log[-1].append(event)
            on_event(event)
            if isinstance(event, Finished):
                ended.append(log[-1])
                log.append([])
                between(len(ended))
                if len(ended) == measurements:
                    stop.set()

        async with asyncio.timeout(PATIENCE_S):
            return await watch.WatchLoop(rig.address, None, Job(settings, **job), EventStream([follow]), stop).run()

    return run_async(run()), ended


def count(events, kind):
    return sum(isinstance(event, kind) for event in events)


def statuses(measurements):
    return [events[-1].status for events in measurements]


def test_it_holds_the_focus_as_it_drifts_and_rests_blanked(serve, tmp_path):
    rig, seen, truths = serve(drift=Drift(defocus_nm_s=0.1)), [], []

    def between(_):
        seen.append((tolerances_off(rig.truth()), rig.read()))
        truths.append(rig.truth()["c20"].real)
        rig.wait(60)

    result, measurements = hold(rig, 10, between, record=tmp_path)
    assert statuses(measurements) == ["converged"] * 10
    assert all(off <= 1 and optics.blanked and not optics.probe_tilt for off, optics in seen)
    assert seen[0][1].defocus - seen[-1][1].defocus == pytest.approx(9 * 60 * 0.1, abs=15)
    assert result.exit_code == 0 and str(result.left_changed) == str(rig.moved())
    # The carried estimate must not hide a steady drift.
    found = [open_recording(folder).result.aberrations["c20"] for folder in sorted(tmp_path.iterdir())]
    assert all(abs(each.re_nm - truth) < 3 * each.sigma_re_nm for each, truth in zip(found, truths, strict=True))


def test_an_aligned_column_gets_short_measurements_and_no_correction(rig):
    def between(_):
        rig.set_aberrations({"c20": -498, "c22": 1.5, "c31": 100})

    _, (first, _, *later) = hold(rig, 6, between)
    assert sum(count(events, Corrected) for events in later) == 0
    assert all(count(events, Tracked) <= 7 < count(first, Tracked) for events in later)


@pytest.mark.parametrize("by_nm", [8, 14, 1000])
def test_a_change_during_the_pause_overrules_the_carried_filter(serve, by_nm):
    rig, usual = serve(camera=Camera((256, 256))), replace(TIGHT, watch=RESTLESS.watch)

    def between(ended):
        if ended == 2:
            rig.set_aberrations({"c20": -500 - by_nm})

    _, measurements = hold(rig, 3, between, usual)
    first = next(event.correction.change for event in measurements[-1] if isinstance(event, Corrected))
    assert first.defocus_nm == pytest.approx(by_nm, abs=3, rel=0.05)
    assert statuses(measurements) == ["converged"] * 3
    assert tolerances_off(rig.truth(), usual) <= 1


def test_each_measurement_is_a_recording_and_an_operators_change_starts_the_filter_afresh(rig, tmp_path):
    def between(ended):
        if ended == 2:
            rig.apply(changed(rig.read(), stigmator=rig.read().stigmator + 100))

    hold(rig, 3, between, record=tmp_path)
    recordings = [open_recording(folder) for folder in sorted(tmp_path.iterdir())]
    assert [each.setup.carried is not None for each in recordings] == [False, True, False]
    assert replay(recordings[1]).aberrations == recordings[1].result.aberrations != {}
    assert tolerances_off(rig.truth()) <= 1


@stubbed
def test_it_gives_up_control_between_measurements(rig):
    results = []

    def between(_):
        with ThreadPoolExecutor(1) as other:
            results.append(other.submit(rig.align).result())

    hold(rig, 1, between)
    rig.assert_aligned_by(results[0])


@stubbed
def test_it_waits_while_the_microscope_is_busy_and_says_so_once(rig):
    rig.busy = lambda: next(answers, False)
    answers = iter([True] * 12)
    _, (events,) = hold(rig, 1)
    assert count(events, Notice) == 1 and "operator" in events[0].message
    assert events[-1].status == "converged"


@stubbed
def test_an_operator_who_steps_in_is_left_alone_for_the_interval(serve):
    rig = serve(Fault("optics_change", 5, by_nm=(200, 0)))
    _, (first, second) = hold(rig, 2, settings=replace(WIDE, watch=config.Watch(interval_s=0.6)))
    assert statuses([first, second]) == ["microscope_error", "converged"]
    assert isinstance(second[0], Started) and second[0].unix_time_s - first[-1].unix_time_s > 0.55


@stubbed
def test_it_claims_no_blanked_beam_of_a_microscope_that_failed(serve):
    rig = serve(Fault("restart", 7))
    result, _ = hold(rig, 1)
    assert not rig.read().blanked
    assert "blanked" not in result.message and "restarted" in result.message


def test_it_carries_on_after_a_restart_and_after_a_lost_specimen(serve):
    rig = serve(Fault("restart", 7), Fault("specimen_lost", 8))
    _, measurements = hold(rig, 3, lambda ended: ended == 2 and rig.repair())
    assert statuses(measurements) == ["microscope_error", "no_estimate", "converged"]
    assert tolerances_off(rig.truth()) <= 1


@stubbed
def test_it_reconnects_when_a_microscope_that_went_away_returns(monkeypatch):
    rig, silence_s = Rig(SMALL), link.SILENCE_S

    def between(ended):
        if ended == 1:
            servers.close()
            monkeypatch.setattr(link, "SILENCE_S", 0.2)

    def come_back(event):
        if isinstance(event, Notice) and event.cause == "unreachable":
            monkeypatch.setattr(link, "SILENCE_S", silence_s)
            rig.set_aberrations({"c22": 50})
            servers.enter_context(running(Server(rig, rig.address)))

    with ExitStack() as servers:
        rig.address = servers.enter_context(running(Server(rig, "tcp://127.0.0.1:0"))).address
        _, (_, second) = hold(rig, 2, between, on_event=come_back)
    assert "no microscope answers" in second[0].message
    assert second[-1].status == "converged" and tolerances_off(rig.truth()) <= 1


@stubbed
def test_the_total_limit_counts_across_measurements(rig):
    def between(_):
        rig.set_aberrations({"c20": rig.truth()["c20"] - 150})

    _, measurements = hold(rig, 3, between, replace(RESTLESS, limits=config.Limits(defocus_total_nm=830)))
    assert statuses(measurements) == ["converged", "converged", "not_converged"]
    assert max(optics.defocus for optics in rig.applied) == pytest.approx(830)


@stubbed
def test_a_knob_that_fails_ends_the_watch_with_exit_3(rig):
    def between(_):
        rig.scenario = replace(rig.scenario, fault=(Fault("reversed_knob"),))
        rig.set_aberrations({"c20": -560})

    result, measurements = hold(rig, 5, between)
    assert (result.exit_code, len(measurements)) == (3, 2)
    assert "the defocus knob is stuck, reversed" in result.message
    assert rig.read().blanked


def test_corrections_that_spoil_the_frames_every_time_end_the_watch(rig):
    def spoil(event):
        if isinstance(event, Corrected):
            rig.scenario = replace(rig.scenario, fault=() if event.correction.taken_back else (Fault("specimen_lost"),))

    result, measurements = hold(rig, 5, on_event=spoil)
    assert (result.exit_code, len(measurements), rig.read().defocus) == (3, 3, 0)


@posix
def test_sigterm_ends_a_watching_process_with_exit_0(rig, tmp_path):
    with agent(tmp_path, rig.address, RESTLESS, "--watch") as watching:
        watching.wait_for("started", 3)
        watching.process.send_signal(signal.SIGTERM)
        code, result = watching.finish()
    assert (code, result["status"], rig.read().blanked) == (0, "measured", True)
    rig.assert_untilted()
    assert tolerances_off(rig.truth()) <= 1
