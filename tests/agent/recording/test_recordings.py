import errno
import io
import json
import os
import shutil
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest

from agent.config import Config, Target
from agent.estimation.observation import Observation, Setup
from agent.events import Flagged, Notice, Tracked
from agent.files.export import check_output_path
from agent.files.tilt_table import read_tilt_table
from agent.recording import open_recording, recorder
from agent.recording.appending import AppendOnly
from agent.recording.recorder import Recorder, require_new
from agent.recording.stacks import StackWriter
from agent.results import FrameResult, Result
from protocols import BadInput, Description, Knob, KnobLimit, Mode, Optics

START = {
    "config": Config(target=Target(defocus_nm=-321.0)),
    "setup": Setup(300.0, 0.05, 2.7e6, 0.01),
    "description": Description("Krios", Mode(300.0, 0.05, 1e5), {Knob.DEFOCUS: KnobLimit(1e3, 5e3)}, 0.02),
    "optics_before": Optics(defocus=-1234.5, stigmator=0.1 - 0.2j, beam_tilt=1e-3j / 3),
}
RESULT = Result("measured", "done", frames=[FrameResult(0, 0.0, 0.0, 0.0, peak=0.5)])
posix = pytest.mark.skipif(os.name != "posix", reason="Windows and Wine have no resource limits")


def exposures(count, shape=(6, 8), dtype="u2"):
    rng = np.random.default_rng(count)
    for index in range(count):
        probe, stigmator, tilt, coma = rng.normal(size=(4, 2)) @ [1, 1j]
        optics = Optics(3e-3 * probe, rng.normal(), stigmator, 1e-4 * tilt, 1e3 * coma, blanked=index == 3)
        yield Observation(1e5 + index / 7, optics, rng.integers(0, 100, shape).astype(dtype))


def record(folder, observations, result=RESULT, **options):
    problems = []
    with Recorder(folder, **START, on_problem=problems.append, **options) as recording:
        for index, observation in enumerate(observations):
            recording.add(observation)
            recording.on_event(Tracked(FrameResult(index, observation.time_s, 0.0, 0.0)))
        if result:
            recording.finish(result)
    return problems


def assert_same(replayed, given):
    for one, other in zip(replayed, given, strict=True):
        assert replace(one, pixels=None) == replace(other, pixels=None)
        np.testing.assert_array_equal(one.pixels, other.pixels)


def test_a_replay_sees_every_bit_that_the_run_saw(tmp_path):
    given = [*exposures(200), *exposures(2, (5, 3), "f4"), *exposures(3)]
    given[5] = replace(given[5], pixels=None, problem='lost, "twice"; 5 µs late')
    given[6] = replace(given[6], problem="unsettled")
    assert record(tmp_path, given) == []
    recording = open_recording(tmp_path)
    assert_same(recording.observations(), given)
    assert {name: getattr(recording, name) for name in START} == START
    assert (recording.result, recording.frames, recording.has_pixels) == (RESULT, RESULT.frames, True)


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", ">u2", "i4", "u4", "i8", "f2", "f4", "f8"])
def test_other_programs_read_the_frames_and_the_tilts(tmp_path, dtype):
    given = list(exposures(4, dtype=dtype))
    record(tmp_path, given)
    assert mrcfile.validate(tmp_path / "frames.mrc", io.StringIO())
    with mrcfile.open(tmp_path / "frames.mrc") as file:
        np.testing.assert_array_equal(file.data, [each.pixels for each in given])
        assert file.voxel_size.x == 0.5
    table = read_tilt_table(tmp_path / "tilts.csv", 4)
    assert list(table.tilts) == [each.optics.probe_tilt for each in given]
    assert list(table.times_s) == [each.time_s for each in given]


@pytest.mark.parametrize("kept", [False, True])
def test_a_recording_opens_without_pixels_whether_never_kept_or_deleted(tmp_path, kept):
    record(tmp_path, exposures(3), keep_frames=kept)
    assert (tmp_path / "frames.mrc").exists() == kept
    (tmp_path / "frames.mrc").unlink(missing_ok=True)
    recording = open_recording(tmp_path)
    assert not recording.has_pixels
    assert_same(recording.observations(), [replace(each, pixels=None) for each in exposures(3)])


def test_the_optics_to_restore_are_on_disk_before_the_first_frame(tmp_path):
    with Recorder(tmp_path / "night" / "1", **START, on_problem=print):
        recording = open_recording(tmp_path / "night" / "1")
        assert (recording.optics_before, len(recording), recording.result) == (START["optics_before"], 0, None)
    with pytest.raises(BadInput, match="name one inside it"):
        open_recording(tmp_path / "night")


def test_nothing_is_ever_overwritten(tmp_path):
    record(tmp_path / "run", exposures(1))
    with pytest.raises(BadInput, match="already holds a recording"):
        record(tmp_path / "run", exposures(2))
    with pytest.raises(BadInput, match="not empty"):
        require_new(tmp_path)
    with pytest.raises(BadInput, match="a file is in the way"):
        require_new(tmp_path / "run" / "tilts.csv" / "inside")
    with pytest.raises(BadInput, match="would overwrite"):
        check_output_path(tmp_path / "run" / "result.json", [tmp_path / "run"])
    assert len(open_recording(tmp_path / "run")) == 1


@pytest.mark.parametrize(("name", "whole"), [("frames.mrc", 4), ("tilts.csv", 4), ("events.jsonl", 5)])
@pytest.mark.parametrize("missing_bytes", [1, 30])
def test_a_file_cut_inside_its_last_record_loses_only_that(tmp_path, name, whole, missing_bytes):
    record(tmp_path, exposures(5), result=None)
    os.truncate(tmp_path / name, (tmp_path / name).stat().st_size - missing_bytes)
    recording = open_recording(tmp_path)
    assert_same(recording.observations(), list(exposures(5))[:whole])
    assert [frame.index for frame in recording.frames][:4] == [0, 1, 2, 3]


def test_a_half_written_result_counts_as_a_cut_run(tmp_path):
    record(tmp_path, exposures(2))
    os.truncate(tmp_path / "result.json", 40)
    assert open_recording(tmp_path).result is None


def test_a_cut_run_takes_its_frames_and_later_flags_from_the_events(tmp_path):
    record(tmp_path, exposures(3), result=None)
    with (tmp_path / "events.jsonl").open("a") as file:
        file.write('{"event": "from a later version"}\n{"event": "flag", "index": 1, "reason": "blank"}\n')
    recording = open_recording(tmp_path)
    assert [frame.reason for frame in recording.frames] == [None, "blank", None]
    assert list(recording.events())[-1] == Flagged(1, "blank")


def child(folder, body):
    prelude = f"import runpy, pathlib; globals().update(runpy.run_path({__file__!r})); folder = Path({str(folder)!r})"
    return subprocess.Popen([sys.executable, "-c", f"{prelude}\n{body}"], stdout=subprocess.PIPE, text=True)


def test_a_killed_recording_opens_up_to_its_last_whole_frame(tmp_path):
    body = "record(folder, (time.sleep(0.001) or each for each in exposures(50_000, (64, 64))))"
    with child(tmp_path, body) as process:
        stack, deadline = tmp_path / "frames.mrc", time.monotonic() + 60
        while (not stack.exists() or stack.stat().st_size < 100_000) and time.monotonic() < deadline:
            time.sleep(0.01)
        process.kill()
    recording = open_recording(tmp_path)
    assert recording.result is None
    assert len(recording) >= max(10, (stack.stat().st_size - 1024) // 8192 - 1)
    given = exposures(50_000, (64, 64))
    assert_same(recording.observations(), [next(given) for _ in range(len(recording))])


@posix
def test_when_frames_no_longer_fit_it_says_so_once_and_keeps_the_rest(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))"
    with child(tmp_path, f"{limit}\nprint(json.dumps(record(folder, exposures(9, (64, 64)))))") as process:
        (problem,) = json.loads(process.stdout.read())
    assert "incomplete" in problem
    recording = open_recording(tmp_path)
    assert [each.problem for each in recording.observations()] == [None] * 3 + ["its pixels were not recorded"] * 6
    assert recording.result == RESULT
    assert mrcfile.validate(tmp_path / "frames.mrc", io.StringIO())


@pytest.mark.parametrize("good_writes", range(12))
def test_a_disk_that_fills_at_any_moment_is_reported_once_and_raises_nothing(tmp_path, monkeypatch, good_writes):
    write, left = AppendOnly.overwrite, iter(range(good_writes))

    def filling(self, offset, content):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, offset, content)

    monkeypatch.setattr(AppendOnly, "overwrite", filling)
    (problem,) = record(tmp_path, exposures(4))
    assert "No space left on device" in problem
    if good_writes >= 2:
        recording = open_recording(tmp_path)
        assert_same(recording.observations(), list(exposures(4))[: len(recording)])


@pytest.fixture
def disk(monkeypatch):
    """Writes no frame until it is set."""
    ready, append = threading.Event(), StackWriter.append
    monkeypatch.setattr(StackWriter, "append", lambda self, pixels: ready.wait(60) and append(self, pixels))
    yield ready
    ready.set()


def test_a_slow_disk_costs_pixels_and_never_holds_up_the_loop(tmp_path, monkeypatch, disk):
    monkeypatch.setattr(recorder, "MAX_WAITING_BYTES", 2 * 6 * 8 * 2)
    problems = []
    with Recorder(tmp_path, **START, on_problem=problems.append) as recording:
        for observation in exposures(5):
            recording.add(observation)
        disk.set()
    assert ["too slow" in problem for problem in problems] == [True]
    assert [each.pixels is not None for each in open_recording(tmp_path).observations()] == [True] * 2 + [False] * 3


def test_a_hung_disk_bounds_the_queue_and_the_wait(tmp_path, monkeypatch, disk):
    monkeypatch.setattr(recorder, "MAX_WAITING_RECORDS", 10)
    monkeypatch.setattr(recorder, "STALL_S", 0.05)
    problems = []
    with Recorder(tmp_path, **START, on_problem=problems.append) as recording:
        recording.add(next(exposures(1)))
        for _ in range(100):
            recording.on_event(Notice("waiting"))
    assert ["does not keep up" in problem for problem in problems] == [True]
    disk.set()
    for thread in threading.enumerate():
        if thread.name == "recorder":
            thread.join(60)
    assert 9 <= len(list(open_recording(tmp_path).events())) <= 10


def test_a_servers_text_is_no_formula_in_the_table(tmp_path):
    record(tmp_path, [Observation(0.0, Optics(), None, "=1+1\nx;@SUM(A1)")])
    assert (tmp_path / "tilts.csv").read_text().splitlines()[1].endswith(",'=1+1 x;'@SUM(A1)")


VERSION_1 = Path(__file__).parent / "version-1"


def test_a_recording_of_version_1_always_opens():
    recording = open_recording(VERSION_1)
    first, lost, last = recording.observations()
    assert first.pixels.tolist() == [[0, 1, 2], [3, 4, 5]]
    assert (lost.pixels, lost.problem) == (None, "lost")
    assert (last.time_s, last.optics) == (0.2, Optics(0.001 - 0.002j, 50.0, 1 + 2j, 1e-4j, 3 + 0j))
    assert recording.optics_before == START["optics_before"]
    assert recording.description.knobs == {Knob.DEFOCUS: KnobLimit(1e3, 5e3)}
    assert (recording.setup.cs_nm, recording.config.target.defocus_nm) == (2.7e6, -321)
    assert (recording.result.status, len(list(recording.events()))) == ("measured", 3)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("recording.json", '"version": 1', '"version": 2', "version 2 .* upgrade"),
        ("recording.json", '"setup"', '"other"', "recording.json: is damaged"),
        ("recording.json", '"voltage_kv": 300.0', '"voltage_kv": 0', "recording.json: is damaged"),
        ("tilts.csv", "0.2", "soon", "tilts.csv, line 4"),
        ("result.json", '"measured"', "7", "result.json: is damaged"),
    ],
)
def test_a_newer_or_damaged_recording_is_refused_by_name(tmp_path, name, old, new, message):
    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    (folder / name).write_text((folder / name).read_text().replace(old, new), newline="\n")
    with pytest.raises(BadInput, match=message):
        open_recording(folder)


@pytest.mark.parametrize("shape", [(1, 8), (8, 1)])
def test_a_frame_of_one_row_or_column_does_not_spoil_the_recording(tmp_path, shape):
    before, after = exposures(2)
    record(tmp_path, [before, *exposures(1, shape), after])
    first, line, last = open_recording(tmp_path).observations()
    assert line.pixels is None and "single row or column" in line.problem
    assert_same([first, last], [before, after])
