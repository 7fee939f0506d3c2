"""Astigmatism and coma over the measurements of a night, for the live page."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from agent.display.board import Board
from agent.display.lines import clock
from agent.display.outcome import SIGMAS
from agent.resolution import beam_tilt_mrad
from agent.results import Value

KEPT = 1000
NAMES = ("c22", "c31")


@dataclass(frozen=True)
class _Stop:
    unix_time_s: float
    failed: bool
    left: Mapping[str, Value]
    found: Mapping[str, Value]  # before its corrections; empty if it made none


class Stops:
    """Of one microscope. They outlive an agent, since each `tiltloop focus` is a new one."""

    def __init__(self) -> None:
        self._stops: deque[_Stop] = deque(maxlen=KEPT)
        self._latest = Board()
        self.version = 0  # changes with the document

    def add(self, board: Board) -> None:
        """Takes the board of a finished measurement."""
        if not (board.started and board.finished and (result := board.result)):
            return
        if self._latest.started and self._latest.started.microscope != board.started.microscope:
            self._stops.clear()
        before = result.initial_aberrations if result.corrections else {}
        left, found = ({name: each[name] for name in NAMES if name in each} for each in (board.aberrations, before))
        self._stops.append(_Stop(board.finished.unix_time_s, bool(result.exit_code), left, found))
        self._latest, self.version = board, self.version + 1

    def document(self) -> dict[str, object] | None:
        """None until there are two."""
        stops, started = list(self._stops), self._latest.started
        if len(stops) < 2 or started is None:
            return None
        mrad_per_nm = beam_tilt_mrad(1.0, started.cs_nm)
        coma = ("Coma as beam tilt", "mrad", mrad_per_nm) if mrad_per_nm else ("Coma", "nm", 1.0)
        return {
            "count": len(stops),
            "from": clock(stops[0].unix_time_s, "%H:%M"),
            "to": clock(stops[-1].unix_time_s, "%H:%M"),
            "failed": [at for at, stop in enumerate(stops) if stop.failed],
            "plots": [
                {
                    "title": f"{title}, {unit}",
                    "tolerance": scale * started.tolerance_nm.get(name, 0.0),
                    "left": [_size(stop.left.get(name), scale) for stop in stops],
                    "found": [_size(stop.found.get(name), scale) for stop in stops],
                }
                for name, (title, unit, scale) in (("c22", ("Astigmatism", "nm", 1.0)), ("c31", coma))
            ],
        }


def _size(value: Value | None, scale: float) -> tuple[float, ...] | None:
    """With its margin."""
    if value is None:
        return None
    return tuple(float(f"{scale * nm:.3g}") for nm in (abs(value.value), SIGMAS * value.sigma))
