"""Was a frame exposed as it was asked for, and is the microscope still ours alone?"""

from __future__ import annotations

from math import isclose

from protocols import Description, Frame, Knob, MicroscopeError, Mode, Optics

RESOLUTION = 0.005  # of a knob's largest step, or of the largest tilt: a readback may be rounded by this much
SLOWEST_FRAMES = 8  # a knob that reads wrong for longer is not merely slow
SAME_MODE = 1e-4  # relative


class Interference(MicroscopeError):
    """Someone else is using the microscope, so the agent moves nothing more, not even back."""


class Readback:
    def __init__(self, description: Description) -> None:
        self._description = description
        self._arrived: dict[Knob, complex] = {}  # the settings that have been read back
        self._waited = 0

    def check(self, frame: Frame, asked: Optics) -> str | None:
        """The reason to flag this frame, if any."""
        if change := mode_change(self._description.mode, frame.mode):
            raise Interference(f"someone else changed {change} during the run; run again when the microscope is free")
        late = knobs_astray(self._description, frame.optics, asked)
        for knob in self._description.knobs:
            if knob not in late:
                self._arrived[knob] = asked[knob]
            elif self._arrived.get(knob) == asked[knob] or self._waited >= SLOWEST_FRAMES:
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
    """Those that do not read as they were set."""
    knobs = description.knobs.items()
    return [knob for knob, limit in knobs if abs(read[knob] - asked[knob]) > RESOLUTION * limit.step]


def mode_change(before: Mode, now: Mode) -> str | None:
    """In words, if there is one."""
    if before.name != now.name:
        return f"the mode from {before.name} to {now.name}"
    for name, old, new in (
        ("voltage in kV", before.voltage_kv, now.voltage_kv),
        ("magnification", before.magnification, now.magnification),
        ("pixel size in nm", before.pixel_size_nm, now.pixel_size_nm),
    ):
        if not isclose(old, new, rel_tol=SAME_MODE):
            return f"the {name} from {old:g} to {new:g}"
    return None
