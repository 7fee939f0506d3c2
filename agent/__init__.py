"""The agent that estimates and corrects aberrations. These names are public, as is `agent.recording`."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from agent.offline import estimate

__all__ = ["estimate"]


def __getattr__(name: str) -> object:
    # `tiltloop --help` imports this package, and should not wait for NumPy.
    if name == "estimate":
        from agent.offline import estimate

        return estimate
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
