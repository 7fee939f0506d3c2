"""Where the image shift has to go back to. It is on the disk too, since a shift does not show who made it."""

from __future__ import annotations

import hashlib
import logging
from contextlib import suppress

import msgspec

from protocols import wire
from protocols.home import home
from protocols.replacing import replace_file

VERSION = 1
log = logging.getLogger("tiltloop.server")


class _Stored(msgspec.Struct, frozen=True):
    version: int
    instrument: str
    at_claim_nm: wire.Point
    left_at_nm: tuple[wire.Point, ...]


class ShiftNote:
    """`at_claim` is the shift to go back to, in nm, or None if no agent has moved it.

    `left_at` are the two ends of the last move. A new note starts from what a killed server of this instrument left.
    """

    def __init__(self, instrument: str) -> None:
        self._instrument, self._warned = instrument, False
        digest = hashlib.sha256(instrument.encode(errors="replace")).hexdigest()[:16]
        self._path = home() / "image-shifts" / f"{digest}.json"
        self.at_claim: complex | None = None
        self.left_at: tuple[complex, ...] = ()
        try:
            stored = msgspec.json.decode(self._path.read_bytes(), type=_Stored)
        except (FileNotFoundError, NotADirectoryError):
            return
        except (OSError, ValueError, msgspec.DecodeError) as error:
            log.warning("%s cannot be read (%s); check the image shift at the microscope", self._path, error)
            self.clear()
            return
        if stored.version == VERSION:
            self.at_claim = complex(*stored.at_claim_nm)
            self.left_at = tuple(complex(*point) for point in stored.left_at_nm)

    def moving(self, at_claim: complex, start: complex, goal: complex) -> None:
        """Call before each move. A note that cannot be written is reported once, and never raised."""
        self.at_claim, self.left_at = at_claim, (start, goal)
        first, *ends = ((each.real, each.imag) for each in (at_claim, start, goal))
        draft = self._path.with_suffix(".part")
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(msgspec.json.encode(_Stored(VERSION, self._instrument, first, tuple(ends))))
            replace_file(draft, self._path)
        except OSError as error:
            if not self._warned:
                log.warning(
                    "%s cannot be written (%s), so the image shift would stay if this server were killed; "
                    "set TILTLOOP_HOME to a folder that can be written",
                    self._path.parent,
                    error.strerror,
                )
            self._warned = True

    def clear(self) -> None:
        self.at_claim, self.left_at = None, ()
        with suppress(OSError):
            self._path.unlink()
