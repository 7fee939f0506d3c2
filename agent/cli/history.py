"""`tiltloop history`."""

from __future__ import annotations

import sys
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import Json, Since
from agent.cli.output import print_json, print_text, printable

SETTINGS = {"epilog": "Example: tiltloop history --since 18:00 --plot night.png"}


def history(
    instrument: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Only instruments with this in the name or the address.")
    ] = None,
    since: Since = None,
    stops: Annotated[bool, typer.Option("--stops", help="List every stop, and sum up none.")] = False,
    limit: Annotated[int | None, typer.Option(min=1, metavar="N", help="Only the latest N.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Plot the drift, as .png, .svg or .pdf.")] = None,
    as_json: Json = False,
) -> None:
    """List past runs, stops and calibrations, and plot how the alignment has drifted."""
    from agent.cli.since import parse_since
    from agent.display.history import as_document, as_table
    from agent.files.saving import check_output_path, save_bytes
    from agent.recording import journal
    from protocols import BadInput

    if plot:
        check_output_path(plot, (), (".png", ".svg", ".pdf"))
    start, part = None if since is None else parse_since(since), (instrument or "").casefold()
    found = journal.entries(lambda problem: print(f"Skipped {printable(problem)}", file=sys.stderr), start)
    wanted = (entry for entry in found if part in entry.instrument.casefold() or part in (entry.address or ""))
    entries = list(islice(wanted, limit))[::-1]
    if plot:
        from agent.display.drift_plot import drift_plot

        if not any(entry.aberrations or entry.initial_aberrations for entry in entries):
            raise BadInput(f"the journal in {journal.folder()} has no such run with an estimate to plot")
        save_bytes(plot, drift_plot(entries, plot.suffix[1:].lower()))
    if as_json:
        print_json({"version": journal.VERSION, "runs": [as_document(entry) for entry in entries]})
    else:
        print_text(as_table(entries, all_stops=stops) if entries else f"No runs in {printable(str(journal.folder()))}")
