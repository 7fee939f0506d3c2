"""How a knob lags behind its setting: in time (settling), and after a reversal (backlash)."""

from __future__ import annotations

from math import log

from agent.calibration.column import UncalibratedColumn, Unmeasured
from agent.calibration.series import CalibrationSeries
from agent.estimation.observation import KnobTrial
from agent.microscope.response import PROBE_TILT
from protocols import Knob, NoEstimate

SETTLED = 2e-4  # of a step: the largest swings of a run move the image by 50 nm, and a stage shakes by 0.01 nm
VISIBLE = 1e-3  # of a step, beyond the noise
CONCLUSIVE = 0.02  # of a step: a frame that could hide a larger lag does not show that the tilt has settled
LINEAR = 0.5  # of a step: a larger lag is seen, but not measured
SWING = 7e-3  # rad, either way. At larger tilts Cs can cancel the defocus, and a lag then moves nothing
SIGMAS = 3.0
SHORTEST_S, LONGEST_S = 0.05, 16.0  # of the waits that are tried, other than the declared one
SAFETY = 2.0  # an approach is this many times the most that the backlash can be
TRIALS = 2  # frames


class Unsettled(NoEstimate):
    """The frames so far were taken too soon after their tilts."""


async def settling(column: UncalibratedColumn, series: CalibrationSeries) -> float:
    """The wait after which a swing of the tilt is over. It is never shorter than the declared one."""
    wait, lags = column.description.settle_s, dict[float, float]()
    tilt = max(
        (1e-3 * complex(each.tilt_x_mrad, each.tilt_y_mrad) for each in series.frames if not each.flagged), key=abs
    )
    tilt = series.last_tilt if abs(series.last_tilt) > abs(tilt) / 2 else tilt * 1j
    tilt *= min(1.0, SWING / max(abs(tilt), 1e-9))
    while wait <= column.patient_s:
        swing, tilt = -tilt - series.last_tilt, -tilt
        found = await series.trial(tilt, KnobTrial(Knob.BEAM_TILT, abs(swing) / 4), wait)
        # The whole departure counts, in whatever direction: a large lag is beyond the filter's straight line.
        lag, sigma = (abs(found[0] / swing), found[1] / abs(swing)) if found else (0.0, 1.0)
        if lagging := lag > VISIBLE + (SIGMAS + 1) * sigma:
            lags[wait] = lag
        elif SIGMAS * sigma < CONCLUSIVE:
            break
        wait = max(SHORTEST_S, 2 * wait)
    # The frames so far had the patient wait. A lag that they share is in the filter, so no trial shows it.
    shared = max((lag ** (column.patient_s / at) for at, lag in lags.items() if at and lag < LINEAR), default=0.0)
    if lagging or shared > VISIBLE:
        raise Unsettled(f"the beam tilt has not settled after {column.patient_s:g} s; check the deflectors")
    if wait > column.patient_s:
        return column.patient_s  # no frame could show that less will do
    return _extrapolated(lags, wait) if lags or wait == column.description.settle_s else 1.5 * wait


def _extrapolated(lags: dict[float, float], unseen_at: float) -> float:
    """A lag that is lost in the noise of one frame still shows over a run. It dies away exponentially."""
    if len(lags) < 2:
        return 1.5 * unseen_at if lags else unseen_at
    (earlier, more), (later, less) = list(lags.items())[-2:]
    needed = later + (later - earlier) * log(less / SETTLED) / log(more / less) if more > less else unseen_at
    return min(max(needed, 1.5 * unseen_at), 2 * unseen_at)


async def backlash(column: UncalibratedColumn, series: CalibrationSeries, name: str) -> tuple[float, float]:
    """The dead travel and the approach that cures it, in the setting's own units, from frames reached from above."""
    approaches, knob = column.controls.approaches, Knob.BEAM_TILT if name == PROBE_TILT else Knob(name)
    gain, generous = series.gain(name)[0], approaches[name]
    approaches[name] = -generous
    if name != PROBE_TILT:
        await column.offset({knob: 0j})
    trials = [await series.trial(1j * series.last_tilt, KnobTrial(knob, generous * gain.most)) for _ in range(TRIALS)]
    approaches[name] = generous
    if name != PROBE_TILT:
        await column.offset({knob: 0j})
    if not (found := [each for each in trials if each]):
        raise Unmeasured(f"the frames were flagged: {series.frames[-1].reason}")
    difference = gain.inverse(sum(effect for effect, _ in found) / len(found))
    sigma = min(each for _, each in found) / gain.least  # the frames share the error of what they are compared with
    dead_travel = max(abs(difference.real), abs(difference.imag))
    if dead_travel - SIGMAS * sigma > 0.8 * generous:
        raise NoEstimate(f"the {name.replace('_', ' ')} has too much backlash to be set reliably; check its coils")
    return dead_travel, min(generous, SAFETY * (dead_travel + SIGMAS * sigma))
