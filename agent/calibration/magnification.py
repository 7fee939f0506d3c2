"""Another magnification in the same probe mode: the coils are as they were, and only the image is turned and scaled."""

from __future__ import annotations

from cmath import phase, rect
from dataclasses import replace
from math import degrees, hypot

import numpy as np

from agent.calibration.column import UncalibratedColumn, Unmeasured
from agent.calibration.rough_map import RoughMap, tracked
from agent.calibration.series import CalibrationSeries
from agent.calibration.stages import WORST_TILT_ERROR, apparent_tilt_error, instrument_of
from agent.estimation.observation import Known, Observation
from agent.estimation.states import PROBE_MAP, Belief
from agent.microscope.column import AGEING
from agent.microscope.response import PROBE_TILT, Behaviour, LinearMap, Response
from agent.results import pair
from protocols import Knob

TILT, FOCUS_STEP_NM = 2e-3, -1000.0  # true, for the first four frames
FRAMES = 2  # at each focus after those, with tilts as large as a run's
ROUGH = 0.08  # one sigma of the angle and the scale from the first four
PLAUSIBLE = 0.35  # a scale that is further off is not an error of the pixel size
ANISOTROPY = 0.015  # one sigma
SURE = 4.0  # sigmas


async def remeasure(column: UncalibratedColumn, earlier: Behaviour) -> Behaviour:
    """Raises `NoEstimate` if the frames do not show the earlier tilts, turned. The focus is left where it ends."""
    probe, prior = earlier.responses[PROBE_TILT], column.config.prior
    column.controls.approaches[PROBE_TILT] = probe.approach
    column.patient_s = max(earlier.settle_s or 0.0, column.description.settle_s)
    step_nm = max(FOCUS_STEP_NM, -column.free(Knob.DEFOCUS))
    tilt = probe.gain.inverse(min(TILT, column.free(PROBE_TILT, probe.gain.most) * probe.gain.least))
    frames = []
    for focus_nm in (0.0, step_nm):
        await column.offset({Knob.DEFOCUS: focus_nm})
        frames += [await column.expose(tilt), await column.expose(-tilt)]
    rough = await column.compute(_rough, frames, probe.gain, step_nm, column.description.mode.pixel_size_nm)

    # Two tilts along one line leave the lens and the drift as open as in a run.
    known = {"c20": Known([rough.defocus_nm], [prior.c20_nm]), "c22": Known([0.0] * 2, [prior.c22_nm] * 2)}
    known["tilt_skew"] = Known([0.0] * 2, [ANISOTROPY] * 2)
    if column.config.model.drift_order:
        known["drift1"] = Known([0.0] * 2, [prior.drift_nm_s] * 2)
    series = CalibrationSeries(column, rough, 0.0, known | _of_the_coils(earlier, rough))
    for frame in frames:
        await series.add(frame)
    await series.take(FRAMES)
    await column.offset({Knob.DEFOCUS: 0j})
    await series.take(FRAMES)
    series.require_reliable()
    series.refined = await column.compute(_with_the_true_tilts, series, earlier)

    gain, error = series.gain(PROBE_TILT)[0], apparent_tilt_error(series)
    if error > WORST_TILT_ERROR:
        raise Unmeasured(f"the camera's rotation and scale are known to only {100 * error:.0f} %")
    angle, (angle_sigma,) = phase((gain @ probe.gain.inverse).direct), series.state("tilt_angle")[1]
    column.say(f"The image is turned by {degrees(angle):z.2f} ± {degrees(angle_sigma):.2f}° against that calibration")
    responses = {name: _turned(name, each, angle, angle_sigma) for name, each in earlier.responses.items()}
    responses[PROBE_TILT] = replace(probe, gain=gain, error=error)
    return Behaviour(responses, earlier.settle_s, instrument_of(series))


def _rough(frames: list[Observation], gain: LinearMap, step_nm: float, pixel_size_nm: float) -> RoughMap:
    """A swing t of the tilt moves the image by Δf·t more at the second focus. A steady drift is the same at both."""
    pairs = [tracked(frames[at : at + 2], 0.0, pixel_size_nm) for at in (0, 2)]
    if any(len(each.shifts_nm) < 2 for each in pairs):
        raise Unmeasured("one of the first frames was flagged")
    near, far = (each.shifts_nm[1] - each.shifts_nm[0] for each in pairs)
    swing = gain(frames[1].optics.probe_tilt - frames[0].optics.probe_tilt)
    if abs(abs(ratio := (far - near) / (step_nm * swing)) - 1) > PLAUSIBLE:
        raise Unmeasured(f"the image moves {abs(ratio):.2f} times as far as that calibration and the pixel size say")
    turned, defocus_nm = LinearMap.of(ratio / abs(ratio)) @ gain, (near / (ratio * swing)).real
    return RoughMap(turned, ROUGH / 2 * gain.least, LinearMap.of(defocus_nm) @ turned, pairs[0].field_nm, 0j)


def _of_the_coils(earlier: Behaviour, rough: RoughMap) -> dict[str, Known]:
    """Of their image shift a·t + b·conj(t), b turns twice as far as the image."""
    if not earlier.instrument:
        return {}
    shift, turn = earlier.instrument["tilt_shift"], (rough.gain @ earlier.responses[PROBE_TILT].gain.inverse).direct
    mirror = complex(*shift.value[2:]) * turn**2
    sigma = hypot(max(shift.sigma[2:]), 2 * ROUGH * abs(mirror))
    turned = Known([*shift.value[:2], *pair(mirror)], [*shift.sigma[:2], sigma, sigma])
    return {"tilt_cubic": earlier.instrument["tilt_cubic"], "tilt_shift": turned}


def _with_the_true_tilts(series: CalibrationSeries, earlier: Behaviour) -> Belief:
    """The frames give the tilts as the camera shows them. Their true size is as before, which gives the pixel's."""
    belief, error = series.belief, hypot(earlier.responses[PROBE_TILT].error, AGEING)
    pixel = [0.02, ANISOTROPY, ANISOTROPY]  # of a calibration that did not measure them
    if earlier.instrument:
        pixel = [*earlier.instrument["pixel_size"].sigma, *earlier.instrument["anisotropy"].sigma]
    at = np.delete(series.estimator.model.states.index(PROBE_MAP), 1)  # all but the angle
    angle = series.state("tilt_angle")[0][0]
    miss = np.array([(1 - angle**2) ** 0.5 - 1, 0, 0]) - belief.mean[at]
    spread = belief.covariance[np.ix_(at, at)] + np.diag(np.square(pixel) + error**2)
    if miss @ np.linalg.solve(spread, miss) > SURE**2:
        raise Unmeasured("the tilts are no longer those of that calibration")
    weights = np.linalg.solve(spread, belief.covariance[at]).T
    return Belief(belief.mean + weights @ miss, belief.covariance - weights @ belief.covariance[at])


def _turned(name: str, response: Response, angle: float, sigma: float) -> Response:
    times = 2 if name == Knob.STIGMATOR else 1  # astigmatism has two lobes
    gain = LinearMap.of(rect(1, times * angle)) @ response.gain
    return replace(response, gain=gain, error=hypot(response.error, times * sigma))
