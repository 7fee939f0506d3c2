"""`tiltloop demo`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli.options import ConfigFile, Json, MethodName, MethodOption, Seed
from agent.cli.output import printable
from agent.cli.outputs import Log, LogFormat, Publish, open_events
from agent.events import EventStream, Notice
from agent.labs import Lab, lab_config
from protocols import BadInput

if TYPE_CHECKING:
    from agent.config import Config
    from agent.microscope.calibration_file import Calibration

SETTINGS = {"epilog": "Example: tiltloop demo --seed 3 --specimen carbon"}
CALIBRATION_FILE = "calibration.toml"
DEFAULT_LAB = Lab.CRYO_300KV


class SpecimenName(StrEnum):
    GOLD = "gold"
    CARBON = "carbon"
    CRYSTAL = "crystal"


class Microscope(StrEnum):
    SIM = "sim"
    DE_TWIN = "de-twin"


def demo(
    seed: Seed = 0,
    lab: Annotated[
        Lab | None, typer.Option(help=f"A microscope with its target and tolerances; {DEFAULT_LAB} if not given.")
    ] = None,
    specimen: Annotated[SpecimenName | None, typer.Option(help="The lab's own if not given.")] = None,
    microscope: Annotated[Microscope, typer.Option(help="Our simulator, or a third party's.")] = Microscope.SIM,
    miscalibrated: Annotated[
        bool, typer.Option("--miscalibrated", help="Knobs with wrong axes and scales, which are calibrated first.")
    ] = False,
    night: Annotated[
        bool, typer.Option("--night", help="A short collection, with `tiltloop focus` at each stop.")
    ] = False,
    method: MethodOption = MethodName.COMBINED,
    config: ConfigFile = None,
    record: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the recording and the report; tiltloop-demo if not given.")
    ] = None,
    log: Log = LogFormat.AUTO,
    publish: Publish = None,
    as_json: Json = False,
) -> None:
    """Start a misaligned virtual microscope, correct it, and show before and after."""
    from msgspec.structs import replace

    from agent.cli.summary import print_result
    from agent.config import load_config
    from agent.control.commands import align_at
    from agent.control.session import Job
    from agent.demo import demo_microscope, import_report_meanwhile, new_folder, save_scored
    from agent.microscope.calibration_file import Calibrations, add_calibration
    from agent.recording.recorder import require_new
    from agent.results import Truth
    from protocols.client import run_async

    command = _command(microscope, lab, specimen, seed, miscalibrated)
    if night:
        from agent.cli import demo_night

        if microscope is not Microscope.SIM or miscalibrated or method is not MethodName.COMBINED:
            raise BadInput("--night cannot go with --microscope, --miscalibrated or --method; leave those out")
        return demo_night.night(command[1], lab or DEFAULT_LAB, config, seed, record, as_json)
    settings = lab_config(lab or DEFAULT_LAB, config) if microscope is Microscope.SIM else load_config(config)
    if record:
        require_new(record)
    with import_report_meanwhile(), demo_microscope(*command) as served, open_events(log, publish) as events:
        before = served.distances(settings.target.defocus_nm)
        calibration = _calibrate(served.address, settings, events) if miscalibrated else None
        folder = record or new_folder()
        calibrations = Calibrations(folder / CALIBRATION_FILE, (calibration,)) if calibration else None
        job = Job(settings, record=folder, calibrations=calibrations, method=method.value)
        result = run_async(align_at(served.address, None, job, events))
        result = replace(result, truth=Truth(before, served.distances(settings.target.defocus_nm)))
    result = replace(result, calibration_frames=calibration.frames) if calibration else result
    try:
        print_result(result, as_json)
    finally:
        with _reporting_failure("The demo's folder is incomplete"):
            save_scored(folder, result)
            if calibration:
                add_calibration(folder / CALIBRATION_FILE, calibration)
        with _reporting_failure("There is no report"):
            _report(folder)


def _command(
    microscope: Microscope, lab: Lab | None, specimen: SpecimenName | None, seed: int, miscalibrated: bool
) -> tuple[str, list[str]]:
    from agent.demo import TRUTH_FILE

    if microscope is Microscope.SIM:
        arguments = ["--seed", str(seed), "--lab", lab or DEFAULT_LAB, "--truth-file", TRUTH_FILE]
        arguments += ["--specimen", specimen] if specimen else []
        # Unpaced, because its coils' waits add up to two minutes. The frames are the same.
        return "sim", arguments + ["--miscalibrated", "--unpaced"] * miscalibrated
    if lab:
        raise BadInput("--lab names a microscope of our simulator; leave it out with de-twin")
    if specimen:
        raise BadInput("de-twin brings its own specimen; leave out --specimen")
    options = (f"seed={seed}", "misalign=true", f"realistic={str(miscalibrated).lower()}", f"truth_file={TRUTH_FILE}")
    return "agent", ["bridge", "de-twin", *(f"--option={option}" for option in options)]


def _calibrate(address: str, settings: Config, events: EventStream) -> Calibration:
    from agent.calibration.procedure import calibrate_at
    from agent.calibration.summary import summarise_calibration
    from protocols.client import run_async

    calibration = run_async(calibrate_at(address, None, settings, events))
    for line in summarise_calibration(calibration):
        events.emit(Notice(message=line))
    return calibration


def _report(folder: Path) -> None:
    from agent.report import write_report

    write_report(folder, page := folder / "report.html")
    print(printable(f"The recording is in {folder}, and its report is {page}"), file=sys.stderr)


@contextmanager
def _reporting_failure(consequence: str) -> Iterator[None]:
    try:
        yield
    except BadInput as error:
        print(f"{consequence}: {printable(str(error))}", file=sys.stderr)
