"""The demo's microscope, a process of its own, and its score. The loop is given only the address."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from agent.files.saving import save_bytes
from agent.recording import layout
from agent.results import Result, distances, to_json
from protocols import BadInput
from protocols.process import DidNotStart, server_process
from protocols.stage_control import StageControl
from protocols.truth import read_truth

START_S = 300.0  # de-twin compiles its kernels when it is first used
TRUTH_FILE = "{truth}"  # in an argument, stands for the file that the microscope writes its true aberrations to


@dataclass(frozen=True)
class DemoMicroscope:
    address: str
    truth_file: Path
    log: Path

    @property
    def stage(self) -> StageControl:
        """Of our simulator, if it was started with a `scenario`."""
        return StageControl.announced_in(self.log.read_text(errors="replace"))

    def distances(self, target_defocus_nm: float) -> dict[str, float]:
        """From the target, in nm, as of the start or of the last end of control."""
        return distances(read_truth(self.truth_file), target_defocus_nm)


@contextmanager
def demo_microscope(module: str, arguments: Sequence[str], scenario: str = "") -> Iterator[DemoMicroscope]:
    """Runs `python -m module`. Ctrl+C is kept for the agent. `scenario` is the text of a file for our simulator."""
    with TemporaryDirectory(prefix="tiltloop-demo-") as folder:
        log, truth = Path(folder, "log"), Path(folder, "truth.json")
        options = [each.replace(TRUTH_FILE, str(truth)) for each in arguments]
        if scenario:
            (file := Path(folder, "scenario.toml")).write_text(scenario)
            options += ["--scenario", str(file), "--stage-control", "tcp://127.0.0.1:0"]
        try:
            with server_process(module, options, log, start_s=START_S, own_group=True) as (_, address):
                yield DemoMicroscope(address, truth, log)
        except DidNotStart as error:
            if error.returncode == BadInput.exit_code:
                raise BadInput(error.said) from error
            raise


@contextmanager
def import_report_meanwhile() -> Iterator[None]:
    """Matplotlib takes a second to import, and so does the microscope to start. A failure shows at the real import."""
    with ThreadPoolExecutor(1, "import") as worker:
        worker.submit(import_module, "agent.report")
        yield


def save_scored(folder: Path, result: Result) -> None:
    """The loop recorded its result before the truth could be read."""
    save_bytes(folder / layout.RESULT, to_json(result))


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
