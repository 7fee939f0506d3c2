"""The virtual transmission electron microscope. These names are public; submodules are not."""

from __future__ import annotations

from typing import TYPE_CHECKING

from sim.faults import Fault
from sim.labs import named_scenario
from sim.process import MicroscopeProcess
from sim.scenario import (
    Beam,
    Camera,
    Drift,
    ImageShift,
    Knobs,
    Lens,
    Misalignment,
    Sample,
    Scenario,
    Start,
    load_scenario,
)

if TYPE_CHECKING:
    from sim.microscope import VirtualMicroscope

__all__ = [
    "Beam",
    "Camera",
    "Drift",
    "Fault",
    "ImageShift",
    "Knobs",
    "Lens",
    "MicroscopeProcess",
    "Misalignment",
    "Sample",
    "Scenario",
    "Start",
    "VirtualMicroscope",
    "load_scenario",
    "named_scenario",
]


def __getattr__(name: str) -> object:
    # `--help` and the pytest plugin import this package, and should not wait for SciPy.
    if name == "VirtualMicroscope":
        from sim.microscope import VirtualMicroscope

        return VirtualMicroscope
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
