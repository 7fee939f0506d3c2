"""Events as log lines, plain or JSON."""

from __future__ import annotations

import json
import math
import time

import msgspec

from agent.display.board import Board
from agent.display.words import corrected, measured, printable, verdict
from agent.events import Corrected, Estimated, Event, Finished, Flagged, Notice, Started, Tracked, encode_event
from agent.results import USUAL_NAMES

PROGRESS_PERIOD_S = 2.0  # about as fast as a person reads a line
FLAGS_PER_PERIOD = 3  # a blanked beam flags every frame; the progress line counts the rest
UNNUMBERED = -1


def remark(message: str) -> Notice:
    """A notice for this display only, which is no part of the agent's numbered stream."""
    return Notice(number=UNNUMBERED, unix_time_s=time.time(), message=message)


def json_line(event: Event) -> str:
    """ASCII, so that it is valid JSON in any encoding and holds nothing that a terminal obeys."""
    try:
        encoded = encode_event(event)
    except UnicodeEncodeError:  # a file name that is not valid Unicode
        encoded = json.dumps(msgspec.to_builtins(event), ensure_ascii=False).encode(errors="replace")
    if encoded.isascii():
        return encoded.decode()
    return json.dumps(json.loads(encoded), separators=(",", ":"))


def clock(unix_time_s: float, layout: str = "%Y-%m-%d %H:%M:%S") -> str:
    try:
        return time.strftime(layout, time.localtime(unix_time_s))
    except (OverflowError, OSError, ValueError):
        return "?"


def sentence(event: Started | Flagged | Corrected | Notice | Finished) -> str:
    match event:
        case Started():
            target = f"target defocus {event.target_defocus_nm:g} nm"
            return f"Started on {printable(event.microscope)}: at most {event.max_frames} frames, {target}"
        case Flagged():
            return f"Frame {event.index} flagged: {printable(event.reason)}"
        case Corrected():
            return f"Correction {corrected(event.correction)}"
        case Notice():
            return printable(event.message)
        case Finished():
            changed = "" if event.left_changed is None else f" (left changed: {event.left_changed})"
            return verdict(event.status, event.message) + changed


class PlainLog:
    """Chooses the events worth a line, by their own clock."""

    def __init__(self) -> None:
        self._board = Board()
        self._period_start_s = -math.inf
        self._flags_in_period = 0

    def __call__(self, event: Event) -> list[str]:
        self._board = self._board.after(event)
        return [f"{clock(event.unix_time_s)} {line}" for line in self._lines(event)]

    def _lines(self, event: Event) -> list[str]:
        if isinstance(event, Tracked | Estimated):
            if abs(event.unix_time_s - self._period_start_s) < PROGRESS_PERIOD_S:  # abs: clocks get set back
                return []
            self._period_start_s, self._flags_in_period = event.unix_time_s, 0
            return [self._progress()]
        if isinstance(event, Started):
            self._period_start_s, self._flags_in_period = event.unix_time_s, 0
        elif isinstance(event, Flagged):
            self._flags_in_period += 1
            if self._flags_in_period > FLAGS_PER_PERIOD:
                return []
        elif isinstance(event, Finished):
            board = self._board
            progress = [self._progress(), board.coma_in_words()] if board.frames else []
            return list(filter(None, [*progress, sentence(event), *board.conclusions(), self._next()]))
        elif isinstance(event, Notice) and event.cause:
            return [sentence(event), self._next()]
        return [sentence(event)]

    def _next(self) -> str:
        steps = self._board.next_steps()
        return f"Next: {' '.join(steps)}" if steps else ""

    def _progress(self) -> str:
        board = self._board
        total = f"/{board.started.max_frames}" if board.started else ""
        values = [
            f"{usual} {measured(name, board.aberrations[name])}"
            for name, usual in USUAL_NAMES.items()
            if name in board.aberrations
        ]
        return f"{board.frames}{total} frames, {board.flag_count} flagged: {', '.join(values) or 'no estimate'}"
