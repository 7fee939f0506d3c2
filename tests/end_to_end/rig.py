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

from agent.config import Config, Limits, Pattern, Prior, Tolerance, to_toml
from agent.control.session import Job
from agent.microscope.controls import Controls
from agent.results import KnobChange
from protocols import Knob
from protocols.client import Client, run_async
from scripts.virtual_run import align, residuals
from sim import Camera, Scenario, Start, VirtualMicroscope
from tests.end_to_end.stub_estimator import tell

PATIENCE_S = 90
START = Start(c20_nm=-1100, c22_nm=(120, -60), c31_nm=(3000, 2000))
SMALL = Scenario(1, "carbon", paced=False, real_pauses=False, start=START, camera=Camera((192, 192), 0.3))
WIDE = Config(tolerance=Tolerance(10, 8, 800))
# The default tolerances. Frames this small cannot show the pixel size well enough for them, so it is stated.
TIGHT = Config(prior=Prior(pixel_size_percent=0.02, anisotropy_percent=0.02))
# A tolerance that is out of reach ends a run only once the tilts have had time to grow.
ENDLESS = Config(
    pattern=Pattern(first_tilt_mrad=14, ramp_frames=100_000),
    tolerance=Tolerance(1e-3, 1e-3, 1e-3),
    limits=Limits(frames=100_000),
)
TILTLOOP = shutil.which("tiltloop", path=sysconfig.get_path("scripts")) or "tiltloop"
stubbed = pytest.mark.usefixtures("stub_estimator")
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
        tell(pixels := super().expose(), self.truth())
        return pixels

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

    def assert_free_and_usable(self):
        self.repair()
        until(lambda: not self.busy())
        self.expose()  # the magnification goes back with the next exposure
        assert_free_and_usable(self.address)


def assert_free_and_usable(address):
    """Another agent gets control, a move and good frames at two tilts, and leaves the knobs as it found them."""

    async def use():
        async with Client.connect(address) as client, client.control():
            controls = Controls(client, before := (await client.status()).optics)
            await controls.blank(False)
            for tilt, defocus in ((2e-3, before.defocus - 50), (-2e-3j, before.defocus)):
                await controls.go_to({Knob.DEFOCUS: defocus})
                controls.request(tilt)
                seen = await controls.receive()
                assert (seen.problem, seen.optics.probe_tilt, seen.optics.defocus) == (None, tilt, defocus)
                assert seen.pixels.mean() > 1

    run_async(use())


def tolerances_off(truth, config=WIDE):
    return max(error / config.tolerance.by_name()[name] for name, error in residuals(truth, config).items())


def until(condition):
    """Asks less often as the wait goes on, which leaves the processor to what is awaited."""
    began = time.monotonic()
    while not condition():
        waited = time.monotonic() - began
        assert waited < PATIENCE_S, "it never happened"
        time.sleep(min(0.005 + waited / 10, 0.05))


def run_options(folder, address, config=WIDE):
    (folder / "settings.toml").write_text(to_toml(config))
    return ["run", "--connect", address, "--config", folder / "settings.toml", "--publish", "off"]


def tiltloop_process(*arguments, through=(), cwd=None):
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
