"""`tiltloop sim`, which is `python -m sim`."""

from __future__ import annotations

import os
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from protocols import TiltloopError
from protocols.code_page import spell_what_streams_lack
from protocols.help import Command
from protocols.options import DEFAULT_ADDRESS, Allow, Bind, Insecure, Keys
from sim.labs import LABS, named_scenario
from sim.scenario import BuiltInSpecimen, Scenario, load_scenario, overridden

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="markdown")


@app.command(cls=Command, epilog=f"Example: tiltloop sim --bind {DEFAULT_ADDRESS} --seed 3 --specimen carbon")
def sim(
    bind: Bind = DEFAULT_ADDRESS,
    scenario: Annotated[
        Path | None,
        typer.Option(metavar="TOML", help="Settings and faults; see docs/reference/simulator.md. Options win."),
    ] = None,
    lab: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"{', '.join(LABS)}. A scenario file and options win.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="The same seed gives the same microscope.")] = None,
    specimen: Annotated[
        str | None, typer.Option(help=f"{', '.join(get_args(BuiltInSpecimen))}, or a micrograph's path.")
    ] = None,
    preset: Annotated[str | None, typer.Option(help="uncorrected (Cs 2.7 mm), or corrected.")] = None,
    size: Annotated[int | None, typer.Option(help="The side of a frame, in pixels.")] = None,
    frame_period_s: Annotated[float | None, typer.Option(help="Settling plus exposure. 0 is --unpaced.")] = None,
    unpaced: Annotated[bool, typer.Option("--unpaced", help="Do not wait for real time.")] = False,
    miscalibrated: Annotated[
        bool, typer.Option("--miscalibrated", help="Knobs with wrong axes and scales, backlash and slow settling.")
    ] = False,
    truth_file: Annotated[
        Path | None, typer.Option(metavar="JSON", help="Write the true aberrations here, at the start and after a run.")
    ] = None,
    stage_control: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Also listen here for a test that moves the stage.")
    ] = None,
    keys: Keys = None,
    allow: Allow = None,
    insecure: Insecure = False,
) -> None:
    """Serve a misaligned virtual microscope, until Ctrl+C."""
    from protocols.security import Security
    from sim.microscope import VirtualMicroscope
    from sim.service import run
    from sim.stage_service import serving_stage

    base = Scenario() if lab is None else named_scenario(lab)
    base = load_scenario(scenario, base) if scenario else base
    options: dict[str, Any] = {
        "seed": seed,
        "specimen": specimen,
        "preset": preset,
        "frame_period_s": frame_period_s,
        "paced": False if unpaced else None,
        "miscalibrated": miscalibrated or None,
        "camera": None if size is None else {"shape": (size, size)},
    }
    table = {key: value for key, value in options.items() if value is not None}
    microscope = VirtualMicroscope(overridden(base, table, "the command line"), truth_file)
    with serving_stage(microscope, stage_control) if stage_control else nullcontext():
        run(microscope, bind, Security(keys, allow, insecure))


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would spin on the agent's core
    spell_what_streams_lack()
    try:
        app(prog_name="tiltloop sim")
    except TiltloopError as error:
        print(f"tiltloop: {error}".translate(dict.fromkeys([*range(32), *range(127, 160)], "?")), file=sys.stderr)
        sys.exit(error.exit_code)


if __name__ == "__main__":
    main()
