"""What the live page shows, folded from the events in constant memory."""

from __future__ import annotations

import time
from collections import deque
from threading import Lock

from msgspec.structs import replace

from agent.display.board import Board
from agent.display.lines import clock
from agent.display.live import SIGMAS, standing
from agent.display.words import VERDICTS, corrected, measured, percent, printable, verdict
from agent.events import Corrected, Estimated, Event, Finished, Flagged, Notice, Started, Tracked
from agent.results import USUAL_NAMES, Correction, FrameResult

PLOTTED = 500  # frames
LISTED = 50  # flags, corrections and notices


class PageState:
    """A consumer that only keeps what it is given. The words are made in `document`, on the server's thread."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._board = Board()
        self._absence = ""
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
                    self._estimates.append(self._board)
                case Flagged():
                    self._flags.append(event)
                case Corrected():
                    for earlier in [c for c in self._corrections if c.after_frame == event.correction.after_frame]:
                        self._corrections.remove(earlier)
                    self._corrections.append(event.correction)
                case Notice() | Finished():
                    self._notices.append(event)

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
        started, flagged = board.started, {flag.index for flag in flags}
        facts = [f"{board.frames} of at most {started.max_frames} frames"] if started else []
        facts += [f"Target defocus {started.target_defocus_nm:g} nm"] if started else []
        return {
            "microscope": printable(started.microscope) if started else "",
            "absence": printable(self._absence),
            "silent_s": time.monotonic() - self._heard_s,
            **_status(board),
            "facts": facts + replace(board, contrast_share={}).remarks(),  # each share is beside its aberration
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

    def _clear(self) -> None:
        for kept in (self._frames, self._estimates, self._flags, self._corrections):
            kept.clear()


def _status(board: Board) -> dict[str, object]:
    if not (end := board.finished):
        measuring = bool(board.started or board.frames)
        heading = "Measuring" if measuring else "Waiting for a measurement"
        return {"heading": heading, "message": "", "tone": "neutral", "measuring": measuring}
    tone = {"converged": "within", "measured": "neutral", "interrupted": "unsure"}.get(end.status, "outside")
    message = f"{clock(end.unix_time_s)} · {printable(end.message)}"
    message += "" if end.left_changed is None else f" · Left changed: {end.left_changed}"
    return {"heading": VERDICTS[end.status], "message": message, "tone": tone, "measuring": False}


def _aberration(name: str, board: Board, estimates: list[Board]) -> dict[str, object]:
    distance, share = board.distance_nm(name), board.contrast_share.get(name) if name in board.aberrations else None
    return {
        "name": USUAL_NAMES[name].capitalize(),
        "estimate": measured(name, board.aberrations[name]) if name in board.aberrations else "No estimate",
        "off_nm": distance,
        "tolerance_nm": board.started.tolerance_nm.get(name) if board.started else None,
        "standing": standing(board, name)[0],
        "contrast_share": share,
        "share": "" if share is None else f"{percent(share)} from contrast, {percent(1 - share)} from shifts",
        "history": [
            (each.frames - 1, off, SIGMAS * each.aberrations[name].sigma)
            for each in estimates
            if (off := each.distance_nm(name)) is not None
        ],
    }


def _notice(event: Notice | Finished) -> str:
    words = printable(event.message) if isinstance(event, Notice) else verdict(event.status, event.message)
    return f"{clock(event.unix_time_s, '%H:%M:%S')} {words}"
