"""A virtual microscope in a process of its own, for tests and scripts."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import protocols
from protocols.process import server_process
from protocols.stage_control import Area, StageControl
from protocols.truth import read_truth
from sim.scenario import Scenario, to_toml

_START_S = 60.0


class MicroscopeProcess:
    """Runs `tiltloop sim` on a free loopback port until `close`, or the end of a `with` block.

    `scenario` is a `Scenario`, the path of a scenario file, or the text of one. `options` go on the command line.
    """

    def __init__(self, scenario: Scenario | Path | str = "", *options: str) -> None:
        with ExitStack() as stack:
            self._folder = Path(
                stack.enter_context(TemporaryDirectory(prefix="tiltloop-sim-", ignore_cleanup_errors=True))
            )
            arguments = ["--scenario", str(self._file(scenario)), "--truth-file", str(self._folder / "truth.json")]
            arguments += ["--stage-control", "tcp://127.0.0.1:0"]
            started = server_process("sim", [*arguments, *options], self._folder / "log", start_s=_START_S)
            self.process, self.address = stack.enter_context(started)
            self._stage = StageControl.announced_in(self.log())
            self._resources = stack.pop_all()

    def client(self) -> protocols.MicroscopeClient:
        """Returns a new client of this microscope, which `close` closes too."""
        return self._resources.enter_context(protocols.MicroscopeClient(self.address))

    def move_stage(self, height_nm: float = 0.0, area: Area = "usual") -> None:
        """Does what `VirtualMicroscope.move_stage` does."""
        self._stage.move_stage(height_nm, area)

    def pass_time(self, seconds: float) -> None:
        """Does what `VirtualMicroscope.pass_time` does."""
        self._stage.pass_time(seconds)

    def truth(self) -> dict[str, complex]:
        """Returns the true aberrations in nm as of the last end of control, `move_stage` or `pass_time`."""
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
