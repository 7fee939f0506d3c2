"""The config, the resolution and the target defocus that `tiltloop setup` keeps for a microscope."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from agent.settings import config_table, option_table
from agent.site import Site
from protocols import BadInput

# By field of `Site`: the config's key that says the same, and the question.
AIMS = {
    "resolution_a": ("tolerance", "coma_nm", "The resolution that you aim for, in Å, such as 2"),
    "target_defocus_nm": ("target", "defocus_nm", "The defocus to reach, in nm, such as -1000 for 1 µm of underfocus"),
}


def with_given_aims(
    site: Site, config: Path | None, resolution_a: float | None, target_defocus_nm: float | None
) -> tuple[Site, list[str]]:
    """Returns the site with what the options give in place of what it had, and the aims that are still to be asked."""
    options = {"resolution_a": resolution_a, "target_defocus_nm": target_defocus_nm}
    option_table(options)
    table = config_table(config)
    given: dict[str, Any] = {
        name: value
        for name, value in options.items()
        if value is not None or AIMS[name][1] in table.get(AIMS[name][0], {})
    }
    return replace(site, config=config or site.config, **given), [name for name in AIMS if name not in given]


def asked_for_aims(site: Site, names: Iterable[str]) -> Site:
    """Enter, or Ctrl+C, leaves an aim as it is."""
    with suppress(typer.Abort):
        for name in names:
            answer: dict[str, Any] = {name: _ask(name, getattr(site, name))}
            site = replace(site, **answer)
    return site


def _ask(name: str, now: float | None) -> float | None:
    question = f"{AIMS[name][2]} (Enter {'to skip' if now is None else f'keeps {now:g}'})"
    while answer := typer.prompt(question, default="", show_default=False, err=True).strip():
        try:
            value = float(answer.replace("−", "-"))
            option_table({name: value})
            return value
        except ValueError as error:
            typer.echo(
                error if isinstance(error, BadInput) else "Type the number alone, with a decimal point.", err=True
            )
    return now
