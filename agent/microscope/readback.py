"""Was a frame exposed as it was asked for, and is the microscope still ours alone?"""

from __future__ import annotations

from protocols import Description, Frame, Knob, KnobLimit, MicroscopeError, Optics
from protocols.identity import mode_change
from protocols.microscope import RESOLUTION

__all__ = ["Interference", "Readback", "knobs_astray", "mode_change"]

SLOWEST_FRAMES = 8  # a knob that reads wrong for longer is not merely slow
SAME_SHIFT_NM = 100.0  # an image shift of this size tilts the beam by a few hundredths of a mrad


class Interference(MicroscopeError):
    """Someone else is using the microscope, so the agent undoes only its probing moves."""


class Readback:
    """Compares each frame's readback with the settings that were asked for."""

    def __init__(self, description: Description) -> None:
        self._description = description
        self._arrived: dict[Knob, tuple[complex, complex]] = {}  # the last setting that was read back, and its reading
        self._waited = 0

    def has_arrived(self, knob: Knob, setting: complex) -> bool:
        """Returns whether a frame has shown the knob at this setting."""
        return knob in self._arrived and self._arrived[knob][0] == setting

    def check(self, frame: Frame, asked: Optics) -> str | None:
        """Returns the reason to flag this frame, if any. Raises `Interference` if someone else changed the optics."""
        if change := mode_change(self._description.mode, frame.mode):
            raise Interference(f"someone else changed {change} during the run; run again when the microscope is free")
        limit = self._description.image_shift_limit
        if abs(frame.optics.image_shift - asked.image_shift) > max(
            SAME_SHIFT_NM, RESOLUTION * limit.step if limit else 0
        ):
            raise Interference("someone else shifted the image during the run; run again when the microscope is free")
        late = knobs_astray(self._description, frame.optics, asked)
        for knob, limit in self._description.knobs.items():
            setting, reading = self._arrived.get(knob, (None, 0j))
            if setting == asked[knob]:
                turned = knob in late or abs(frame.optics[knob] - reading) > 2 * RESOLUTION * limit.step
            else:
                turned = knob in late and self._waited >= SLOWEST_FRAMES
                if knob not in late:
                    self._arrived[knob] = asked[knob], frame.optics[knob]
            if turned:
                raise Interference(
                    f"the {knob.replace('_', ' ')} is not where it was set: someone else changed it during the run, "
                    "or it cannot get there; run again when the microscope is free"
                )
        self._waited = self._waited + 1 if late else 0
        if frame.optics.blanked:
            return "the beam was blanked"
        if late or abs(frame.optics.probe_tilt - asked.probe_tilt) > RESOLUTION * self._description.max_probe_tilt:
            return "it was exposed before the optics had settled"
        return None


def knobs_astray(description: Description, read: Optics, asked: Optics) -> list[Knob]:
    """Returns the knobs that do not read as they were set, allowing for their smallest steps."""
    return [knob for knob, limit in description.knobs.items() if _astray(read[knob] - asked[knob], limit)]


def _astray(error: complex, limit: KnobLimit) -> bool:
    within_a_step = max(abs(error.real), abs(error.imag)) < 0.99 * limit.smallest
    return abs(error) > RESOLUTION * limit.step and not within_a_step
