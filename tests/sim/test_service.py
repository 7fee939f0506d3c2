"""The simulator as a process, and the faults of its link."""

import asyncio
import subprocess
import sys

import pytest

from protocols import FrameLost, Unreachable
from protocols.client import Client
from sim import Camera, Fault, Scenario, VirtualMicroscope
from sim.link import FaultyLink


def small(*faults):
    return Scenario(paced=False, camera=Camera(shape=(32, 32)), fault=faults)


def sent(fault, numbers=(0, 1, 2)):
    link = FaultyLink(VirtualMicroscope(small(fault)))
    sends = [send for n in numbers for send in link("expose", n, [bytes([n]), b"abcd"])]
    return [(delay, header[0], len(pixels)) for delay, (header, pixels) in sends]


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (Fault(kind="lost_frame", frame=1), [(0, 0, 4), (0, 2, 4)]),
        (Fault(kind="late_frame", frame=1, duration_s=3), [(0, 0, 4), (3, 1, 4), (0, 2, 4)]),
        (Fault(kind="duplicate_frame", frame=1), [(0, 0, 4), (0, 1, 4), (0, 1, 4), (0, 2, 4)]),
        (Fault(kind="reordered_frame", frame=1), [(0, 0, 4), (0, 2, 4), (0, 1, 4)]),
        (Fault(kind="truncated_frame", frame=1), [(0, 0, 4), (0, 1, 2), (0, 2, 4)]),
        (Fault(kind="lost_reply", operation="expose", frames=2), [(0, 2, 4)]),
    ],
)
def test_the_link_does_to_frames_what_the_fault_says(fault, expected):
    assert sent(fault) == expected


async def test_the_truth_is_updated_when_control_ends(virtual_microscope):
    before = virtual_microscope.truth()["c20"]
    async with Client.connect(virtual_microscope.address) as client, client.control():
        await client.set(defocus=400.0)
        frame = await client.expose(5e-3)
    assert (frame.pixels.shape, frame.optics.probe_tilt) == ((512, 512), 5e-3)
    assert virtual_microscope.truth()["c20"] - before == pytest.approx(400, rel=0.08)


async def test_an_agent_meets_a_cut_frame_and_a_restart_and_the_next_run_works(start_microscope):
    cut, restart = Fault(kind="truncated_frame", frame=1), Fault(kind="restart", frame=2, duration_s=0.1)
    microscope = start_microscope(small(cut, restart, Fault(kind="truncated_frame", frame=4)))
    async with Client.connect(microscope.address) as client:
        with pytest.raises(Unreachable):
            async with client.control():
                await client.expose(1e-3)
                with pytest.raises(FrameLost):
                    await client.expose(2e-3)
                await client.expose(3e-3)
                await asyncio.wait_for(client.expose(3e-3), 30)
    async with Client.connect(microscope.address) as client, client.control():
        assert (await client.status()).optics.probe_tilt == 0
        outcomes = await asyncio.gather(client.expose(0j), client.expose(0j), return_exceptions=True)
    assert [isinstance(outcome, FrameLost) for outcome in outcomes] == [False, True]


def test_the_command_names_a_bad_option_and_ignores_a_sim_in_the_working_directory(tmp_path):
    (tmp_path / "sim.py").write_text("raise SystemExit(77)")
    command = [sys.executable, "-P", "-m", "agent", "sim", "--preset", "magic"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert "preset" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_simulator_that_cannot_start_says_why(start_microscope):
    with pytest.raises(Unreachable, match="unknown key sead"):
        start_microscope("sead = 3")
