"""`tiltloop noise`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from agent.cli.options import ConfigFile, Json
from agent.cli.output import print_json, printable

SETTINGS = {"epilog": "Example: tiltloop noise run-1 run-2 run-3 --out learned.toml"}


def noise(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Recordings from one microscope.")],
    config: ConfigFile = None,
    out: Annotated[Path | None, typer.Option(metavar="TOML", help="Save a config that has this noise.")] = None,
    as_json: Json = False,
) -> None:
    """Learn the noise of the shifts from recordings, by expectation maximisation."""
    from agent.config import load_config, to_toml
    from agent.display.words import counted
    from agent.files.saving import check_output_path, save_bytes
    from agent.paper.noise import pooled_noise
    from agent.recording import open_recording

    settings, recordings = load_config(config) if config else None, [open_recording(folder) for folder in folders]
    if out:
        check_output_path(out, [*folders, *filter(None, [config])], (".toml",))
    found = pooled_noise(recordings, settings)
    if out:
        save_bytes(out, to_toml(found.applied_to(settings or recordings[0].config)).encode())
    if as_json:
        print_json(found)
        return
    print(f"Noise        x {1e3 * found.sigma_x_nm:.1f} pm, y {1e3 * found.sigma_y_nm:.1f} pm, per frame")
    print(f"Correlation  {found.correlation:+.2f}")
    print(f"From         {found.frames} frames of {counted(found.runs, 'run')}, leaving out {found.flagged} flagged")
    print(f"EM           {'converged' if found.converged else 'had not converged'} after {found.iterations} iterations")
    print(f"\nSaved {printable(str(out))}" if out else "\nNot saved; give --out to keep it as a config.")
