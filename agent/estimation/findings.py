"""What the frames have shown of the instrument and of the run, in sentences."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import degrees

import numpy as np

from agent.estimation.faults import FaultKind
from agent.estimation.pipeline import Pipeline
from agent.estimation.states import gain_of
from agent.estimation.validity import CHECK_THE_TILTS, far_apart
from protocols import Knob

NOTABLE = 3.5  # sigmas
NOTABLE_CS = 2.0  # sigmas of the prior
NOTABLE_ANGLE = 0.01  # rad
CHANGES = {
    FaultKind.STAGE_JUMP: "the image jumped at frame {}",
    FaultKind.DISTURBANCE: "the aberrations changed at frame {}, although no knob did",
}


def _gain(knob: Knob, departure: complex) -> str:
    return f"the {knob.replace('_', ' ')} knob moves {abs(1 + departure):.0%} as far as it is asked to"


# By state: the least departure that is worth a word, and the word for one of this size and sign.
WORDS: dict[str, tuple[float, Callable[[complex], str]]] = {
    "pixel_size": (0.005, lambda z: f"the pixel size appears {abs(np.expm1(z.real)):.1%} too {_large(z)}"),
    "anisotropy": (0.002, lambda z: f"the magnification differs by {2 * abs(z):.1%} between two directions"),
    "tilt_scale": (0.005, lambda z: f"the tilts are {abs(z):.1%} too {_large(z)}"),
    "tilt_angle": (NOTABLE_ANGLE / 2, lambda z: f"the tilts are turned by {degrees(z.real):+.1f}°"),
    "tilt_skew": (0.002, lambda z: f"the tilts differ by {2 * abs(z):.1%} between two directions"),
    "tilt_cubic": (0.001, lambda z: f"the tilt coils are not linear: 10 mrad is {abs(z):.1%} too {_large(z)}"),
    "tilt_shift": (2.0, lambda z: f"the tilt coils also shift the image, by {abs(z) / 1e3:.2g} nm per mrad"),
    **{gain_of(knob): (0.03, partial(_gain, knob)) for knob in Knob},
}


def instrument(pipeline: Pipeline) -> list[str]:
    """Where the instrument differs from what it declares, or from its calibration."""
    states, belief, setup = pipeline.instrument.states, pipeline.kalman.belief, pipeline.setup
    found = [words(_departure(pipeline, name)) for name, (_, words) in WORDS.items() if name in departures(pipeline)]
    fifth = states.slots["c51"]
    if np.abs(belief.mean[fifth] / (belief.sigma[fifth] + 1e-9)).max() > NOTABLE:
        found.append(f"the lens has {np.linalg.norm(belief.mean[fifth]) / 1e6:.1f} mm of fifth-order coma")
    if pipeline.contrast and pipeline.kalman.contrast:
        imaging = pipeline.contrast.imaging
        if (aperture := imaging.envelope.aperture) < np.inf:
            found.append(f"an objective aperture of about {1e3 * aperture:.0f} mrad is in")
        if abs(imaging.slope) > np.tan(np.radians(12)):
            found.append(f"the specimen is tilted by about {degrees(np.arctan(abs(imaging.slope))):.0f}°")
    trusted = "the focus scale" if setup.tilt_error else "the scale of the probe tilt"
    if not states.sigma[states.slots["pixel_size"]].any():
        trusted += " and the pixel size"
    return [*(each.replace("%", " %") for each in found), f"the values take {trusted} as exact"]


def departures(pipeline: Pipeline) -> list[str]:
    """The states of the instrument that are surely and notably not as their prior had them."""
    states, sigma = pipeline.instrument.states, pipeline.kalman.belief.sigma
    least = {name: max(size, NOTABLE * sigma[states.slots[name]][:2].max()) for name, (size, _) in WORDS.items()}
    return [name for name, size in least.items() if abs(_departure(pipeline, name)) > size]


def warnings(pipeline: Pipeline) -> list[str]:
    states, belief, nominal = pipeline.instrument.states, pipeline.kalman.belief, pipeline.setup.cs_nm
    faults = sorted(pipeline.kalman.faults, key=lambda each: each.frame)
    found = [CHANGES[each.kind].format(each.frame) for each in faults if each.kind in CHANGES]
    found += filter(None, [far_apart(pipeline.frame_log)])
    if not pipeline.tracker.modelled:
        found.append(
            "the contrast does not follow the thin-specimen model, so only shifts were used, with a plain template; "
            "check the pixel size and the voltage, or move to a thinner area"
        )
    if pipeline.contrast_ruled_out:
        found.append(
            "the contrast contradicts the shifts, so only the shifts were used; check the pixel size and the voltage"
        )
    if "tilt_angle" in departures(pipeline) and (angle := abs(_departure(pipeline, "tilt_angle"))) > NOTABLE_ANGLE:
        found.append(f"the tilts are turned by {degrees(angle):.1f}° against the camera's axes")
    (cs_nm,), (sigma,) = belief.mean[states.slots["c40"]], states.sigma[states.slots["c40"]]
    if nominal is not None and abs(cs_nm - nominal) > NOTABLE_CS * sigma:
        found.append(f"Cs comes out at {cs_nm / 1e6:.2f} mm, not {nominal / 1e6:.2f} mm. {CHECK_THE_TILTS}")
    if pipeline.setup.tilt_error and (
        stale := [WORDS[name][1](_departure(pipeline, name)) for name in departures(pipeline)]
    ):
        parts = "; ".join(stale).replace("%", " %")
        found.append(f"the calibration is no longer true, so run `tiltloop calibrate` again. Against it, {parts}")
    return found


def _departure(pipeline: Pipeline, name: str) -> complex:
    states = pipeline.instrument.states
    return complex(*(pipeline.kalman.belief.mean - states.mean)[states.slots[name]][:2])


def _large(departure: complex) -> str:
    return "large" if departure.real > 0 else "small"
