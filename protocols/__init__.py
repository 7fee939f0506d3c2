"""The words that the agent and a microscope share. These names are public; submodules are not."""

from __future__ import annotations

from typing import TYPE_CHECKING

from protocols.errors import BadInput, Busy, FrameLost, MicroscopeError, NoEstimate, Refused, TiltloopError, Unreachable
from protocols.microscope import Description, Driver, Frame, Knob, KnobLimit, Mode, Optics, Status

if TYPE_CHECKING:
    from protocols.client.blocking import MicroscopeClient

__all__ = [
    "BadInput",
    "Busy",
    "Description",
    "Driver",
    "Frame",
    "FrameLost",
    "Knob",
    "KnobLimit",
    "MicroscopeClient",
    "MicroscopeError",
    "Mode",
    "NoEstimate",
    "Optics",
    "Refused",
    "Status",
    "TiltloopError",
    "Unreachable",
]


def __getattr__(name: str) -> object:
    # `--help` imports this package, and should not wait for ZeroMQ.
    if name == "MicroscopeClient":
        from protocols.client.blocking import MicroscopeClient

        return MicroscopeClient
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
