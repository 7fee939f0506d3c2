"""What surrounds a stop: what it starts from, what it leaves in the journal, and how that is undone."""

import json
import subprocess
import sys
import time
from dataclasses import replace
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest

import agent
from agent.cli import main
from agent.control import methods
from agent.estimation.observation import CarriedState
from agent.events import Notice
from agent.microscope.calibration_file import Calibration, add_calibration
from agent.microscope.response import Behaviour, LinearMap, Response
from agent.recording import journal
from agent.results import KnobChange, Result
from agent.site import Site, save_site
from protocols import BadInput, Knob, Optics
from tests.agent.control.scripted import ALIGNED, frame, scripted, tiny_microscope


@pytest.fixture
def loop(monkeypatch):
    """Takes a frame, makes `moves`, and learns how many runs there have been. `starts` has what each began with."""
    numbers = count(1)
    loop = SimpleNamespace(starts=[], moves={}, result=None, covariance=[[4.0, 1.0], [1.0, 9.0]], jobs=[])

    async def script(session):
        loop.starts.append(session.setup.carried)
        loop.jobs.append(session.job)
        await frame(session)
        if moves := {knob: session.column.allowed(knob, move) for knob, move in loop.moves.items()}:
            await session.moves.apply(moves, 0)
        session.learned = CarriedState([float(next(numbers)), 0.0], loop.covariance, [], ["c22"])
        return loop.result

    monkeypatch.setattr(methods, "_loop", scripted(script))
    return loop


@pytest.fixture
def tiltloop(monkeypatch, capsys, loop):
    def run(arguments, rig=None, as_json=True):
        words = arguments.split() + ["--json"] * as_json + (["--connect", rig.address] if rig else [])
        monkeypatch.setattr(sys, "argv", ["tiltloop", *words, *["--publish", "off"] * (words[0] in ("run", "focus"))])
        with pytest.raises(SystemExit) as stopped:
            main()
        out = capsys.readouterr().out
        return (stopped.value.code, json.loads(out)) if as_json else out

    return run


def turn(rig, **by):
    rig.apply(replace(rig.read(), **{name: getattr(rig.read(), name) + move for name, move in by.items()}))


def stored(home):
    (path,) = (home / "learned").iterdir()
    return path


def test_a_stop_starts_from_the_last_success_and_a_run_from_nothing(rig, loop, tiltloop, tiltloop_home):
    loop.moves = {Knob.STIGMATOR: 30, Knob.DEFOCUS: 50}
    tiltloop("run", rig)
    turn(rig, defocus=-700)
    code, result = tiltloop("focus", rig)
    assert (code, result["warnings"], result["confirmed"], rig.exposures) == (0, [], True, 2)
    assert (result["beam_tilt_mrad"], result["coma_limit_a"]) == pytest.approx((0.1, 2.03), abs=0.005)
    tiltloop("run", rig)
    tiltloop("focus --fresh", rig)
    first, stop, later_run, fresh = loop.starts
    assert (first, later_run, fresh) == (None, None, None)
    assert (stop.state_nm[0], stop.stage_moved, stop.focus_moved_nm) == (1, True, -700)
    assert 0 < stop.pause_s < 600 and stored(tiltloop_home)


def test_a_failed_stop_leaves_what_was_learned(rig, loop, tiltloop, tiltloop_home):
    tiltloop("focus", rig)
    kept, loop.result = stored(tiltloop_home).read_bytes(), Result("no_estimate", "an empty area")
    assert (tiltloop("focus", rig)[0], stored(tiltloop_home).read_bytes()) == (3, kept)


@pytest.mark.parametrize(
    ("trouble", "said"),
    [
        ("cut", "is damaged"),
        ("digit", "checksum"),
        ("later", "format version 7"),
        ("nan", "is damaged"),
        ("indefinite", "is damaged"),
        ("zero", "is damaged"),
        ("stale", "48 hours old"),
        ("stigmator", "the stigmator changed"),
        ("beam_tilt", "the beam tilt changed"),
        ("calibration", "another calibration"),
    ],
)
def test_what_cannot_be_trusted_means_a_cold_start(rig, loop, tiltloop, tiltloop_home, monkeypatch, trouble, said):
    bad = {"nan": [[float("nan"), 0], [0, 1]], "indefinite": [[1, 2], [2, 1]], "zero": [[0, 0], [0, 0]]}
    loop.covariance, options, now = bad.get(trouble, loop.covariance), "", time.time
    tiltloop("focus", rig)
    text = (path := stored(tiltloop_home)).read_text()
    edits = {"cut": text[:50], "digit": text.replace("9.0", "8.0"), "later": text.replace('"version":1', '"version":7')}
    path.write_text(edits.get(trouble, text))
    if trouble == "stale":
        monkeypatch.setattr(time, "time", lambda: now() + 48 * 3600)
    if trouble in ("stigmator", "beam_tilt"):
        turn(rig, **{trouble: 10 if trouble == "stigmator" else 1e-4})
    if trouble == "calibration":
        nominal = Behaviour({"probe_tilt": Response(LinearMap(1, 1j), 1e-3, 0, 0)}, 0.0)
        add_calibration(tiltloop_home / "c.toml", Calibration.of(rig.describe(), nominal, 45))
        options = f"--calibration {tiltloop_home / 'c.toml'}"
    code, result = tiltloop(f"focus {options}", rig)
    assert (code, loop.starts[-1]) == (0, None)
    assert [said in warning for warning in result["warnings"]] == [True]


def test_a_clock_that_is_set_back_gives_no_negative_pause(rig, loop, tiltloop, monkeypatch):
    tiltloop("focus", rig)
    monkeypatch.setattr(time, "time", lambda now=time.time: now() - 3600)
    tiltloop("focus", rig)
    assert loop.starts[-1].pause_s == 0


def test_a_connection_stays_warm_without_a_disk_and_has_control_only_in_a_call(rig, loop, tiltloop, tiltloop_home):
    (tiltloop_home / "learned").write_text("in the way")
    events = []
    with agent.connect(rig.address, resolution_a=3, on_event=events.append) as microscope:
        assert "cannot be stored" in microscope.focus().warnings[0]
        assert tiltloop("status", rig)[1]["controlled"] is False
        microscope.focus(only="defocus", coma_tolerance_nm=99, max_drift_nm_s=0.5, probing_focus=False)
        with pytest.raises(BadInput, match="above 0"):
            microscope.focus(max_drift_nm_s=0)
    job = loop.jobs[-1]
    assert (job.stop, job.only, job.max_drift_nm_s, job.probing_focus) == (True, ("c20",), 0.5, False)
    assert (job.config.tolerance.coma_nm, job.carried.state_nm[0]) == (99, 1)
    assert sum(isinstance(event, Notice) and "starts from nothing" in event.message for event in events) == 1
    with pytest.raises(BadInput, match="closed"):
        microscope.align()


def test_a_stop_follows_a_grids_height_in_one_correction(rig, loop, tiltloop):
    loop.moves = {Knob.DEFOCUS: (far_nm := 2.5 * rig.describe().knobs[Knob.DEFOCUS].step)}
    assert (tiltloop("focus", rig)[0], rig.read().defocus) == (0, far_nm)


def test_namesakes_share_nothing(rig, loop, tiltloop, tmp_path):
    loop.moves = {Knob.STIGMATOR: 30}
    tiltloop(f"run --record {tmp_path}", rig)
    with tiny_microscope() as twin:
        turn(twin, stigmator=30)
        assert [tiltloop(f"restore {what} --force", twin)[0] for what in ("--last", tmp_path)] == [2, 4]
        loop.moves = {}
        tiltloop("focus", twin)
        assert (twin.read().stigmator, loop.starts[-1]) == (30, None)
        assert twin.address in tiltloop("history", as_json=False)


def test_an_entry_without_an_address_is_not_forced_on_a_possible_namesake(rig, tiltloop):
    with journal.journal_entry("run", rig.describe(), Optics(), pytest.fail, after=Optics(stigmator=30)):
        turn(rig, stigmator=70)
    assert tiltloop("restore --last --force --dry-run", rig)[0] == 0
    save_site(Site("tcp://127.0.0.1:7002", name=rig.describe().name))
    assert (tiltloop("restore --last --force", rig)[0], rig.read().stigmator) == (4, 70)
    turn(rig, stigmator=-40)
    assert (tiltloop("restore --last", rig)[0], rig.read().stigmator) == (0, 0)


def test_a_thousand_stops_neither_bury_the_mornings_run_nor_keep_it_from_being_undone(rig, loop, tiltloop, monkeypatch):
    monkeypatch.setattr(journal, "MAX_ENTRIES", 10)
    loop.moves = {Knob.STIGMATOR: 30, Knob.DEFOCUS: 500}
    tiltloop("run", rig)
    for _ in range(1000):
        turn(rig, defocus=-100)
        before = rig.read()
        turn(rig, defocus=100, stigmator=0.1j)
        fields = {"after": rig.read(), "address": rig.address}
        with journal.journal_entry("focus", rig.describe(), before, pytest.fail, **fields) as entry:
            entry.finish("converged", result=ALIGNED)
    table = tiltloop("history", as_json=False)
    assert len(table.splitlines()) < 10 and "999 converged" in table and "+3.0 -4.0 ± 1.0" in table
    assert "+0.060 -0.080 ± 0.006 mrad" in table
    code, undone = tiltloop("restore --last", rig)
    assert (code, rig.moved(), "focus is left alone" in undone["warnings"][0]) == (0, KnobChange(500), True)
    assert {run["undone"] for run in tiltloop("history", None)[1]["runs"]} == {True}
    assert tiltloop("history --since 2999-01-01")[1]["runs"] == []


def test_an_undo_stops_at_an_operators_change_unless_it_is_forced_further(rig, loop, tiltloop):
    loop.moves = {Knob.STIGMATOR: 30}
    tiltloop("run", rig)
    turn(rig, stigmator=100j)
    for _ in range(3):
        tiltloop("focus", rig)
    for command, code, stigmator in [
        ("--last-stop", 0, 90 + 100j),
        ("--last-stop", 0, 90 + 100j),
        ("--last", 0, 30 + 100j),
        ("--since 1h", 4, 30 + 100j),
        ("--since 1h --force", 0, 0),
    ]:
        assert (tiltloop(f"restore {command}", rig)[0], rig.read().stigmator) == (code, stigmator), command


def test_an_entry_of_an_early_release_is_listed_and_undone(rig, tiltloop):
    journal.folder().mkdir()
    early = Path(__file__).with_name("journal-version-1.json").read_bytes()
    (journal.folder() / f"{1:020d}-early.json").write_bytes(early)
    turn(rig, defocus=600)
    assert "-502.0 ± 2.0" in tiltloop("history", as_json=False)
    assert (tiltloop("restore --last", rig)[0], rig.read().defocus) == (0, 0)
    assert "converged, undone" in tiltloop("history", as_json=False)


def test_only_the_latest_days_of_stops_are_kept(rig, tiltloop):
    for day in range(1, 21):
        (journal.folder() / "stops" / f"2001-01-{day:02d}").mkdir(parents=True)
    tiltloop("focus", rig)
    days = sorted(path.name for path in (journal.folder() / "stops").iterdir())
    assert (len(days), days[0]) == (14, "2001-01-08")


@pytest.mark.slow
def test_the_first_exposure_waits_for_no_heavy_import():
    code = "import sys, agent.cli, agent.cli.correcting, agent.control.commands, agent.jobs; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"scipy", "pyfftw", "matplotlib", "aiohttp"} & set(loaded)
