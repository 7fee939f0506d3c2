"""Carries what was learned of a column from one run or stop to the next stop, if it can still be trusted."""

from __future__ import annotations

import hashlib
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import msgspec

from agent.estimation.observation import CarriedState
from agent.microscope.calibration_file import Calibration
from agent.microscope.readback import SAME_SHIFT_NM, knobs_astray
from agent.microscope.shift_file import ShiftFile
from agent.recording.learned import Learned, is_gaussian, learned_path, load_learned, save_learned
from protocols import BadInput, Description, Knob, Optics
from protocols.identity import instrument_mismatch

STALE_S = 24 * 3600.0  # after that, the column has usually been used by someone else, or been switched off


@dataclass(frozen=True)
class ColdStart:
    reason: str
    expected: bool = False  # so it is no cause for a warning

    def __str__(self) -> str:
        return f"this stop starts from nothing, and takes more frames: {self.reason}"


class Memory:
    """In this process and, for a microscope with an `address`, on the disk. Its methods may block."""

    def __init__(self, address: str | None, *, at_a_shift: bool = False) -> None:
        self.shift_file, self._at_a_shift = ShiftFile(address), at_a_shift
        self._address = address
        self._latest: Learned | None = None

    @cached_property
    def shifted(self) -> Memory:
        """For the column as it is at an image shift whose effects are not known, and so at no other."""
        return Memory(self._address and f"{self._address}, shifted", at_a_shift=True)

    def recall(
        self, description: Description, calibration: Calibration | None, now: Optics
    ) -> CarriedState | ColdStart:
        """`now` is in the microscope's own units."""
        try:
            learned = self._newest(description)
        except BadInput as error:
            return ColdStart(str(error))
        if not learned:
            return ColdStart("nothing has been learned of this microscope in this mode yet", expected=True)
        if self._at_a_shift and abs(now.image_shift - learned.left.image_shift) > SAME_SHIFT_NM:
            return ColdStart("what was learned is for another image shift", expected=True)
        pause_s = max(0.0, time.time() - learned.unix_time_s)
        # Acquisition scripts move the focus between stops, which says nothing against the rest.
        turned = [knob for knob in knobs_astray(description, now, learned.left) if knob is not Knob.DEFOCUS]
        if not is_gaussian(learned.state):
            return ColdStart("what was learned is damaged")
        if pause_s > STALE_S:
            return ColdStart(f"what was learned is {pause_s / 3600:.0f} hours old")
        if learned.units != _units(description, calibration):
            return ColdStart("what was learned rests on another calibration")
        if turned:
            names = " and the ".join(knob.replace("_", " ") for knob in turned)
            return ColdStart(f"the {names} changed since the last successful run or stop")
        moved_nm = now.defocus - learned.left.defocus  # the focus scale is the reference, so these are true nm
        return replace(learned.state, pause_s=pause_s, stage_moved=True, focus_moved_nm=moved_nm)

    def keep(
        self, description: Description, calibration: Calibration | None, left: Optics, state: CarriedState
    ) -> None:
        """Raises `OSError` if it could be kept in this process only."""
        units = _units(description, calibration)
        self._latest = Learned(description.name, self._address, description.mode, units, left, time.time(), state)
        if self._address:
            save_learned(learned_path(description, self._address), self._latest)

    def forget(self, description: Description) -> ColdStart:
        self._latest = None
        if self._address:
            with suppress(OSError):  # then it cannot be replaced either, which `keep` reports
                learned_path(description, self._address).unlink()
        return ColdStart("a fresh start was asked for", expected=True)

    def _newest(self, description: Description) -> Learned | None:
        """Another process may have made a later stop."""

        def holds(learned: Learned) -> bool:
            same = not instrument_mismatch(learned.instrument, learned.mode, description)
            return same and learned.address == self._address

        found = [self._latest] if self._latest and holds(self._latest) else []
        try:
            stored = load_learned(learned_path(description, self._address)) if self._address else None
        except BadInput:
            if found:
                return found[0]
            raise
        found += [stored] if stored and holds(stored) else []
        return max(found, key=lambda each: each.unix_time_s, default=None)


def _units(description: Description, calibration: Calibration | None) -> str:
    return hashlib.sha256(msgspec.json.encode([description.calibrated, description.cs_nm, calibration])).hexdigest()[
        :16
    ]
