"""The simulator as a process, and the faults of its link."""

import asyncio
import os
import subprocess
import sys
from math import nan
from pathlib import Path

import pytest

import agent
from protocols import BadInput, FrameLost, MicroscopeError, Optics, Refused, Unreachable
from protocols.client import Client
from sim import Camera, Fault, Scenario, VirtualMicroscope
from sim.link import FaultyLink

ROOT = Path(__file__).parents[2]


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


@pytest.mark.parametrize(
    "kind",
    ["lost_frame", "late_frame", "duplicate_frame", "reordered_frame", "truncated_frame", "lost_reply", "restart"],
)
def test_without_a_link_its_faults_are_refused_at_the_first_use(kind):
    microscope = VirtualMicroscope(small(Fault(kind, frame=50)))
    with pytest.raises(BadInput, match=f"{kind} can happen only on a network link"):
        microscope.expose()
    with pytest.raises(MicroscopeError, match="MicroscopeProcess"):
        agent.align(microscope)


def test_a_fault_of_a_knob_that_the_column_lacks_is_refused():
    with pytest.raises(BadInput, match="uncorrected has no coma knob"):
        VirtualMicroscope(small(Fault("stuck_knob", knob="coma")))


@pytest.mark.parametrize(
    ("optics", "cause"),
    [
        (Optics(probe_tilt=0.2), "probe_tilt would be 200 mrad in total; the limit is 20 mrad"),
        (Optics(defocus=-21_000), "the limit is 20000 nm"),
        (Optics(stigmator=complex(0, nan)), "stigmator would be nan"),
        (Optics(coma=1), "no coma knob"),
        (Optics(image_shift=1), "no image_shift knob"),
    ],
)
def test_without_a_server_a_setting_beyond_a_limit_is_refused(optics, cause):
    microscope = VirtualMicroscope(small())
    with pytest.raises(Refused, match=cause):
        microscope.apply(optics)
    assert microscope.read() == Optics()


def test_the_totals_count_from_the_claim():
    microscope = VirtualMicroscope(small())
    for defocus in (15_000, 30_000):
        microscope.claim()
        microscope.apply(Optics(defocus=defocus))
    assert microscope.read().defocus == 30_000


def test_the_manuals_controller_passes_in_a_users_project_whose_home_stays_apart(tmp_path):
    example = (ROOT / "examples/test_autofocus.py").read_text(encoding="utf-8")
    assert example.partition("\n\n")[2] in (ROOT / "docs/how-to/testing.md").read_text(encoding="utf-8")
    (tmp_path / "test_autofocus.py").write_text(example, encoding="utf-8")
    (tmp_path / "test_home.py").write_text(
        "import os\ndef test_home(start_microscope):\n    assert os.environ['TILTLOOP_HOME'] != 'own'\n"
    )
    environment = os.environ | {"TILTLOOP_HOME": "own", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": ""}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "sim.pytest_plugin"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=120)
    assert "2 passed" in done.stdout, done.stdout
