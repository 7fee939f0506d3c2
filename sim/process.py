"""A virtual microscope in a process of its own, for tests and scripts."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from protocols.process import server_process
from protocols.truth import read_truth
from sim.scenario import Scenario, to_toml

_START_S = 60.0


class MicroscopeProcess:
    """Runs `tiltloop sim` on a free loopback port until `close`, or the end of a `with` block.

    `scenario` is a `Scenario`, the path of a scenario file, or the text of one. `options` go on the command line.
    """

    def __init__(self, scenario: Scenario | Path | str = "", *options: str) -> None:
        with ExitStack() as stack:
            self._folder = Path(stack.enter_context(TemporaryDirectory(prefix="tiltloop-sim-")))
            arguments = ["--scenario", str(self._file(scenario)), "--truth-file", str(self._folder / "truth.json")]
            started = server_process("sim", [*arguments, *options], self._folder / "log", start_s=_START_S)
            self.process, self.address = stack.enter_context(started)
            self._resources = stack.pop_all()

    def truth(self) -> dict[str, complex]:
        """Returns the true aberrations in nm when an agent last gave up control, or at the start."""
        return read_truth(self._folder / "truth.json")

    def log(self) -> str:
        """Returns all that the process has printed."""
        return (self._folder / "log").read_text(errors="replace")

    def close(self) -> None:
        """Stops the process and removes its temporary files."""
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
