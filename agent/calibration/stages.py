"""The order in which a calibration moves the knobs, and what it reads off the filter."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import hypot, sqrt

import numpy as np

from agent.calibration.column import UncalibratedColumn
from agent.calibration.lag import backlash, settling
from agent.calibration.rough_map import GROWTH, RoughMap, require_even, rough_map
from agent.calibration.series import CalibrationSeries
from agent.estimation.observation import Known
from agent.estimation.states import PIXEL
from agent.microscope.response import MOST_UNEVEN, PROBE_TILT, Behaviour, Response
from protocols import Knob, NoEstimate
from protocols.aberrations import wavelength_nm
from tracker.contrast.tiles import largest_defocus_nm

FIRST_FRAMES, SECOND_FRAMES, STEP_FRAMES = 8, 7, 2  # at the first focus, at the second, and at each step of a knob
FOCI, USUAL_DEFOCUS_NM = (-0.7, -1.7), 1000.0  # the former in units of the latter, or of less in a small field
TILT_APPROACH = 0.15e-3  # true, and well beyond any backlash
GOOD_ENOUGH = 0.04  # of a knob's gain: a run learns the rest from its first correction
WORST_TILT_ERROR, WORST_ERROR = 0.03, 0.15
MOST_STEPS = 3


@dataclass(frozen=True)
class _Steps:
    first: float  # nominal
    largest: float  # true


STEPS = {Knob.BEAM_TILT: _Steps(0.4e-3, 1.5e-3), Knob.STIGMATOR: _Steps(40.0, 200.0), Knob.COMA: _Steps(800.0, 8000.0)}


async def measure(column: UncalibratedColumn) -> Behaviour:
    """Each stage may go further than the last, because it knows more. The knobs are left where they end."""
    approaches, knobs = column.controls.approaches, [knob for knob in STEPS if column.room(knob)]
    column.say("Finding the size of the tilt's unit, from small steps up")
    rough = await rough_map(column)
    approaches[PROBE_TILT] = min(TILT_APPROACH / rough.gain.least, column.room(PROBE_TILT, rough.gain.most) / 4)
    units = {knob: rough.gain.most if knob is Knob.BEAM_TILT else 1.0 for knob in knobs}
    steps = {knob: min(STEPS[knob].first / units[knob], column.room(knob, units[knob]) / 3) for knob in knobs}
    approaches |= {
        knob: min(step, approaches[PROBE_TILT] if knob is Knob.BEAM_TILT else step) for knob, step in steps.items()
    }

    column.say("Measuring the tilts and the pixel size, at two foci")
    room_nm = column.free(Knob.DEFOCUS)
    foci = [float(np.clip(defocus_nm - rough.defocus_nm, -room_nm, room_nm)) for defocus_nm in _foci(column, rough)]
    series = CalibrationSeries(column, rough, foci[0])
    for focus, frames in zip(foci, (FIRST_FRAMES, SECOND_FRAMES), strict=True):
        await column.offset({Knob.DEFOCUS: focus, **dict.fromkeys(knobs, 0j)})
        await series.take(frames)
    series.require_reliable()

    column.say("Measuring settling and backlash")
    settle_s = await settling(column, series)
    lags = {name: await backlash(column, series, name) for name in (PROBE_TILT,)}
    if knobs:
        column.say(f"Measuring the knobs: {', '.join(knob.replace('_', ' ') for knob in knobs)}")
        await column.offset({Knob.DEFOCUS: foci[0]})  # nearer focus, where the contrast is fitted best
        await series.take(1)
        steps = await _step_knobs(column, series, steps)
    lags |= {
        knob: lags[PROBE_TILT] if knob is Knob.BEAM_TILT else await backlash(column, series, knob) for knob in knobs
    }
    series.require_reliable()
    responses = {name: _response(series, name, *lag) for name, lag in lags.items()}
    for knob in {Knob.STIGMATOR, Knob.COMA} & set(knobs):
        # What the knob failed to repeat on its way back may be backlash, or an error that each step had too.
        found = responses[knob]
        responses[knob] = replace(found, error=hypot(found.error, found.backlash / steps[knob]))
    return Behaviour(responses, settle_s, instrument_of(series))


def _foci(column: UncalibratedColumn, rough: RoughMap) -> list[float]:
    """Underfocus at which fine detail is spread over a small part of the field only."""
    mode = column.description.mode
    fitting_nm = largest_defocus_nm(
        rough.field_nm / mode.pixel_size_nm, mode.pixel_size_nm, wavelength_nm(mode.voltage_kv)
    )
    return [share * min(USUAL_DEFOCUS_NM, fitting_nm) for share in FOCI]


async def _step_knobs(
    column: UncalibratedColumn, series: CalibrationSeries, steps: dict[Knob, float]
) -> dict[Knob, float]:
    """All at once, along x and then along y. A knob that did too little steps again. Returns the largest steps."""
    largest = dict(steps)
    for earlier in range(MOST_STEPS):
        largest |= steps
        for axis in (1, 1j):
            await column.offset({knob: axis * step for knob, step in steps.items()})
            await series.take(STEP_FRAMES * (2 if earlier else 1))  # a weak effect needs more frames too
        await column.offset(dict.fromkeys(steps, 0j))
        larger = {}
        for knob, step in largest.items():
            gain, error = series.gain(knob)
            at_most = gain.most + 3 * error * gain.least
            wanted = min(GROWTH * step, STEPS[knob].largest / at_most, column.free(knob, at_most) / sqrt(2))
            if error > GOOD_ENOUGH and (wanted > 1.5 * step or error > WORST_ERROR):
                larger[knob] = max(step, wanted)
        if not (steps := larger):
            break
    await series.take(1)
    return largest


def _response(series: CalibrationSeries, name: str, dead_travel: float, approach: float) -> Response:
    gain, error = series.gain(name)
    if name == PROBE_TILT:
        if error > WORST_TILT_ERROR:
            raise NoEstimate(
                f"the probe tilt moves the image too little, or too unevenly, to be measured to "
                f"{100 * WORST_TILT_ERROR:g} %; check that it works, let the stage settle, or raise the magnification"
            )
        require_even(name, gain)
        error = apparent_tilt_error(series)
    elif error > WORST_ERROR or gain.unevenness > MOST_UNEVEN:
        limit = f"{name}_total_{'mrad' if name == Knob.BEAM_TILT else 'nm'}"
        raise NoEstimate(
            f"the {name.replace('_', ' ')} knob does too little, on one axis or both, to be measured to "
            f"{100 * WORST_ERROR:g} %; check it, or leave it out with {limit} = 0 under [limits] in --config"
        )
    return Response(gain, error, dead_travel, approach)


def apparent_tilt_error(series: CalibrationSeries) -> float:
    """Of the tilts as the camera shows them. The pixel's own error is stored apart, and a run adds it again."""
    states, covariance = series.estimator.model.states, series.belief.covariance
    identity = np.eye(states.size)
    rows = identity[states.index(["tilt_scale", "tilt_skew"])] + identity[states.index(PIXEL)]
    return float(max(*np.sqrt((rows @ covariance @ rows.T).diagonal()), *series.state("tilt_angle")[1]))


def instrument_of(series: CalibrationSeries) -> dict[str, Known]:
    found = {name: series.state(name) for name in (*PIXEL, "tilt_cubic", "tilt_shift")}
    return {name: Known(value.tolist(), sigma.tolist()) for name, (value, sigma) in found.items()}
