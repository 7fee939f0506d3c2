"""Options that several commands share."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class MethodName(StrEnum):
    COMBINED = "combined"
    SHIFT = "shift"
    ZEMLIN = "zemlin"


METHODS = "Contrast with image shifts, shifts alone, or Thon rings."
MethodOption = Annotated[MethodName, typer.Option(help=METHODS)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document on stdout, and nothing else.")]
ConfigFile = Annotated[
    Path | None, typer.Option("--config", metavar="TOML", help="Settings; see docs/reference/config.md.")
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same outcome.")]
Connect = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="The microscope. By default the site file's, or else tcp://127.0.0.1:5555."),
]
Voltage = Annotated[float | None, typer.Option("--kv", help="Accelerating voltage, if the file does not say.")]
PixelSize = Annotated[float | None, typer.Option(help="Pixel size at the specimen, if the file does not say.")]
OutFile = Annotated[Path | None, typer.Option("--out", help="Also save the result, as .json or .csv.")]
CalibrationFile = Annotated[Path | None, typer.Option(metavar="FILE", help="From `tiltloop calibrate`.")]
Record = Annotated[Path | None, typer.Option(metavar="DIR", help="Record the run in this new folder.")]
NoFrames = Annotated[bool, typer.Option("--no-frames", help="Record everything but the pixels.")]
TargetDefocus = Annotated[
    float | None, typer.Option(metavar="NM", help="The defocus to reach; negative is underfocus.")
]
Resolution = Annotated[
    float | None,
    typer.Option(
        metavar="D",
        help="The resolution that coma must allow, in Å. Defocus and astigmatism get 100 and 20 nm, if not given.",
    ),
]
DefocusTolerance = Annotated[
    float | None, typer.Option(metavar="NM", help="How far the defocus may be from the target.")
]
AstigmatismTolerance = Annotated[float | None, typer.Option(metavar="NM", help="The astigmatism that may be left.")]
ComaTolerance = Annotated[float | None, typer.Option(metavar="NM", help="The coma that may be left, as 3·B2.")]
Only = Annotated[
    str | None,
    typer.Option(metavar="NAMES", help="Correct only these, such as `defocus` or `defocus,astigmatism`."),
]
NoProbingFocus = Annotated[bool, typer.Option("--no-probing-focus", help="Never step the focus away to measure.")]
Since = Annotated[
    str | None, typer.Option(metavar="TIME", help="From this time on: such as `12h`, `18:00` or `2026-03-14 18:00`.")
]
