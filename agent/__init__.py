"""The agent that estimates and corrects aberrations. These names are public, as is `agent.recording`."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from agent.config import Config, Limits, Pattern, Target, Tolerance
    from agent.live import Connection, align, align_async, connect
    from agent.offline import estimate
    from agent.settings import Options

__all__ = [
    "Config",
    "Connection",
    "Limits",
    "Options",
    "Pattern",
    "Target",
    "Tolerance",
    "align",
    "align_async",
    "connect",
    "estimate",
]

_HOMES = {
    "config": ("Config", "Limits", "Pattern", "Target", "Tolerance"),
    "live": ("Connection", "align", "align_async", "connect"),
    "offline": ("estimate",),
    "settings": ("Options",),
}


def __getattr__(name: str) -> object:
    # `tiltloop --help` imports this package, and should not wait for NumPy.
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"agent.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
