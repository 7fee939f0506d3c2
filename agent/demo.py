"""The demo's microscope, a process of its own, and its score. The loop is given only the address."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import msgspec

from agent.files.saving import save_bytes
from agent.recording import layout
from agent.results import USUAL_NAMES, Result
from protocols import BadInput, Unreachable

START_S = 300.0  # de-twin compiles its kernels when it is first used
STOP_S = 5.0
POLL_S = 0.02
TRUTH_FILE = "{truth}"  # in an argument, stands for the file that the microscope writes its true aberrations to


@dataclass(frozen=True)
class DemoMicroscope:
    address: str
    truth_file: Path

    def distances(self, target_defocus_nm: float) -> dict[str, float]:
        """From the target, in nm, as of the start or of the last end of control."""
        truth = json.loads(self.truth_file.read_text())
        return {name: abs(complex(*truth[name]) - (name == "c20") * target_defocus_nm) for name in USUAL_NAMES}


@contextmanager
def demo_microscope(module: str, arguments: Sequence[str]) -> Iterator[DemoMicroscope]:
    """Runs `python -m module`, on a free loopback port. A group of its own keeps Ctrl+C for the agent."""
    with TemporaryDirectory(prefix="tiltloop-demo-") as folder:
        log, truth = Path(folder, "log"), Path(folder, "truth.json")
        options = [each.replace(TRUTH_FILE, str(truth)) for each in arguments]
        with log.open("wb") as output:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, *options, "--bind", "tcp://127.0.0.1:0"],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=0 if sys.platform != "win32" else None,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
        try:
            yield DemoMicroscope(_address(process, log), truth)
        finally:
            process.terminate()
            try:
                process.wait(STOP_S)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


@contextmanager
def import_report_meanwhile() -> Iterator[None]:
    """Matplotlib takes a second to import, and so does the microscope to start. A failure shows at the real import."""
    with ThreadPoolExecutor(1, "import") as worker:
        worker.submit(import_module, "agent.report")
        yield


def save_scored(folder: Path, result: Result) -> None:
    """The loop recorded its result before the truth could be read."""
    save_bytes(folder / layout.RESULT, msgspec.json.format(msgspec.json.encode(result)) + b"\n")


def new_folder() -> Path:
    """In the working directory, so that two demos side by side get one each."""
    for number in count(1):
        folder = Path("tiltloop-demo" if number == 1 else f"tiltloop-demo-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        except OSError:
            break
        return folder
    return Path(mkdtemp(prefix="tiltloop-demo-"))


def _address(process: subprocess.Popen[bytes], log: Path) -> str:
    deadline = time.monotonic() + START_S
    while process.poll() is None and time.monotonic() < deadline:
        address, whole_line, _ = log.read_text(errors="replace").partition("listening on ")[2].partition("\n")
        if whole_line:
            return address
        time.sleep(POLL_S)
    said = log.read_text(errors="replace").strip().removeprefix("tiltloop: ") or "it printed nothing"
    if process.returncode == BadInput.exit_code:
        raise BadInput(said)
    raise Unreachable(f"the virtual microscope did not start: {said}")
