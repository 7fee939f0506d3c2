"""Shows events on a stream, from a thread of its own."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from agent.display.board import Board
from agent.display.lines import PlainLog, json_line, remark
from agent.display.outlet import Outlet
from agent.display.relay import Relay
from agent.display.words import counted
from agent.events import Event

LOG_PERIOD_S = 0.05
DRAW_PERIOD_S = 0.2  # drawing holds the interpreter's lock for a few ms
FLUSH_S = 2.0  # the longest that an unread stream delays the exit


class Screen:
    """A consumer. `form` is auto, live, plain or json."""

    def __init__(self, form: str, stream: TextIO) -> None:
        redraws = stream.isatty() and os.environ.get("TERM", "").lower() not in ("dumb", "unknown")
        self._form = ("live" if redraws else "plain") if form == "auto" else form
        self._outlet = Outlet(stream)
        self._relay = Relay()
        self._board = Board()

    def __call__(self, event: Event) -> None:
        self._board = self._board.after(event)  # here, so that it is right even if the relay overflows
        self._relay(event)

    def forget(self) -> None:
        """What is on the board came from an agent that is gone."""
        self._board = Board()

    @contextmanager
    def showing(self) -> Iterator[threading.Thread]:
        """Yields the writing thread, which ends early if the reader goes.

        Python's log and warnings take the same way meanwhile. Written straight to stderr, they could block the
        loop, tear the live view or break a JSON log.
        """
        handler = _Remarks(self._relay)
        with self._relay.drained_by(self._show, FLUSH_S) as thread:
            logging.root.addHandler(handler)
            logging.captureWarnings(True)
            try:
                yield thread
            finally:
                logging.captureWarnings(False)
                logging.root.removeHandler(handler)

    def _show(self) -> None:
        # A fault here cannot be left to Python's log, which this very thread writes.
        if self._form == "live":
            from agent.display.live import show_live

            try:
                return show_live(self._outlet, self._relay.batches(DRAW_PERIOD_S), lambda: self._board)
            except Exception as error:
                self._relay(remark(f"The live view failed, so log lines follow: {error!r}"))
        lines = PlainLog() if self._form != "json" else lambda event: [json_line(event)]
        for batch in self._relay.batches(LOG_PERIOD_S):
            if dropped := self._relay.newly_dropped():
                batch.insert(0, remark(f"{counted(dropped, 'event')} not logged: the log was not being read"))
            text = []
            for event in batch:
                try:
                    text += lines(event)
                except Exception as error:
                    text += lines(remark(f"Event {event.number} cannot be shown: {error!r}"))
            if text:
                self._outlet.write("\n".join(text) + "\n")
        return None


class _Remarks(logging.Handler):
    def __init__(self, relay: Relay) -> None:
        super().__init__(logging.WARNING)
        self._relay = relay

    def emit(self, record: logging.LogRecord) -> None:
        self._relay(remark(self.format(record).strip()))
