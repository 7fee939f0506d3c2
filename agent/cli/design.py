"""`tiltloop design`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli.options import ConfigFile, Json, Seed
from agent.cli.output import print_json, printable
from agent.paper.design.method import DEFAULT_HORIZON, DEFAULT_STARTS, MAX_HORIZON, MAX_STARTS, Search, SearchMethod
from protocols.errors import BadInput

if TYPE_CHECKING:
    from agent.paper.design.pattern import Design
    from agent.paper.design.problem import OnStage

SETTINGS = {"epilog": "Example: tiltloop design --out tilts.csv"}

Out = Annotated[Path | None, typer.Option(metavar="CSV", help="Save the pattern as a tilt table.")]
MethodName = Annotated[
    SearchMethod | None,
    typer.Option(help="The whole sequence at once (the default), the paper's receding horizon, or a baseline."),
]
Horizon = Annotated[
    int | None,
    typer.Option(min=1, max=MAX_HORIZON, help=f"Frames that the receding horizon spans ({DEFAULT_HORIZON}: greedy)."),
]
Starts = Annotated[
    int | None, typer.Option(min=1, max=MAX_STARTS, help=f"Its starts per frame ({DEFAULT_STARTS} if not given).")
]
WarmStarts = Annotated[
    int | None, typer.Option(min=0, help="How many of them carry on from the frame before (a tenth if not given).")
]
Tilts = Annotated[Path | None, typer.Option(metavar="CSV", help="Rate this tilt table instead of designing one.")]


def design(
    config: ConfigFile = None,
    out: Out = None,
    method: MethodName = None,
    horizon: Horizon = None,
    starts: Starts = None,
    warm_starts: WarmStarts = None,
    tilts: Tilts = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Design a tilt pattern, and say how far it is from the best possible."""
    from agent.config import load_config
    from agent.files.saving import check_output_path
    from agent.files.tilt_table import read_tilt_table, write_tilt_table
    from agent.paper.design.pattern import design_pattern, evaluate_pattern

    if tilts and (method, horizon, starts, warm_starts) != (None, None, None, None):
        raise BadInput("--tilts rates a table as it is; leave out --method, --horizon, --starts and --warm-starts")
    settings, search = load_config(config), Search.of(method, horizon, starts, warm_starts, seed)
    if out:
        check_output_path(out, [path for path in (config, tilts) if path], (".csv", ".txt"))
    with _progress_bar() as progress:
        if tilts:
            table = read_tilt_table(tilts)
            pattern, account = table.tilts, evaluate_pattern(settings, table.tilts, table.times_s, progress)
        else:
            pattern, account = design_pattern(settings, search, progress)
    if out:
        write_tilt_table(out, pattern, account.times_s)
    for warning in account.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if as_json:
        print_json(account)
    else:
        _print(account, out)


@contextmanager
def _progress_bar() -> Iterator[OnStage]:
    from rich import progress
    from rich.console import Console

    with progress.Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        task = bar.add_task("Starting", total=1)
        yield lambda stage, done: bar.update(task, description=stage, completed=done)


def _print(account: Design, out: Path | None) -> None:
    print(f"Pattern      {account.method}, {account.frames} frames")
    print(f"Cost         {account.cost:.4e}")
    print(f"Lower bound  {account.lower_bound:.4e}  (no pattern within the limits costs less)")
    print(f"Gap          {100 * account.gap:.1f} %")
    print(f"\n{'State':<12} {'Weight':>6}   Predicted sigma")
    for (name, sigmas), weight in zip(account.predicted_sigmas.items(), account.weights.values(), strict=True):
        print(f"{name:<12} {weight:6.3f}   " + ", ".join(f"{float(f'{sigma:.3g}'):g}" for sigma in sigmas))
    print(f"\nSaved {printable(str(out))}" if out else "\nNot saved; give --out to keep the pattern.")
