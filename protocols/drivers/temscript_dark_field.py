"""The dark-field tilt of a Thermo Fisher column, which serves as the probe tilt.

With dark field off, the column still stores its operator's tilt, which cannot be read until it is on again.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from protocols.drivers.temscript_link import TemscriptLink
from protocols.errors import Refused
from protocols.home import home

NO_TILT = 1e-12  # rad; for an exact zero, temscript would turn dark field off


class DarkField:
    """Tilts are in nominal rad, and those within `resolution` of each other count as equal.

    A note on the disk lets the successor of a killed bridge tell its tilt from the operator's, and put theirs back.
    It holds the tilts before and after our last move, and then the operator's.
    """

    def __init__(self, link: TemscriptLink, instrument: str, resolution: float) -> None:
        self._link, self._resolution = link, resolution
        self._note = home() / "probe-tilts" / hashlib.sha256(instrument.encode()).hexdigest()[:16]
        self._operators: complex | None = None  # the stored tilt, while dark field is ours
        try:
            noted = [complex(word) for word in self._note.read_text().split()]
        except (OSError, ValueError):
            return
        if link("get_dark_field_mode") != "OFF" and any(abs(self.read() - tilt) <= resolution for tilt in noted[:2]):
            self._operators = noted[2] if len(noted) > 2 else 0j  # an older note has only the probe tilt
            self.give_back()

    @property
    def ours(self) -> bool:
        return self._operators is not None

    def read(self) -> complex:
        tilt = complex(*self._link("get_beam_tilt"))
        return tilt if abs(tilt) > 10 * NO_TILT else 0j

    def take(self) -> None:
        """Turns dark field on with no tilt. Raises `Refused` if the operator is using it."""
        if self.ours:
            return
        if abs(tilt := self.read()) > self._resolution:
            raise Refused(f"the microscope has a dark-field tilt of {abs(tilt) * 1e3:.3g} mrad; turn dark field off")
        with self._blanked():
            self._link("set_dark_field_mode", "CARTESIAN")
            self._operators = self.read()
            self.set(0j)

    def set(self, tilt: complex) -> None:
        if not (tilt or self.ours):
            return
        self.take()
        with suppress(OSError):  # without the note, the successor refuses control and names the tilt
            self._note.parent.mkdir(parents=True, exist_ok=True)
            self._note.write_text(f"{self.read()} {complex(tilt)} {self._operators}")
        self._link("set_beam_tilt", (tilt.real or NO_TILT, tilt.imag))

    def give_back(self) -> None:
        """Stores the operator's tilt again, and turns dark field off."""
        if (tilt := self._operators) is None:
            return
        with self._blanked():
            try:
                self._link("set_beam_tilt", (tilt.real, tilt.imag))
            finally:
                self._link("set_dark_field_mode", "OFF")
        self._operators = None
        with suppress(OSError):
            self._note.unlink()

    @contextmanager
    def _blanked(self) -> Iterator[None]:
        """The operator's tilt is on for a moment."""
        blanked = self._link("get_beam_blanked")
        self._link("set_beam_blanked", True)
        try:
            yield
        finally:
            self._link("set_beam_blanked", blanked)
