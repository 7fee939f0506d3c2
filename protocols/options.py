"""Command-line options that every program with a socket shares."""

from pathlib import Path
from typing import Annotated

import typer

from protocols.address import DEFAULT_ADDRESS

__all__ = ["DEFAULT_ADDRESS", "Allow", "Bind", "Insecure", "Keys"]

Bind = Annotated[str, typer.Option("--bind", metavar="ADDRESS", help="Where to listen. Port 0 picks a free one.")]
Keys = Annotated[
    Path | None, typer.Option("--keys", metavar="DIR", help="This program's folder of keys, from `tiltloop keys`.")
]
Allow = Annotated[
    Path | None,
    typer.Option(
        "--allow", metavar="DIR", help="The clients' public keys, if not in `allowed` inside the keys folder."
    ),
]
Insecure = Annotated[bool, typer.Option("--insecure", help="Listen beyond this machine without keys, open to anyone.")]
