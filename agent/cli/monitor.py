"""`tiltloop monitor`."""

from __future__ import annotations

import signal
import sys
from contextlib import ExitStack, closing, suppress
from typing import Annotated

import typer

from agent.cli.outputs import Log, LogFormat, Web
from agent.events import Event
from agent.service.welcome import DEFAULT_EVENTS_ADDRESS
from protocols.options import Insecure, Keys

SETTINGS = {"epilog": f"Example: tiltloop monitor --connect {DEFAULT_EVENTS_ADDRESS}"}


def monitor(
    connect: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The agent's --publish address, not the microscope's.")
    ] = DEFAULT_EVENTS_ADDRESS,
    keys: Keys = None,
    log: Log = LogFormat.AUTO,
    web: Web = None,
    insecure: Insecure = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print each event as one line of JSON.")] = False,
) -> None:
    """Follow a running agent from another terminal or a browser, until Ctrl+C."""
    from agent.display.lines import remark
    from agent.display.screen import Screen
    from agent.service.follower import Follower
    from agent.service.subscriber import messages
    from agent.service.web.state import PageState

    screen = Screen(LogFormat.JSON if as_json else log, sys.stdout)
    page = PageState()

    def show(event: Event) -> None:
        screen(event)
        page(event)

    def forget() -> None:
        screen.forget()
        page.forget()

    def absent(message: str) -> None:
        show(remark(message))
        page.absent(message)

    follower = Follower(show, forget)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the terminal gets its cursor back
    with suppress(KeyboardInterrupt), screen.showing() as writer, ExitStack() as stack:
        if web is not None:
            from agent.service.web.server import serving_page

            page, url = stack.enter_context(serving_page(web, follower.previews, insecure=insecure))
            screen(remark(f"The live page is at {url}"))
        arriving = messages(connect, keys, absent, lambda: bool(web) or writer.is_alive(), follower.previews.request)
        for parts in stack.enter_context(closing(arriving)):
            follower.receive(parts)
