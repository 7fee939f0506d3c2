import asyncio
import os
import re
import signal
import subprocess
import sys
from dataclasses import replace as changed
from datetime import datetime, time, timedelta
from pathlib import Path

import pytest
from msgspec.structs import replace

import agent as tiltloop_agent
from agent import config
from agent.control import watch
from agent.events import Finished, Notice, Started, Tracked
from agent.recording import journal
from agent.results import KnobChange, Result
from protocols import BadInput
from sim import Fault
from tests.agent.display.story import ABERRATIONS
from tests.command import tiltloop
from tests.end_to_end.rig import ENDLESS, SMALL, TILTLOOP, WIDE, Rig, agent, posix, run_options, stubbed, until
from tests.end_to_end.test_watch import RESTLESS, hold

FRAME_DOSE = 30 / 3.0**2  # 30 electrons on a pixel of 3 Å


def budget(dose_e_a2, settings=ENDLESS):
    return replace(settings, limits=replace(settings.limits, dose_e_a2=dose_e_a2))


def test_a_killed_run_is_undone_but_not_over_an_operators_change(rig, tmp_path):
    with agent(tmp_path, rig.address, ENDLESS) as running:
        running.wait_for("correction")
        running.wait_for("frame", rig.exposures + 4)
        running.process.kill()
    until(lambda: not tiltloop("status", "--connect", rig.address)[1]["controlled"])
    undo, left = ("restore", "--last", "--connect", rig.address), rig.read()
    code, shown = tiltloop(*undo, "--dry-run")
    assert (code, shown["change"]["defocus_nm"], shown["warnings"], rig.read()) == (0, -left.defocus, [], left)
    rig.apply(turned := changed(left, stigmator=left.stigmator + 40))
    code, refusal = tiltloop(*undo)
    assert (code, rig.read()) == (4, turned) and "moved stigmator" in refusal["message"]
    rig.apply(left)
    assert tiltloop(*undo)[0] == 0
    assert left.defocus and rig.moved() == KnobChange()


def test_a_killed_calibration_is_undone(rig, tmp_path):
    command = [TILTLOOP, "calibrate", "--connect", rig.address, "--out", tmp_path / "calibration.toml"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as calibrating:
        rig.before_exposure = lambda: rig.read().defocus and calibrating.kill()
    rig.before_exposure = lambda: None
    until(lambda: not tiltloop("status", "--connect", rig.address)[1]["controlled"])
    assert rig.moved() != KnobChange()
    code, undone = tiltloop("restore", "--last", "--connect", rig.address)
    assert (code, undone["warnings"], rig.moved()) == (0, [], KnobChange())


@stubbed
def test_history_lists_runs_and_undo_skips_those_that_moved_nothing(rig, tmp_path, tiltloop_home):
    assert tiltloop_agent.align(rig.address, WIDE).status == "converged"
    tiltloop_agent.align(rig.address, replace(WIDE, pattern=config.Pattern(frames=20)), measure_only=True)
    (tiltloop_home / "journal" / f"{1:020d}-cut.json").write_text('{"version": 1, "ki')
    code, history = tiltloop("history", "--plot", tmp_path / "drift.png")
    assert (code, [run["status"] for run in history["runs"]]) == (0, ["converged", "measured"])
    assert history["runs"][0]["initial_aberrations"]["c20"]["re_nm"] == pytest.approx(-1100, abs=20)
    assert (tmp_path / "drift.png").read_bytes().startswith(b"\x89PNG")
    rig.apply(changed(rig.read(), defocus=2000.0))
    assert tiltloop("restore", "--last", "--force", "--connect", rig.address)[0] == 0
    assert rig.moved() == KnobChange()


def test_the_drift_plot_has_plain_numbers_and_names(tmp_path):
    rig = Rig(SMALL)
    description = changed(rig.describe(), name=r"$\\TEM$")
    with journal.journal_entry("run", description, rig.read(), pytest.fail, after=rig.read()) as entry:
        entry.finish("measured", result=Result("measured", "", aberrations=ABERRATIONS))
    assert tiltloop("history", "--plot", tmp_path / "drift.svg")[0] == 0
    labels = re.findall("<!-- (.*) -->", (tmp_path / "drift.svg").read_text())
    assert "Beam tilt (mrad)" in labels and [label for label in labels if "$" in label] == [r"$\\TEM$"]


def test_the_journal_keeps_only_its_latest_entries(monkeypatch):
    monkeypatch.setattr(journal, "MAX_ENTRIES", 2)
    rig = Rig(SMALL)
    for status in "abc":
        with journal.journal_entry("calibration", rig.describe(), rig.read(), pytest.fail) as entry:
            entry.finish(status)
    assert [entry.status for entry in journal.entries(pytest.fail)] == ["c", "b"]


@stubbed
def test_a_journal_that_cannot_be_written_is_one_warning(rig, tiltloop_home):
    (tiltloop_home / "journal").write_text("in the way")
    result = tiltloop_agent.align(rig.address, WIDE)
    rig.assert_aligned_by(result)
    assert sum("journal" in warning for warning in result.warnings) == 1


def test_a_dry_run_names_the_moves_and_makes_none(rig, tmp_path):
    brief = replace(WIDE, pattern=config.Pattern(frames=12))
    code, result = tiltloop(*run_options(tmp_path, rig.address, brief), "--dry-run")
    assert (code, rig.moved()) == (0, KnobChange())
    assert result["proposed"]["change"]["defocus_nm"] == pytest.approx(600, abs=25)
    assert result["proposed"]["own_change"]["stigmator_nm"] == pytest.approx([-120, 60], abs=15)


@pytest.mark.parametrize("method", ["shift", "zemlin"])
@pytest.mark.parametrize("frames", [1.5, 5.5])
def test_no_exposure_passes_the_dose_budget(rig, frames, method):
    result = tiltloop_agent.align(rig.address, budget(frames * FRAME_DOSE), method=method)
    assert (result.exit_code, rig.read().probe_tilt) == (3, 0) and "dose" in result.message
    assert 1 <= rig.exposures <= int(frames)
    assert result.dose_e_a2 == pytest.approx(rig.exposures * FRAME_DOSE, rel=0.1)


@stubbed
def test_a_lost_frame_costs_dose_and_counts_are_converted(serve):
    rig = serve(Fault("truncated_frame", 0))
    result = rig.align(replace(budget(5.5 * FRAME_DOSE / 4), camera=config.CameraGain(counts_per_electron=4)))
    assert rig.exposures == 5 and result.dose_e_a2 == pytest.approx(5 * FRAME_DOSE / 4, rel=0.1)


@stubbed
def test_a_watch_has_one_dose_budget(rig):
    result, measurements = hold(rig, 99, settings=budget(60 * FRAME_DOSE, RESTLESS))
    assert result.exit_code == 3 and len(measurements) > 1
    assert 0.8 * 60 * FRAME_DOSE < result.dose_e_a2 <= 60 * FRAME_DOSE


@stubbed
async def test_align_takes_a_driver_inside_a_running_event_loop_and_leaves_it_open():
    rig, events, handler = Rig(SMALL), [], signal.getsignal(signal.SIGINT)
    rig.close = lambda: events.append("closed")
    rig.before_exposure = lambda: signal.getsignal(signal.SIGINT) is handler or events.append("signal taken")
    result = tiltloop_agent.align(rig, WIDE, on_event=events.append)
    rig.assert_aligned_by(result)
    assert isinstance(events[0], Started) and isinstance(events[-1], Finished)
    assert "signal taken" not in events and "closed" not in events
    assert [event for event in events if isinstance(event, Tracked)][-1].dose_e_a2 == result.dose_e_a2


@stubbed
async def test_cancelling_align_async_removes_the_tilt():
    rig = Rig(SMALL)
    task = asyncio.create_task(
        tiltloop_agent.align_async(rig, ENDLESS, on_event=lambda e: e.number == 8 and task.cancel())
    )
    with pytest.raises(asyncio.CancelledError):
        await task
    rig.assert_untilted()


def test_the_example_runs():
    example = Path(__file__).parents[2] / "examples" / "hardware_in_the_loop.py"
    out = subprocess.run([sys.executable, example], capture_output=True, text=True, check=True).stdout
    assert float(re.search(r"within ([\d.]+) nm", out)[1]) < 20


@posix
@pytest.mark.parametrize("redirect", ["", ">&-"])
def test_a_lost_stdout_does_not_fail_a_run(rig, tmp_path, redirect):
    reader, writer = os.pipe()
    os.close(reader)
    command = ["sh", "-c", f'exec "$@" {redirect}', "sh", TILTLOOP, *run_options(tmp_path, rig.address)]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert done.returncode == 0 and "Error" not in done.stderr


@stubbed
def test_a_restarted_watch_continues_its_numbering_can_be_undone_and_bounds_its_disk(rig, tmp_path):
    hold(rig, 1, record=tmp_path)
    first = (tmp_path / "000001" / "result.json").read_bytes()
    rig.set_aberrations({"c20": -600})
    hold(rig, 1, record=tmp_path)
    assert (tmp_path / "000001" / "result.json").read_bytes() == first
    assert tiltloop("restore", tmp_path / "000001", "--connect", rig.address)[0] == 0
    (tmp_path / "notes.txt").write_text("mine")
    hold(rig, 1, settings=replace(WIDE, watch=config.Watch(0, keep_gb=1e-6)), record=tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["000003", "notes.txt"]


def test_a_killed_watch_starts_again_in_its_own_folder(rig, tmp_path):
    folder, settings = tmp_path / "watch", replace(WIDE, watch=config.Watch(3600))
    with agent(tmp_path, rig.address, settings, "--watch", "--record", folder) as watching:
        watching.wait_for("frame", 2)
    kept = {path: path.read_bytes() for path in (folder / "000001").iterdir()}
    with agent(tmp_path, rig.address, settings, "--watch", "--record", folder) as watching:
        watching.wait_for("frame", 2)
    assert (folder / "000002" / "recording.json").exists() and kept == {path: path.read_bytes() for path in kept}


@stubbed
def test_a_watch_waits_until_the_operator_has_been_idle(rig, monkeypatch):
    monkeypatch.setattr(watch, "LOOK_S", 0.02)
    turns, read = [], rig.read

    def read_while_turning():
        if len(turns) < 20:
            turns.append(datetime.now().timestamp())
            rig.apply(changed(read(), defocus=100.0 * (len(turns) % 2)))
        return read()

    rig.read = read_while_turning
    _, (events,) = hold(rig, 1, settings=replace(WIDE, watch=config.Watch(0, idle_s=0.3)))
    assert "idle" in events[0].message and events[1].unix_time_s >= turns[-1] + 0.3


def test_a_watch_takes_no_frame_in_quiet_hours(rig, tmp_path):
    now, hour = datetime.now(), timedelta(hours=1)
    quiet = replace(WIDE, watch=config.Watch(quiet_hours=(f"{now - hour:%H:%M}-{now + hour:%H:%M}",)))
    with agent(tmp_path, rig.address, quiet, "--watch") as watching:
        watching.wait_for(Notice.__struct_config__.tag)
    assert "quiet hours" in (tmp_path / "log.jsonl").read_text() and rig.exposures == 0


def test_quiet_hours_may_pass_midnight_and_a_slip_is_named(tmp_path):
    night = config.Watch(quiet_hours=("22:00-6:30",))
    times = [time(21, 59), time(22), time(3), time(6, 30)]
    assert [bool(night.quiet_at(each)) for each in times] == [False, True, True, False]
    (tmp_path / "c.toml").write_text('[watch]\nquiet_hours = ["8 to 5"]')
    with pytest.raises(BadInput, match="08:00-18:00"):
        config.load_config(tmp_path / "c.toml")
