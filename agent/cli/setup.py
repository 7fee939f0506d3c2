"""`tiltloop setup`."""

from __future__ import annotations

import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli.check import check_line, failure_of
from agent.cli.options import ConfigFile, Connect, Json, Resolution, TargetDefocus
from agent.cli.output import print_json, print_text, printable, surviving_lost_stdout
from agent.cli.outputs import OFF, LogFormat, open_events
from agent.cli.status import read_status, status_lines
from agent.display.progress import ProgressLine
from agent.events import Event, Notice, Tracked
from agent.site import Site, own_calibration_path, require_savable, save_site, site_for, site_path
from protocols import BadInput, MicroscopeError, NoEstimate
from protocols.options import DEFAULT_ADDRESS, Keys

if TYPE_CHECKING:
    from agent.config import Config
    from agent.microscope.calibration_file import Calibration
    from agent.results import Result
    from protocols.conformance import CheckResult

SETTINGS = {"epilog": f"Example: tiltloop setup --connect {DEFAULT_ADDRESS}"}
STEPS = ("Look", "Check", "Calibrate", "Measure only")
UNTESTED_FILE = "calibration.untested.toml"


def setup(
    connect: Connect = None,
    keys: Keys = None,
    config: ConfigFile = None,
    resolution_a: Resolution = None,
    target_defocus_nm: TargetDefocus = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Ask nothing. Needed where there is no terminal.")] = False,
    as_json: Json = False,
) -> None:
    """Prepare a microscope for its first run: look, check, calibrate and measure only.

    Says what each step will move, asks first, and puts everything back. Adds the microscope to the site file, with
    its keys, calibration, config, resolution and target, so that other commands need no options.
    """
    from agent.cli.setup_aims import asked_for_aims, with_given_aims
    from agent.cli.setup_moves import moves_of_calibration, moves_of_check, moves_of_measurement
    from agent.control.signals import interrupt_on_signals
    from agent.microscope.calibration_file import add_calibration, require_addable
    from agent.settings import settings_for

    site, open_aims = with_given_aims(site_for(connect, keys), config, resolution_a, target_defocus_nm)
    settings, dialogue = settings_for(site).config, _Dialogue(yes, as_json)
    kept, untested = site.calibration or own_calibration_path(), site_path().with_name(UNTESTED_FILE)
    require_savable()
    require_addable(kept)

    try:
        with interrupt_on_signals():
            description, status = read_status(site, refresh=True)
            if site.name not in (None, description.name, *description.former_names):  # another has taken its address
                bare = Site(site.address, site.keys, site.calibration)
                site, open_aims = with_given_aims(bare, config, resolution_a, target_defocus_nm)
                settings = settings_for(site).config
            dialogue.step("Look", *status_lines(status))
            dialogue.say("Go on only if the voltage, magnification and pixel size are the microscope's own.")
            dialogue.ask("Check", moves_of_check(description))
            checks = _check(site, dialogue)
            dialogue.ask("Calibrate", moves_of_calibration(description, settings))
            calibration = _calibrate(site, settings, dialogue)
            # Runs do not use it until the measurement has tested it, but its frames are not lost if that fails.
            untested.unlink(missing_ok=True)
            add_calibration(untested, calibration)
            dialogue.say(f"Until the next step has tested it, the calibration is kept in {untested}.")
            dialogue.ask("Measure only", moves_of_measurement(description, settings))
            result = _measure(site, settings, untested, dialogue)
    except (KeyboardInterrupt, typer.Abort):
        raise NoEstimate("setup was stopped on request, and saved no site file") from None

    add_calibration(kept, calibration)
    if not yes:
        site = asked_for_aims(site, open_aims)
    copy = save_site(replace(site, name=description.name, calibration=kept))
    untested.unlink(missing_ok=True)
    dialogue.say(
        "",
        f"Saved the site file {site_path()}, and the calibration in {kept}.",
        *([f"The previous site file is now {copy}."] if copy else []),
        "Compare Cs with the data sheet, and defocus and astigmatism with a CTF fit.",
        f"If they agree, `tiltloop run` aligns {description.name}, and `tiltloop restore --last` undoes that.",
    )
    if as_json:
        files = {"site_file": str(site_path()), "calibration_file": str(kept)}
        steps = {"microscope": status, "checks": checks, "calibration": calibration, "measurement": result}
        with surviving_lost_stdout():
            print_json({"status": "ready", "address": site.address, **files, **steps})


@dataclass(frozen=True)
class _Dialogue:
    """What the user reads and answers. A reader who has gone does not stop a step."""

    yes: bool
    as_json: bool

    def say(self, *lines: str) -> None:
        text = "\n".join(map(printable, lines))
        if self.as_json:
            _print_progress(text)
        else:
            with surviving_lost_stdout():
                print_text(text)

    def step(self, title: str, *lines: str) -> None:
        number = STEPS.index(title) + 1
        self.say(*[""] * (number > 1), f"Step {number} of {len(STEPS)}: {title}", *lines)

    def ask(self, title: str, moves: list[str]) -> None:
        """Returns only if the step may begin."""
        self.step(title, *moves)
        if self.yes:
            return
        if not (sys.stdin and sys.stdin.isatty()):
            raise BadInput("there is no terminal to ask on, so nothing was moved; pass --yes to go on without asking")
        # With its output sent to a file, the user would be asked about moves that they cannot see.
        if not (self.as_json or sys.stdout.isatty()):
            _print_progress("\n".join(moves))
        typer.confirm("Go on?", abort=True, err=True)


def _print_progress(text: str) -> None:
    with suppress(OSError):
        print(text, file=sys.stderr, flush=True)


def _check(site: Site, dialogue: _Dialogue) -> list[CheckResult]:
    from protocols.conformance import Probe, run_checks
    from protocols.conformance.checks import CHECKS

    checks, progress = [], ProgressLine("checks", _print_progress)
    with Probe.connect(site.address, site.keys) as probe:
        for check in run_checks(probe):
            checks.append(check)
            dialogue.say(check_line(check))
            progress(len(checks), len(CHECKS) - (not probe.description.image_shift_limit))
    if failure := failure_of(checks):
        raise MicroscopeError(f"{failure}. No site file was saved")
    return checks


def _calibrate(site: Site, config: Config, dialogue: _Dialogue) -> Calibration:
    from agent.calibration.procedure import calibrate_at
    from agent.calibration.summary import summarise_calibration
    from protocols.client import run_async

    with open_events(LogFormat.PLAIN, OFF) as events:

        def say(message: str) -> None:
            events.emit(Notice(message=message))

        progress = ProgressLine("frames", say)
        calibration = run_async(calibrate_at(site.address, site.keys, config, events, journal=True, progress=progress))
    dialogue.say(*summarise_calibration(calibration))
    return calibration


def _measure(site: Site, config: Config, calibration: Path, dialogue: _Dialogue) -> Result:
    from agent.control.commands import align_at
    from agent.control.session import Job
    from agent.display.summary import summarise
    from agent.microscope.calibration_file import load_calibrations
    from protocols.client import run_async

    job = Job(
        config, measure_only=True, calibrations=load_calibrations(calibration), journal=True, address=site.endpoint
    )
    with open_events(LogFormat.PLAIN, OFF) as events:

        def say(message: str) -> None:
            events.emit(Notice(message=message))

        def count(event: Event) -> None:
            if isinstance(event, Tracked):
                progress(event.frame.index + 1, job.most_frames)

        progress = ProgressLine("frames", say)
        events.subscribe(count)
        result = run_async(align_at(site.address, site.keys, job, events))
    dialogue.say(*summarise(result, sys.stdout.encoding).splitlines())
    if result.exit_code:
        failure = MicroscopeError if result.exit_code == MicroscopeError.exit_code else NoEstimate
        raise failure(
            f"the measurement failed: {result.message}. No site file was saved. "
            f"Run `tiltloop setup` again, or test the calibration with `--measure-only --calibration {calibration}`"
        )
    return result
