"""The `tiltloop` command as a process of its own."""

import signal
import socket
import time

import msgspec
import pytest

from agent.control.run_session import MAY_BE_TILTED
from agent.recording import open_recording
from agent.results import KnobChange
from protocols.client import Client, run_async
from tests.command import tiltloop
from tests.end_to_end.rig import (
    ENDLESS,
    SMALL,
    WIDE,
    agent,
    assert_free_and_usable,
    posix,
    run_options,
    stubbed,
    tiltloop_process,
    tolerances_off,
    until,
)


def wait_until_free(address):
    async def read():
        async with Client.connect(address) as client:
            return await client.status()

    until(lambda: time.sleep(0.1) or not run_async(read()).controlled)
    assert run_async(read()).optics.probe_tilt == 0


def test_two_processes_align_replay_and_restore(start_microscope, tmp_path):
    microscope, folder = start_microscope(SMALL), tmp_path / "run"
    before = microscope.truth()
    code, live = tiltloop_process(*run_options(tmp_path, microscope.address), "--record", folder)
    assert (code, live["status"]) == (0, "converged")
    assert tolerances_off(microscope.truth()) <= 1 < tolerances_off(before)
    code, status = tiltloop("status", "--connect", microscope.address)
    assert (code, status["probe_tilt_mrad"], status["controlled"]) == (0, [0, 0], False)
    assert status["defocus_nm"] == live["left_changed"]["defocus_nm"]

    code, replayed = tiltloop("estimate", folder)
    assert (code, replayed["corrections"]) == (0, live["corrections"])
    for name, value in live["aberrations"].items():
        assert replayed["aberrations"][name] == pytest.approx(value, abs=0.01 * value["sigma_re_nm"])

    assert tiltloop("restore", folder, "--connect", microscope.address)[0] == 0
    assert all(
        abs(microscope.truth()[name] - before[name]) < 0.02 * abs(before[name]) for name in ("c20", "c22", "c31")
    )


def test_the_demo_prints_the_documented_result(tmp_path, tiltloop_home):
    code, result = tiltloop_process("demo", "--seed", 1, "--publish", "off", cwd=tmp_path)
    before, after = result["truth"]["before"], result["truth"]["after"]
    assert code == 0
    for name, tolerance_nm in {"c20": 20, "c22": 5, "c31": 150}.items():
        assert result["aberrations"][name].keys() == {"re_nm", "im_nm", "sigma_re_nm", "sigma_im_nm"}
        assert after[name] <= tolerance_nm < before[name]
    assert [frame["index"] for frame in result["frames"]] == list(range(len(result["frames"])))
    assert all(frame.keys() >= {"shift_x_nm", "shift_y_nm", "peak", "flagged"} for frame in result["frames"])
    assert 0 < result["corrections"][0]["after_frame"] < len(result["frames"]) - 1
    assert len(open_recording(tmp_path / "tiltloop-demo")) == len(result["frames"])
    assert not list(tiltloop_home.iterdir())


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_ends_the_run_untilted_and_with_a_result(rig, tmp_path, name):
    with agent(tmp_path, rig.address, ENDLESS, "--record", tmp_path / "run") as running:
        running.wait_for("correction")
        running.process.send_signal(getattr(signal, name))
        code, result = running.finish()
    rig.assert_untilted()
    assert (code, result["status"]) == (3, "interrupted")
    assert msgspec.convert(result["left_changed"], KnobChange) == rig.moved()
    assert open_recording(tmp_path / "run").result.left_changed == rig.moved()
    rig.assert_free_and_usable()


@posix
def test_a_killed_agent_leaves_no_tilt_and_a_recording_that_replays_and_restores(rig, tmp_path):
    folder = tmp_path / "run"
    with agent(tmp_path, rig.address, ENDLESS, "--record", folder) as running:
        running.wait_for("correction", 2)
        running.wait_for("frame", rig.exposures + 8)
        running.process.kill()
    wait_until_free(rig.address)
    rig.assert_untilted()
    recording = open_recording(folder)
    assert recording.result is None and 0 < len(recording) <= rig.exposures
    code, replayed = tiltloop("estimate", folder)
    initial = replayed["initial_aberrations"]["c20"]
    assert code == 0 and replayed["corrections"]
    assert initial["re_nm"] == pytest.approx(SMALL.start.c20_nm, abs=15)
    assert rig.moved() != KnobChange()
    assert tiltloop("restore", folder, "--connect", rig.address)[0] == 0
    assert rig.moved() == KnobChange()
    rig.assert_free_and_usable()


@posix
def test_a_frozen_agent_loses_control_and_moves_nothing_when_it_thaws(rig, tmp_path):
    with agent(tmp_path, rig.address, ENDLESS) as running:
        running.wait_for("correction")
        running.wait_for("frame", rig.exposures + 4)
        running.process.send_signal(signal.SIGSTOP)
        wait_until_free(rig.address)
        rig.assert_untilted()
        rig.assert_free_and_usable()
        commands = len(rig.applied)
        running.process.send_signal(signal.SIGCONT)
        code, result = running.finish()
    assert (code, result["status"], len(rig.applied)) == (4, "microscope_error", commands)
    assert "lease lapsed" in result["message"]


@posix
@pytest.mark.parametrize("name", ["SIGKILL", "SIGSTOP"])
def test_a_killed_or_frozen_microscope_gives_exit_4_and_a_warning_about_the_tilt(start_microscope, tmp_path, name):
    microscope = start_microscope(SMALL)
    with agent(tmp_path, microscope.address, ENDLESS, "--record", tmp_path / "run") as running:
        running.wait_for("correction")
        microscope.process.send_signal(getattr(signal, name))
        code, result = running.finish()
    assert (code, result["status"]) == (4, "microscope_error")
    assert "stopped answering" in result["message"] and MAY_BE_TILTED in result["message"]
    assert open_recording(tmp_path / "run").result.message == result["message"]
    if name == "SIGSTOP":
        microscope.process.send_signal(signal.SIGCONT)
    else:
        microscope = start_microscope(SMALL, "--bind", microscope.address)
    wait_until_free(microscope.address)
    assert_free_and_usable(microscope.address)


@stubbed
def test_a_second_agent_gets_exit_4_and_the_first_carries_on(rig, tmp_path):
    second = []

    def intrude():
        if rig.exposures == 5:
            second.append(tiltloop_process(*run_options(tmp_path, rig.address), "--record", tmp_path / "second"))

    rig.before_exposure = intrude
    rig.assert_aligned_by(rig.align())
    ((code, refusal),) = second
    assert code == 4 and "another agent has control" in refusal["message"]
    assert not (tmp_path / "second").exists()


def test_with_no_microscope_the_agent_exits_4_within_10_s(tmp_path):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, and not listening
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with agent(tmp_path, address, WIDE, "--publish", "tcp://127.0.0.1:0") as running:
            running.wait_for("notice")  # the imports, which a loaded computer drags out, are over
            began = time.monotonic()
            code, result = running.finish()
    assert time.monotonic() - began < 10
    assert code == 4 and f"no microscope answers at {address}" in result["message"]


@posix
def test_a_full_disk_is_reported_and_the_run_converges(rig, tmp_path):
    limited = ["sh", "-c", 'ulimit -f 800 && exec "$@"', "sh"]
    code, result = tiltloop_process(*run_options(tmp_path, rig.address), "--record", tmp_path / "run", through=limited)
    assert code == 0 and tolerances_off(rig.truth()) <= 1
    assert any("is incomplete" in warning for warning in result["warnings"])
    rig.assert_untilted()
    recording = open_recording(tmp_path / "run")
    assert recording.keeps(0) and not recording.keeps(len(recording) - 1)
    assert len(recording) == rig.exposures
