"""Where a command's events go: the terminal or a log, the event socket, the live page, metrics and systemd."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from agent.display.remedies import cause_of
from agent.events import EventStream, Notice
from agent.failures import in_words
from agent.service.previews import Previews
from agent.service.welcome import DEFAULT_EVENTS_ADDRESS
from protocols import BadInput

if TYPE_CHECKING:
    from protocols.security import Security

OFF = "off"
ANY_PORT = "tcp://127.0.0.1:0"


class LogFormat(StrEnum):
    AUTO = "auto"
    LIVE = "live"
    PLAIN = "plain"
    JSON = "json"


Log = Annotated[
    LogFormat, typer.Option("--log", help="How progress is shown. auto is live on a terminal, and plain elsewhere.")
]
Publish = Annotated[
    str | None,
    typer.Option(
        "--publish",
        metavar="ADDRESS",
        help=f"Where `tiltloop monitor` can listen, or `off`. By default {DEFAULT_EVENTS_ADDRESS}, or a free port.",
    ),
]
Metrics = Annotated[
    str | None,
    typer.Option("--metrics", metavar="[HOST:]PORT", help="Serve Prometheus metrics, on loopback if no host is given."),
]
Web = Annotated[
    str | None,
    typer.Option("--web", metavar="[HOST:]PORT", help="Serve a live page, on loopback if no host is given."),
]


@contextmanager
def open_events(
    log: LogFormat = LogFormat.AUTO,
    publish: str | None = None,
    security: Security | None = None,
    metrics: str | None = None,
    web: str | None = None,
) -> Iterator[EventStream]:
    """An event stream with its consumers attached. Print the result after leaving it, when the live view is gone.

    `publish` is an address, OFF, or None for the default address. `security` is loopback only if None.
    """
    from agent.display.screen import Screen
    from agent.service.systemd import status_lines
    from protocols.security import LOOPBACK_ONLY

    security = security or LOOPBACK_ONLY
    with ExitStack() as stack:
        events = EventStream([stack.enter_context(status_lines())])
        screen = Screen(log, sys.stderr) if sys.stderr else None  # it is None when started with stderr closed
        if screen:
            stack.enter_context(screen.showing())
            events.subscribe(screen)
        notices, previews = [], Previews(events)
        if publish is None or publish.strip().lower() != OFF:
            notices.append(_publish(stack, events, publish, security, previews))
        if metrics is not None:
            from agent.service.metrics import serving_metrics

            tally, url = stack.enter_context(serving_metrics(metrics, insecure=security.insecure))
            events.subscribe(tally)
            notices.append(f"Metrics are at {url}")
        if web is not None:
            from agent.service.web.server import serving_page

            page, url = stack.enter_context(serving_page(web, previews, insecure=security.insecure))
            stack.callback(previews.hurry)
            events.subscribe(page)
            notices.append(f"The live page is at {url}")
        for message in filter(None, notices):
            events.emit(Notice(message=message))
        try:
            yield events
        except Exception as error:
            if screen:  # the command prints the error itself
                events.unsubscribe(screen)
            events.emit(Notice(message=in_words(error), cause=cause_of(error)))
            raise


def _publish(
    stack: ExitStack, events: EventStream, named: str | None, security: Security, previews: Previews
) -> str | None:
    """Returns what the user should be told. Only an address or a list that the user named can fail the command."""
    from agent.service.publisher import publishing

    def at(address: str) -> str:
        consumer, bound = stack.enter_context(publishing(address, security, previews))
        events.subscribe(consumer)
        return bound

    if named is not None:
        return f"Events are published on {at(named)}"
    try:
        security.vet(DEFAULT_EVENTS_ADDRESS)
    except BadInput as error:
        if security.allow:
            raise
        return f"Events are not published: {error}"
    try:
        at(DEFAULT_EVENTS_ADDRESS)
    except BadInput:
        return f"{DEFAULT_EVENTS_ADDRESS} is taken; to follow this run: tiltloop monitor --connect {at(ANY_PORT)}"
    return None
