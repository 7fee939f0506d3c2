"""The correction that a run would begin with."""

from __future__ import annotations

from msgspec.structs import replace

from agent.control.corrector import Corrector
from agent.control.session import Session
from agent.results import KnobChange, Proposal, Result

AT_LIMITS = "a correction is due, but the limits leave no room for it"
NOMINAL = "the moves assume that the knobs are true; a run needs `tiltloop calibrate` first"


def with_proposal(session: Session, result: Result) -> Result:
    """Returns a measurement's `result` with the moves that its aberrations call for, within the limits."""
    if result.exit_code or not result.aberrations:
        return result
    column = session.column
    corrector = Corrector(session.config, column, session.setup.cs_nm)
    moves = {} if corrector.is_confirmed(result.aberrations) else corrector.best_moves(result.aberrations)[0]
    outside = any(chance > 1 - corrector.risk for chance in corrector.chances(result.aberrations).values())
    warnings = [AT_LIMITS] if outside and not moves else []
    if moves and not (session.job.calibrations or column.description.calibrated):
        warnings.append(NOMINAL)
    proposed = Proposal(KnobChange.of(moves), KnobChange.of(column.in_own_units(moves)))
    return replace(result, proposed=proposed, warnings=[*result.warnings, *warnings])
