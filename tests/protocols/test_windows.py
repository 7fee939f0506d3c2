"""What differs on Windows. All but the restart script also run elsewhere."""

import asyncio
import os
import subprocess
import sys
from pathlib import Path

import pytest

import agent
from protocols import MicroscopeClient, MicroscopeError, Unreachable
from protocols.truth import read_truth, write_truth
from sim import Scenario, VirtualMicroscope
from tests.protocols.bench import ANY_PORT, PATIENCE_S, ROOT, bridge

# A column that outlives its bridge, as a real one does. A tilt along y makes the bridge crash.
COLUMN = """
import os, pathlib
from dataclasses import replace
from protocols import BadInput
from tests.protocols.bench import Bench

class Column(Bench):
    def __init__(self):
        super().__init__()
        self.file = pathlib.Path("tilt")
        if pathlib.Path("enough").exists():
            raise BadInput("that is enough")
        self.optics = replace(self.optics, probe_tilt=complex(self.file.read_text()))

    def apply(self, optics):
        super().apply(optics)
        self.file.write_text(str(optics.probe_tilt))
        if optics.probe_tilt.imag:
            os._exit(1)
"""


@pytest.fixture
def tilt(tmp_path):
    (tmp_path / "column.py").write_text(COLUMN)
    (tmp_path / "tilt").write_text("0")
    return lambda: complex((tmp_path / "tilt").read_text())


def test_align_async_works_from_asyncio_run():
    microscope = VirtualMicroscope(Scenario(specimen="film", paced=False, real_pauses=False))
    microscope.set_aberrations({"c20": -900})
    result = asyncio.run(agent.align_async(microscope, resolution_a=3, target_defocus_nm=-700))
    assert result.status == "converged", result.message
    assert microscope.truth()["c20"] == pytest.approx(-700, abs=100)


def test_a_killed_bridges_tilt_is_removed_at_its_next_start(tmp_path, tilt, monkeypatch):
    with bridge("column:Column", cwd=tmp_path) as (process, address), MicroscopeClient(address) as microscope:
        with pytest.raises(MicroscopeError), microscope.control():
            microscope.expose(2e-3)
            process.kill()
            process.wait()
            monkeypatch.setattr("protocols.client.connection.RELEASE_WAIT_S", 0.1)
        assert tilt() == 2e-3
    with bridge("column:Column", cwd=tmp_path):
        assert tilt() == 0


@pytest.mark.skipif(sys.platform != "win32", reason="needs cmd.exe")
def test_the_script_starts_a_crashed_bridge_again_and_ends_on_a_wrong_option(tmp_path, tilt):
    environment = os.environ | {"TILTLOOP_PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    command = ["cmd", "/c", str(ROOT / "scripts/windows/bridge.cmd"), "column:Column", "--bind", ANY_PORT]
    with subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True) as script:
        try:
            for last in (False, True):
                address = script.stdout.readline().removeprefix("listening on ").strip()
                assert tilt() == 0
                if last:
                    (tmp_path / "enough").touch()
                with MicroscopeClient(address) as microscope, pytest.raises(Unreachable), microscope.control():
                    microscope.expose(1e-3j)
            assert (script.wait(4 * PATIENCE_S), tilt()) == (2, 1e-3j)
        finally:
            script.kill()


@pytest.mark.parametrize("code_page", ["cp437", "cp932", "cp1251", "ascii"])
def test_redirected_output_is_spelled_in_any_code_page(code_page):
    program = "import atexit; atexit.register(print, 'π/4 at 2 Å ± 1 µm ☃'); from agent.cli import main; main()"
    environment = os.environ | {"PYTHONIOENCODING": f"{code_page}:surrogateescape"}
    done = subprocess.run(
        [sys.executable, "-c", program, "run", "--help"], cwd=ROOT, env=environment, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")
    last = done.stdout.decode(code_page).splitlines()[-1]
    assert (
        last.replace("π", "pi").replace("Å", "A").replace("±", "+/-").replace("µ", "u")
        == r"pi/4 at 2 A +/- 1 um \u2603"
    )


def test_a_file_is_replaced_although_a_reader_has_it_open_for_a_moment(tmp_path, monkeypatch):
    def refused_while_open(draft, target):
        if not reader.closed:
            raise PermissionError(13, "Access is denied")
        return rename(draft, target)

    write_truth(path := tmp_path / "truth.json", {"c20": 1})
    rename, reader = Path.replace, path.open()
    if sys.platform != "win32":
        monkeypatch.setattr(Path, "replace", refused_while_open)
    monkeypatch.setattr("protocols.replacing.time.sleep", lambda _: reader.close())
    write_truth(path, {"c20": 2})
    reader.close()
    assert read_truth(path) == {"c20": 2}
