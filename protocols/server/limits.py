"""What a command may ask for, by the microscope's description."""

from __future__ import annotations

from protocols import wire
from protocols.errors import Refused
from protocols.microscope import Description, Knob, KnobLimit, Optics
from protocols.server.setpoint import ROUNDING

SHIFT = "image_shift"
LIMITED = (*(knob.value for knob in Knob), SHIFT)  # the fields of `Optics` that have a step and a total


def limit_of(description: Description, name: str) -> KnobLimit | None:
    return description.image_shift_limit if name == SHIFT else description.knobs.get(Knob(name))


def differing(one: Optics, other: Optics) -> set[str]:
    return {name for name in LIMITED if getattr(one, name) != getattr(other, name)}


def require_within_limits(description: Description, origin: Optics, held: Optics, wanted: Optics) -> None:
    """Raises `Refused` unless the column may go from `held` to `wanted`. The totals count from `origin`."""
    _require(abs(wanted.probe_tilt), description.max_probe_tilt, "probe_tilt", "is")
    for name in LIMITED:
        goal, now, start = (getattr(each, name) for each in (wanted, held, origin))
        if goal == now:
            continue
        if (limit := limit_of(description, name)) is None:
            raise Refused(f"this microscope has no {name} knob")
        _require(abs(goal - now), limit.step, name, "would move in one step by")
        _require(abs(goal - start), limit.total, name, "would have moved in total by")


def _require(size: float, limit: float, name: str, verb: str) -> None:
    if size > limit * (1 + ROUNDING):
        scale, unit = (1e3, "mrad") if wire.UNITS[name] == "rad" else (1, "nm")
        raise Refused(f"{name} {verb} {size * scale:.6g} {unit}; the microscope's limit is {limit * scale:.6g} {unit}")
