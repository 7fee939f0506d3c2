"""`tiltloop demo --night`: a short collection on the simulator, whose astigmatism and coma creep between the stops."""

from __future__ import annotations

import random
import sys
from collections.abc import Iterator
from dataclasses import replace as changed
from datetime import datetime, timedelta
from pathlib import Path
from statistics import mean

from msgspec.structs import replace

from agent.cli.output import print_json, print_text, printable
from agent.cli.status import read_status
from agent.control.commands import align_at
from agent.control.memory import Memory
from agent.control.session import Job
from agent.demo import DemoMicroscope, demo_microscope, new_folder
from agent.events import EventStream
from agent.files.saving import save_bytes
from agent.labs import Lab, lab_config
from agent.recording import journal
from agent.recording.recorder import require_new
from agent.results import Result, Truth
from agent.settings import settings_for
from agent.site import Site
from protocols import NoEstimate, Optics
from protocols.client import run_async

STOPS, BETWEEN_S, HEIGHT_NM = 12, 600.0, 1000.0
CREEP = "[drift]\nastigmatism_nm_s = 0.005\ncoma_nm_s = 0.17\n"  # either passes a 2 Å tolerance in about an hour
HEADING = "Stop  Frames  True error on arrival > on leaving, nm\n              Defocus         Astigmatism     Coma"


def night(arguments: list[str], lab: Lab, config: Path | None, seed: int, record: Path | None, as_json: bool) -> None:
    """`arguments` are the simulator's. Saves `night.png`, and raises `NoEstimate` if a stop fails."""
    from agent.display.drift_plot import drift_plot

    target_nm = lab_config(lab, config).target.defocus_nm
    settings = settings_for(Site(), config, {"target_defocus_nm": target_nm}, stop=True)
    job = Job(settings.config, resolution_a=settings.resolution_a, memory=Memory(None), stop=True)
    if record:
        require_new(record)
    folder, results = record or new_folder(), []
    with demo_microscope("sim", [*arguments, "--unpaced"], scenario=CREEP) as served:
        description, _ = read_status(Site(served.address), refresh=False)
        _say(f"{STOPS} simulated stops, {BETWEEN_S / 60:.0f} minutes apart, each on a new area\n{HEADING}", as_json)
        for result in _stops(served, job, folder, seed):
            results.append(result)
            _say(_line(len(results), result), as_json)
    began = datetime.now().astimezone()
    entries = [
        journal.Entry(
            *(journal.VERSION, "focus", began + timedelta(seconds=BETWEEN_S * number)),
            *(f"{description.name}, simulated", description.mode, Optics()),
            aberrations=result.aberrations,
            initial_aberrations=result.initial_aberrations,
            target_defocus_nm=target_nm,
            cs_nm=description.cs_nm,
        )
        for number, result in enumerate(results)
    ]
    if any(result.aberrations for result in results):
        save_bytes(plot := folder / "night.png", drift_plot(entries, "png"))
        print(printable(f"The recordings are in {folder}, and the night's plot is {plot}"), file=sys.stderr)
    if results[-1].status == "interrupted":
        raise NoEstimate("stopped on request")
    if failed := sum(bool(result.exit_code) for result in results):
        raise NoEstimate(f"{failed} of {STOPS} stops did not succeed")
    message = f"After the first, a stop took {mean(len(result.frames) for result in results[1:]):.1f} frames"
    _say(message, as_json)
    if as_json:
        print_json({"status": "converged", "message": message, "stops": results})


def _stops(served: DemoMicroscope, job: Job, folder: Path, seed: int) -> Iterator[Result]:
    heights, target_nm = random.Random(seed), job.config.target.defocus_nm
    for number in range(1, STOPS + 1):
        before = served.distances(target_nm)
        result = run_async(align_at(served.address, None, changed(job, record=folder / f"{number:06d}"), EventStream()))
        yield replace(result, truth=Truth(before, served.distances(target_nm)))
        if result.status == "interrupted":
            return
        served.stage.pass_time(BETWEEN_S)
        served.stage.move_stage(heights.uniform(-HEIGHT_NM, HEIGHT_NM))


def _line(number: int, result: Result) -> str:
    assert result.truth
    errors = (f"{before:5.0f} > {result.truth.after[name]:<8.0f}" for name, before in result.truth.before.items())
    return (
        f"{number:4d}  {len(result.frames):6d}  {''.join(errors)}{result.message if result.exit_code else ''}".rstrip()
    )


def _say(text: str, as_json: bool) -> None:
    if as_json:
        print(text, file=sys.stderr)
    else:
        print_text(text)
