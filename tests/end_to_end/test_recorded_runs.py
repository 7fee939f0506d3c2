import errno
import os

import pytest
from msgspec.structs import replace

from agent.config import Pattern, load_config
from agent.microscope.restore import restore_optics
from agent.offline import replay
from agent.recording import open_recording, recorder
from agent.results import KnobChange
from protocols import BadInput, Optics, Refused
from protocols.client import Client, run_async
from sim import Drift, Fault
from tests.command import tiltloop
from tests.end_to_end.rig import WIDE, stubbed


def assert_replays(folder, live):
    replayed = replay(open_recording(folder))
    assert replayed.corrections == live.corrections
    assert (replayed.aberrations, replayed.frames) == (live.aberrations, live.frames)


def restore(rig, folder, **options):
    async def put_back():
        async with Client.connect(rig.address) as client:
            return await restore_optics(client, open_recording(folder), **options)

    return run_async(put_back())


def test_a_run_with_faults_replays_to_the_same_estimate(serve, tmp_path):
    rig = serve(Fault("truncated_frame", 3), Fault("blanked_beam", 6), Fault("stage_jump", 12, by_nm=(3, 1)))
    live = rig.align(record=tmp_path)
    rig.assert_aligned_by(live)
    assert_replays(tmp_path, live)


@stubbed
def test_an_existing_recording_stops_the_run_before_its_first_tilt(rig, tmp_path):
    first, commands = rig.align(record=tmp_path), len(rig.applied)
    with pytest.raises(BadInput, match="never overwritten"):
        rig.align(record=tmp_path)
    assert (len(rig.applied), open_recording(tmp_path).result) == (commands, first)


@stubbed
def test_a_disk_that_fills_at_the_very_end_is_reported_too(rig, tmp_path, monkeypatch):
    def no_room_for_the_result(path, content, write=recorder.write_new):
        if path.name == "result.json":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(path, content)

    monkeypatch.setattr(recorder, "write_new", no_room_for_the_result)
    result = rig.align(record=tmp_path)
    rig.assert_aligned_by(result)
    assert sum(os.strerror(errno.ENOSPC) in warning for warning in result.warnings) == 1


@stubbed
def test_restore_goes_back_in_steps_that_the_microscope_allows(rig, tmp_path):
    rig.apply(before := Optics(defocus=150.0, stigmator=20 - 10j, beam_tilt=1e-4j))
    rig.align(record=tmp_path, keep_frames=False)
    rig.apply(Optics(defocus=5000.0, stigmator=1200j))
    with pytest.raises(Refused, match="someone has moved defocus"):
        restore(rig, tmp_path)
    assert restore(rig, tmp_path, force=True).defocus_nm == -4850
    assert rig.read() == before
    assert restore(rig, tmp_path) == KnobChange()


@stubbed
def test_restore_refuses_another_microscope(serve, tmp_path):
    serve().align(record=tmp_path, keep_frames=False)
    other = serve(preset="corrected")
    with pytest.raises(Refused, match="connect to that microscope"):
        restore(other, tmp_path)
    assert other.applied == []


def test_noise_learns_the_vibration_and_writes_a_config_that_design_and_run_take(serve, tmp_path, request):
    rig, learned = serve(drift=Drift(vibration_nm=0.03)), tmp_path / "learned.toml"
    folders = [tmp_path / "one", tmp_path / "two"]
    for folder in folders:
        rig.align(replace(WIDE, pattern=Pattern(frames=40)), measure_only=True, record=folder, keep_frames=False)
    code, found = tiltloop("noise", *folders, "--out", learned)
    assert code == 0
    # 60 residuals an axis leave 9 % of error.
    assert (found["sigma_x_nm"], found["sigma_y_nm"]) == pytest.approx((0.03, 0.03), rel=0.3)
    assert load_config(learned).noise.matrix() == tuple(map(tuple, found["covariance_nm2"]))
    assert tiltloop("design", "--config", learned, "--out", tmp_path / "tilts.csv")[0] == 0
    request.getfixturevalue("stub_estimator")
    code, result = tiltloop("run", "--connect", rig.address, "--config", learned, "--publish", "off")
    assert (code, result["status"]) == (0, "converged")
