"""What goes wrong, and when."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Literal

from msgspec import Meta

from protocols.settings import Section

Kind = Literal[
    "lost_frame",
    "late_frame",
    "duplicate_frame",
    "reordered_frame",
    "truncated_frame",
    "lost_reply",
    "stale_frame",
    "unsettled",
    "blanked_beam",
    "specimen_lost",
    "stage_jump",
    "stuck_knob",
    "reversed_knob",
    "magnification_change",
    "optics_change",
    "busy",
    "restart",
]
Offset = Annotated[float, Meta(ge=-1e6, le=1e6)]

# The keys that each kind takes besides `frame`. Any other is a mistake in the file.
_KEYS: dict[Kind, set[str]] = {
    "late_frame": {"frames", "duration_s"},
    "lost_reply": {"frames", "operation"},
    "stage_jump": {"by_nm"},
    "stuck_knob": {"frames", "knob"},
    "reversed_knob": {"frames", "knob"},
    "magnification_change": {"frames", "factor"},
    "optics_change": {"knob", "by_nm", "by_mrad"},
    "busy": {"duration_s"},
    "restart": {"duration_s"},
}
# These happen between a server and its client.
OF_THE_LINK: set[Kind] = {
    "lost_frame",
    "late_frame",
    "duplicate_frame",
    "reordered_frame",
    "truncated_frame",
    "lost_reply",
    "restart",
}
_LASTING: set[Kind] = {"specimen_lost", "stuck_knob", "reversed_knob", "magnification_change"}


class Fault(Section, frozen=True):
    """One thing that goes wrong in the virtual microscope, and the exposures that it affects."""

    kind: Kind
    frame: Annotated[int, Meta(ge=0)] = 0  # the first exposure it affects, counted from 0 when the simulator starts
    frames: Annotated[int, Meta(ge=1)] | None = None  # if absent, one; or for ever, for a lasting kind
    duration_s: Annotated[float, Meta(ge=0, le=86_400)] = 1.0
    operation: Literal["set", "expose", "claim", "release", "heartbeat", "status", "describe"] = "set"
    knob: Literal["defocus", "stigmator", "beam_tilt", "coma", "probe_tilt"] = "defocus"
    by_nm: tuple[Offset, Offset] | None = None
    by_mrad: tuple[Offset, Offset] | None = None
    factor: Annotated[float, Meta(ge=0.01, le=100)] = 2.0

    def __post_init__(self) -> None:
        keys = {"kind", "frame"} | _KEYS.get(self.kind, {"frames"})
        defaults = zip(reversed(self.__struct_fields__), reversed(self.__struct_defaults__), strict=False)
        if stray := [key for key, default in defaults if key not in keys and getattr(self, key) != default]:
            raise ValueError(f"{self.kind} takes no {stray[0]}; its keys are {', '.join(sorted(keys))}")
        if self.kind in ("stage_jump", "optics_change"):
            key, other = ("by_mrad", "by_nm") if self.knob.endswith("tilt") else ("by_nm", "by_mrad")
            if getattr(self, key) is None or getattr(self, other) is not None:
                raise ValueError(f"this {self.kind} needs {key} = [x, y], and no {other}")

    @property
    def offset(self) -> complex:
        """Returns `by_nm` or `by_mrad` as x + iy, in nm or rad."""
        return complex(*self.by_nm or ()) + 1e-3 * complex(*self.by_mrad or ())

    def covers(self, frame: int) -> bool:
        """Returns whether it affects this exposure, counted from 0."""
        if self.frames is None and self.kind in _LASTING:
            return frame >= self.frame
        return self.frame <= frame < self.frame + (self.frames or 1)


def active(faults: Sequence[Fault], kind: Kind, frame: int) -> list[Fault]:
    return [fault for fault in faults if fault.kind == kind and fault.covers(frame)]
