"""`tiltloop track`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from agent.cli.options import Json, OutFile
from agent.cli.output import print_json, print_text, printable

SETTINGS = {"epilog": "Example: tiltloop track stack.mrc --out shifts.csv"}


class Shifts(msgspec.Struct, frozen=True):
    frames: list[dict[str, object]]  # the fields of a `tracker.Shift`, and the `file` of a single image
    warnings: list[str] = []


def track(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="A stack, single images, or a folder of them.")
    ],
    out: OutFile = None,
    as_json: Json = False,
) -> None:
    """Measure each frame's shift, in pixels, from the first good frame."""
    import tracker
    from agent.files.export import check_output_path, save_result
    from agent.files.images import open_stack

    if out:
        check_output_path(out, files)
    with open_stack(files) as stack:
        warnings, names = list(stack.warnings), stack.names
        found = tracker.track(stack, warn=warnings.append)
    shifts = Shifts([asdict(each) | ({"file": names[each.index]} if names else {}) for each in found], warnings)
    if out:
        save_result(shifts, out)
    if as_json:
        print_json(shifts)
        return
    print(f"{'frame':>5} {'x (px)':>10} {'y (px)':>10} {'sigma':>7} {'peak':>5}")
    for each in found:
        file = f"  {printable(names[each.index])}" if names else ""
        if each.flagged:
            print_text(f"{each.index:5}    flagged: {each.reason}{file}")
        else:
            place = f"{each.shift_x_px:z10.3f} {each.shift_y_px:z10.3f}"
            print_text(f"{each.index:5} {place} {each.sigma_px:7.3f} {each.peak:5.2f}{file}")
    for warning in warnings:
        print_text(f"Warning: {warning}")
