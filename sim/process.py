"""A virtual microscope in a process of its own, for tests and scripts."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from protocols import Unreachable
from sim.scenario import Scenario, to_toml

_START_WAIT_S = 60.0
_STOP_WAIT_S = 5.0
_POLL_S = 0.02


class MicroscopeProcess:
    """Runs `tiltloop sim` on a free loopback port until `close`, or the end of a `with` block.

    `scenario` is a `Scenario`, the path of a scenario file, or the text of one. `options` go on the command line.
    """

    def __init__(self, scenario: Scenario | Path | str = "", *options: str) -> None:
        with ExitStack() as stack:
            self._folder = Path(stack.enter_context(TemporaryDirectory(prefix="tiltloop-sim-")))
            command = [sys.executable, "-P", "-m", "sim", "--bind", "tcp://127.0.0.1:0"]
            command += ["--scenario", str(self._file(scenario)), "--truth-file", str(self._folder / "truth.json")]
            with (self._folder / "log").open("wb") as log:
                self.process = subprocess.Popen([*command, *options], stdin=subprocess.DEVNULL, stdout=log, stderr=log)
            stack.callback(self._stop)
            self.address = self._wait_for_address()
            self._resources = stack.pop_all()

    def truth(self) -> dict[str, complex]:
        """The true aberrations in nm when an agent last gave up control, or at the start."""
        document = json.loads((self._folder / "truth.json").read_text())
        return {name: complex(*value) for name, value in document.items()}

    def log(self) -> str:
        """All that the process has printed."""
        return (self._folder / "log").read_text(errors="replace")

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> MicroscopeProcess:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _file(self, scenario: Scenario | Path | str) -> Path:
        if isinstance(scenario, Path):
            return scenario
        path = self._folder / "scenario.toml"
        path.write_text(scenario if isinstance(scenario, str) else to_toml(scenario), encoding="utf-8")
        return path

    def _wait_for_address(self) -> str:
        deadline = time.monotonic() + _START_WAIT_S
        while self.process.poll() is None and time.monotonic() < deadline:
            address, whole_line, _ = self.log().partition("listening on ")[2].partition("\n")
            if whole_line:
                return address
            time.sleep(_POLL_S)
        raise Unreachable(f"the virtual microscope did not start: {self.log().strip() or 'it printed nothing'}")

    def _stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(_STOP_WAIT_S)
        except subprocess.TimeoutExpired:  # a test may have frozen it
            self.process.kill()
            self.process.wait()
