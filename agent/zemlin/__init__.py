"""The Zemlin tableau: aberrations from Thon rings. docs/explanation/zemlin.md describes the method."""

from agent.zemlin.recorded import last_tableau, measure_recording, replay_tableaus
from agent.zemlin.refusals import found_no_rings
from agent.zemlin.series import TableauSeries, measure_series
from agent.zemlin.settings import Settings
from agent.zemlin.tableau import SIGN_ASSUMED, TILTS_DOUBTED, Panel, Solution, Tableau, spread_out
from tracker.rings.spectrum import Diffractogram

__all__ = [
    "SIGN_ASSUMED",
    "TILTS_DOUBTED",
    "Diffractogram",
    "Panel",
    "Settings",
    "Solution",
    "Tableau",
    "TableauSeries",
    "found_no_rings",
    "last_tableau",
    "measure_recording",
    "measure_series",
    "replay_tableaus",
    "spread_out",
]
