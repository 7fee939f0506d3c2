"""What the live page shows, folded from the events in constant memory."""

from __future__ import annotations

import time
from collections import deque
from threading import Lock

from msgspec.structs import replace

from agent.display.board import Board
from agent.display.lines import clock
from agent.display.outcome import SIGMAS, parts_used, worth_a_point
from agent.display.remedies import NO_AGENT, REMEDIES, after_a_kill, undo_latest
from agent.display.words import VERDICTS, corrected, measured, percent, printable, verdict
from agent.events import Corrected, Estimated, Event, Finished, Flagged, Notice, Started, Tracked
from agent.results import USUAL_NAMES, Correction, FrameResult
from agent.service.web.stops import Stops

PLOTTED = 500  # frames
LISTED = 50  # flags, corrections and notices
TROUBLES = {"unreachable": "No microscope answers", "busy": "The microscope is busy", "bad_input": "Cannot start"}


class PageState:
    """A consumer that only keeps what it is given. The words are made in `document`, on the server's thread."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._board = Board()
        self._absence = ""
        self._stops, self._born_s = Stops(), time.time()
        self._heard_s = time.monotonic()
        self._frames: deque[FrameResult] = deque(maxlen=PLOTTED)
        self._estimates: deque[Board] = deque(maxlen=PLOTTED)
        self._flags: deque[Flagged] = deque(maxlen=LISTED)
        self._corrections: deque[Correction] = deque(maxlen=LISTED)
        self._notices: deque[Notice | Finished] = deque(maxlen=LISTED)

    def __call__(self, event: Event) -> None:
        with self._lock:
            if isinstance(event, Started) or (isinstance(event, Tracked) and self._board.finished):
                self._clear()
            self._board, self._absence, self._heard_s = self._board.after(event), "", time.monotonic()
            match event:
                case Tracked():
                    self._frames.append(event.frame)
                case Estimated():
                    if self._estimates and self._estimates[-1].frames == self._board.frames:
                        self._estimates.pop()  # a refit has replaced it
                    self._estimates.append(replace(self._board, tile_weights=[]))
                case Flagged():
                    self._flags.append(event)
                case Corrected():
                    for earlier in [c for c in self._corrections if c.key == event.correction.key]:
                        self._corrections.remove(earlier)
                    self._corrections.append(event.correction)
                case Notice():
                    self._notices.append(event)
                case Finished():
                    self._notices.append(event)
                    self._stops.add(self._board)
                    self._settle(event)

    def forget(self) -> None:
        """What is shown came from an agent that is gone."""
        with self._lock:
            self._board = Board()
            self._clear()

    def absent(self, message: str) -> None:
        """No agent answers. The page says so until the next event."""
        self._absence = message

    def document(self) -> dict[str, object]:
        """Returns all that the page shows but the pictures."""
        with self._lock:
            board, frames, estimates = self._board, list(self._frames), list(self._estimates)
            flags, corrections, notices = list(self._flags), list(self._corrections), list(self._notices)
            stops_version = f"{self._born_s}/{self._stops.version}"
        started, flagged = board.started, {flag.index for flag in flags}
        facts = [f"{board.frames} of at most {started.max_frames} frames"] if started else []
        facts += [f"Target defocus {started.target_defocus_nm:g} nm"] if started else []
        facts += replace(board, contrast_share={}).remarks()  # each share is beside its aberration
        return {
            "microscope": printable(started.microscope) if started else "",
            "absence": printable(self._absence),
            "silent_s": time.monotonic() - self._heard_s,
            **_status(board, self._absence),
            "conclusions": [] if board.trouble else board.conclusions(),
            "stale": bool(board.trouble),
            "stops_version": stops_version,
            "tile_weights": board.tile_weights,
            "parts_used": parts_used(board.tile_weights),
            "facts": [] if board.trouble else facts,
            "frames": board.frames,
            "aberrations": [_aberration(name, board, estimates if board.aberrations else []) for name in USUAL_NAMES],
            "tilts": [(f.tilt_x_mrad, f.tilt_y_mrad, f.flagged or f.index in flagged) for f in frames],
            "corrected_after": [each.after_frame for each in corrections],
            "flag_count": board.flag_count,
            "flags": [f"Frame {flag.index}: {printable(flag.reason)}" for flag in reversed(flags)],
            "correction_count": board.correction_count,
            "corrections": [f"A{corrected(each)[1:]}" for each in reversed(corrections)],
            "notices": [_notice(each) for each in reversed(notices)],
        }

    def stops(self) -> dict[str, object] | None:
        """Apart from the rest, since it is large and seldom changes."""
        with self._lock:
            return self._stops.document()

    def _settle(self, end: Finished) -> None:
        """The result may have left out frames that were used on the way, or taken some in again."""
        if end.result:
            self._corrections = deque(end.result.corrections, LISTED)
        if end.frame_count:
            self._flags, flagged = deque((Flagged(*flag) for flag in end.flags), LISTED), dict(end.flags)
            listed_from = min(flagged) if end.flag_count > len(flagged) else 0
            frames = (replace(f, flagged=f.index in flagged) if f.index >= listed_from else f for f in self._frames)
            self._frames = deque(frames, PLOTTED)

    def _clear(self) -> None:
        for kept in (self._frames, self._estimates, self._flags, self._corrections):
            kept.clear()


def _status(board: Board, absence: str) -> dict[str, object]:
    heading, message, tone, steps = "Waiting for a measurement", "", "neutral", board.next_steps()
    measuring = bool(board.started or board.frames) and not (board.finished or board.trouble)
    if trouble := board.trouble:
        heading, tone = TROUBLES.get(trouble.cause or "", "Cannot measure"), "outside"
        message = f"{clock(trouble.unix_time_s)} · {printable(trouble.message)}"
    elif end := board.finished:
        heading = VERDICTS[end.status]
        tone = {"converged": "within", "measured": "neutral", "interrupted": "unsure"}.get(end.status, "outside")
        message = f"{clock(end.unix_time_s)} · {printable(end.message)}"
        message += "" if end.left_changed is None else f" · Left changed: {end.left_changed}"
    elif measuring:
        heading = "Measuring"
    elif absence:
        heading, tone, steps = "No agent answers", "unsure", [REMEDIES[NO_AGENT]]
    undo = undo_latest(bool(board.started and board.started.is_stop))
    return {
        "heading": heading,
        "message": message,
        "tone": tone,
        "measuring": measuring,
        "next": " ".join(steps),
        # For when the agent dies in mid-run, and cannot say so itself.
        "if_cut": " ".join(after_a_kill(moved=bool(board.correction_count), undo=undo)) if measuring else "",
    }


def _aberration(name: str, board: Board, estimates: list[Board]) -> dict[str, object]:
    distance, share = board.distance_nm(name), board.contrast_share.get(name) if name in board.aberrations else None
    tolerance = board.started.tolerance_nm.get(name) if board.started else None
    sigmas = ((each, each.aberrations[name].sigma) for each in estimates if name in each.aberrations)
    return {
        "name": USUAL_NAMES[name].capitalize(),
        "estimate": measured(name, board.aberrations[name]) if name in board.aberrations else "No estimate",
        "off_nm": distance,
        "tolerance_nm": tolerance,
        "standing": board.standing(name),
        "in_words": board.coma_in_words() if name == "c31" else "",
        "contrast_share": share,
        "share": "" if share is None else f"{percent(share)} from contrast, {percent(1 - share)} from shifts",
        "history": [
            (each.frames - 1, off, SIGMAS * sigma, worth_a_point(off, sigma, tolerance or 0.0))
            for each, sigma in sigmas
            if (off := each.distance_nm(name)) is not None
        ],
    }


def _notice(event: Notice | Finished) -> str:
    words = printable(event.message) if isinstance(event, Notice) else verdict(event.status, event.message)
    return f"{clock(event.unix_time_s, '%H:%M:%S')} {words}"
