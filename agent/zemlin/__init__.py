"""The Zemlin tableau: aberrations from Thon rings. docs/zemlin.md describes the method."""

from agent.zemlin.recorded import measure_recording

__all__ = ["measure_recording"]
