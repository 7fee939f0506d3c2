"""`tiltloop report`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import Json
from agent.cli.output import print_json, printable

SETTINGS = {"epilog": "Example: tiltloop report my-run --out page.html"}


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A recording, from `tiltloop run --record`.")],
    out: Annotated[Path | None, typer.Option(metavar="HTML", help="By default, report.html in the recording.")] = None,
    as_json: Json = False,
) -> None:
    """Write one self-contained page about a recorded run."""
    from agent.report import write_report

    page = out or folder / "report.html"
    write_report(folder, page)
    if as_json:
        print_json({"report": str(page)})
    else:
        print(f"The report is in {printable(str(page))}", file=sys.stderr)
