"""Where a microscope's calibration against image shift is kept: in its calibration file, or else in one of its own."""

from __future__ import annotations

import hashlib
from pathlib import Path

from agent.microscope.calibration_file import Calibrations, ShiftCalibration, add_calibration, load_calibrations
from protocols import BadInput, Description
from protocols.home import home


class ShiftFile:
    """A microscope with no `address` is a driver in this process, and has no file of its own. The methods may block."""

    def __init__(self, address: str | None) -> None:
        self._address = address
        self._unsaved: list[ShiftCalibration] = []

    def latest(self, description: Description, calibrations: Calibrations | None) -> ShiftCalibration | None:
        """For the present mode. Raises `BadInput` if the microscope's own file is damaged."""
        own = self._own_path(description)
        files = [load_calibrations(own) if own and own.exists() else None, calibrations]
        found = [*(each for file in files if file for each in file.image_shifts), *self._unsaved]
        holding = (each for each in reversed(found) if each.holds_for(description))
        return max(holding, key=lambda each: each.measured.timestamp(), default=None)

    def add(self, description: Description, calibrations: Calibrations | None, found: ShiftCalibration) -> Path | None:
        """Returns the file, if there is one. Raises `BadInput` if it cannot be written."""
        if not (path := calibrations.path if calibrations else self._own_path(description)):
            self._unsaved.append(found)
            return None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise BadInput(f"{path.parent}: cannot be created: {error.strerror}") from error
        add_calibration(path, found)
        return path

    def _own_path(self, description: Description) -> Path | None:
        digest = hashlib.sha256(f"{description.name} {self._address}".encode(errors="replace")).hexdigest()[:16]
        return home() / f"calibration-image-shift-{digest}.toml" if self._address else None
