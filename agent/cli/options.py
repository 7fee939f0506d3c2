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
