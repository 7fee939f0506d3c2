"""`tiltloop monitor`."""

from __future__ import annotations

import signal
import sys
from contextlib import closing, suppress
from typing import Annotated

import typer

from agent.cli.outputs import Log, LogFormat
from agent.service.welcome import DEFAULT_EVENTS_ADDRESS
from protocols.options import Keys

SETTINGS = {"epilog": f"Example: tiltloop monitor --connect {DEFAULT_EVENTS_ADDRESS}"}


def monitor(
    connect: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The agent's --publish address, not the microscope's.")
    ] = DEFAULT_EVENTS_ADDRESS,
    keys: Keys = None,
    log: Log = LogFormat.AUTO,
    as_json: Annotated[bool, typer.Option("--json", help="Print each event as one line of JSON.")] = False,
) -> None:
    """Follow a running agent from another terminal, until Ctrl+C."""
    from agent.display.lines import remark
    from agent.display.screen import Screen
    from agent.service.follower import Follower
    from agent.service.subscriber import messages

    screen = Screen(LogFormat.JSON if as_json else log, sys.stdout)
    follower = Follower(screen, screen.forget)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the terminal gets its cursor back
    with (
        suppress(KeyboardInterrupt),
        screen.showing() as writer,
        closing(messages(connect, keys, lambda text: screen(remark(text)), writer.is_alive)) as arriving,
    ):
        for parts in arriving:
            follower.receive(parts)
