"""A small, quick virtual microscope on a loopback socket, with its truth at hand, and agents to run against it."""

import json
import shutil
import subprocess
import sys
import sysconfig
import time
from contextlib import contextmanager

import pytest
from msgspec.structs import replace

from agent.config import Config, Limits, Pattern, Tolerance, to_toml
from agent.control.session import Job
from agent.results import KnobChange
from protocols import Knob
from scripts.virtual_run import align, residuals
from sim import Camera, Scenario, Start, VirtualMicroscope

PATIENCE_S = 90
START = Start(c20_nm=-1100, c22_nm=(120, -60), c31_nm=(3000, 2000))
SMALL = Scenario(1, "carbon", paced=False, real_pauses=False, start=START, camera=Camera((192, 192), 0.3))
WIDE = Config(tolerance=Tolerance(10, 8, 800))
# A tolerance that is out of reach ends a run only once the tilts have had time to grow.
ENDLESS = Config(
    pattern=Pattern(first_tilt_mrad=14, ramp_frames=100_000),
    tolerance=Tolerance(1e-3, 1e-3, 1e-3),
    limits=Limits(frames=100_000),
)
TILTLOOP = shutil.which("tiltloop", path=sysconfig.get_path("scripts")) or "tiltloop"
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows and Wine have no POSIX signals or limits")


class Rig(VirtualMicroscope):
    """Keeps every setting that it was given. `before_exposure` runs in the driver's thread."""

    address = ""

    def __init__(self, scenario):
        super().__init__(scenario)
        self.applied = []
        self.before_exposure = lambda: None

    def apply(self, optics):
        super().apply(optics)
        self.applied.append(optics)

    def expose(self):
        self.before_exposure()
        return super().expose()

    def align(self, config=WIDE, events=None, **job):
        return align(self.address, Job(config, **job), events)

    def moved(self):
        """The knobs start at zero."""
        return KnobChange.of({knob: self.read()[knob] for knob in Knob})

    def repair(self):
        self.scenario = replace(self.scenario, fault=())

    def assert_untilted(self):
        assert any(optics.probe_tilt for optics in self.applied), "it was never tilted"
        assert self.read().probe_tilt == 0

    def assert_aligned_by(self, result, config=WIDE):
        assert result.status == "converged", result.message
        self.assert_untilted()
        assert tolerances_off(self.truth(), config) <= 1

    def assert_next_run_succeeds(self):
        self.repair()
        until(lambda: not self.busy())
        self.expose()  # the magnification goes back with the next exposure
        self.assert_aligned_by(self.align())


def tolerances_off(truth, config=WIDE):
    return max(error / config.tolerance.by_name()[name] for name, error in residuals(truth, config).items())


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def run_options(folder, address, config=WIDE):
    (folder / "settings.toml").write_text(to_toml(config))
    return ["run", "--connect", address, "--config", folder / "settings.toml", "--publish", "off"]


def tiltloop(*arguments, through=(), cwd=None):
    """The exit code and the JSON document."""
    command = [*through, TILTLOOP, *map(str, arguments), "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, cwd=cwd)
    assert "Traceback" not in done.stderr
    return done.returncode, json.loads(done.stdout)


class Agent:
    """A `tiltloop run` in the background. Its output goes to files, so that nothing has to read it."""

    def __init__(self, process, out, log):
        self.process, self._out, self._log = process, out, log

    def wait_for(self, event, count=1):
        def logged():
            ended, log = self.process.poll() is not None, self._log.read_text()
            seen = log.count(f'"event":"{event}"') >= count
            assert seen or not ended, log[-2000:]
            return seen

        until(logged)

    def finish(self):
        """The exit code and the JSON document."""
        code = self.process.wait(PATIENCE_S)
        assert "Traceback" not in self._log.read_text()
        return code, json.loads(self._out.read_text())


@contextmanager
def agent(folder, address, config, *options):
    command = [TILTLOOP, *map(str, [*run_options(folder, address, config), *options]), "--log", "json", "--json"]
    out, log = folder / "out.json", folder / "log.jsonl"
    with (
        out.open("w") as stdout,
        log.open("w") as stderr,
        subprocess.Popen(command, stdout=stdout, stderr=stderr) as it,
    ):
        try:
            yield Agent(it, out, log)
        finally:
            it.kill()
