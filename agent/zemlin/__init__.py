"""The Zemlin tableau: aberrations from Thon rings. docs/zemlin.md describes the method."""

from agent.zemlin.diffractogram import Diffractogram
from agent.zemlin.recorded import measure_recording
from agent.zemlin.series import Series, measure_series
from agent.zemlin.tableau import Panel, spread_out

__all__ = ["Diffractogram", "Panel", "Series", "measure_recording", "measure_series", "spread_out"]
