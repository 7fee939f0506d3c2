"""The words that the agent and a microscope share. These names are public; submodules are not."""

from protocols.errors import BadInput, Busy, FrameLost, MicroscopeError, NoEstimate, Refused, TiltloopError, Unreachable
from protocols.microscope import Description, Driver, Frame, Knob, KnobLimit, Mode, Optics, Status

__all__ = [
    "BadInput",
    "Busy",
    "Description",
    "Driver",
    "Frame",
    "FrameLost",
    "Knob",
    "KnobLimit",
    "MicroscopeError",
    "Mode",
    "NoEstimate",
    "Optics",
    "Refused",
    "Status",
    "TiltloopError",
    "Unreachable",
]
