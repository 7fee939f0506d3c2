"""`tiltloop demo`."""

from __future__ import annotations

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import ConfigFile, Json, Seed
from agent.cli.output import printable
from agent.cli.outputs import Log, LogFormat, Publish, open_events
from protocols import BadInput

SETTINGS = {"epilog": "Example: tiltloop demo --seed 3 --specimen carbon"}


class Specimen(StrEnum):
    GOLD = "gold"
    CARBON = "carbon"
    CRYSTAL = "crystal"


class Microscope(StrEnum):
    SIM = "sim"
    DE_TWIN = "de-twin"


def demo(
    seed: Seed = 0,
    specimen: Annotated[Specimen | None, typer.Option(help="Gold foil if not given.")] = None,
    microscope: Annotated[Microscope, typer.Option(help="Our simulator, or a third party's.")] = Microscope.SIM,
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
    from agent.demo import demo_microscope, new_folder
    from agent.recording import require_new
    from agent.results import Truth
    from protocols.client import run_async

    settings = load_config(config)
    if record:
        require_new(record)
    with demo_microscope(*_command(microscope, specimen, seed)) as served, open_events(log, publish) as events:
        folder, before = record or new_folder(), served.distances(settings.target.defocus_nm)
        result = run_async(align_at(served.address, None, Job(settings, record=folder), events))
        result = replace(result, truth=Truth(before, served.distances(settings.target.defocus_nm)))
    try:
        print_result(result, as_json)
    finally:
        _report(folder)


def _command(microscope: Microscope, specimen: Specimen | None, seed: int) -> tuple[str, list[str]]:
    from agent.demo import TRUTH_FILE

    if microscope is Microscope.SIM:
        return "sim", ["--seed", str(seed), "--specimen", specimen or Specimen.GOLD, "--truth-file", TRUTH_FILE]
    if specimen:
        raise BadInput("de-twin brings its own specimen; leave out --specimen")
    options = (f"seed={seed}", "misalign=true", f"truth_file={TRUTH_FILE}")
    return "agent", ["bridge", "de-twin", *(f"--option={option}" for option in options)]


def _report(folder: Path) -> None:
    from agent.report import write_report

    try:
        write_report(folder, page := folder / "report.html")
    except BadInput as error:
        print(f"There is no report: {printable(str(error))}", file=sys.stderr)
    else:
        print(printable(f"The recording is in {folder}, and its report is {page}"), file=sys.stderr)
