"""What each step of `tiltloop setup` will move, in words."""

from __future__ import annotations

from agent.config import Config
from protocols import Description, Knob
from protocols.conformance.verdicts import SMALL_TILT


def moves_of_check(description: Description) -> list[str]:
    """The check keeps to the microscope's limits, and knows no config."""
    tilt = min(SMALL_TILT, description.max_probe_tilt / 2)
    return [
        "This tests the bridge with 20 to 34 frames, and blanks the beam once. In the microscope's units, it moves",
        f"  {'probe tilt':<11} by {_size(tilt, Knob.BEAM_TILT)}",
        *(
            f"  {_name(knob):<11} by up to {_size(min(limit.step, limit.total), knob)}"
            for knob, limit in description.knobs.items()
        ),
        "It also asks for values 1 % beyond the limits, which a sound bridge refuses. Everything is put back.",
    ]


def moves_of_calibration(description: Description, config: Config) -> list[str]:
    """Until a knob's unit is known, neither of its two limits can be called the tighter one."""
    own = config.limits.by_knob()
    return [
        "This measures what each knob does. It starts with tiny steps, and moves",
        _probe_tilt(description, config),
        *(
            _within(_name(knob), limit.total, own[knob].total, knob)
            for knob, limit in description.knobs.items()
            if min(limit.total, own[knob].step, own[knob].total)
        ),
        "The focus may go several µm from where it is. Everything is put back.",
    ]


def moves_of_measurement(description: Description, config: Config) -> list[str]:
    return [
        f"This measures the aberrations with up to {config.pattern.frames} frames, and corrects nothing. It moves only",
        _probe_tilt(description, config),
    ]


def _probe_tilt(description: Description, config: Config) -> str:
    return _within("probe tilt", description.max_probe_tilt, 1e-3 * config.pattern.max_tilt_mrad, Knob.BEAM_TILT)


def _within(name: str, nominal: float, true: float, knob: Knob) -> str:
    return f"  {name:<11} within {_size(nominal, knob)} in the microscope's units, and {_size(true, knob)} in true ones"


def _name(knob: Knob) -> str:
    return knob.value.replace("_", " ")


def _size(value: float, knob: Knob) -> str:
    return f"{1e3 * value:.4g} mrad" if knob is Knob.BEAM_TILT else f"{value:.6g} nm"
