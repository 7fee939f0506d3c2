"""The agent that estimates and corrects aberrations. These names are public, as is `agent.recording`."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from agent.live import align, align_async
    from agent.offline import estimate

__all__ = ["align", "align_async", "estimate"]


def __getattr__(name: str) -> object:
    # `tiltloop --help` imports this package, and should not wait for NumPy.
    if name == "estimate":
        from agent.offline import estimate

        return estimate
    if name in ("align", "align_async"):
        from agent import live

        return getattr(live, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
