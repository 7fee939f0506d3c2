"""What the frames have shown of the instrument and of the run, in sentences."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import degrees

import numpy as np

from agent.estimation.area import Area
from agent.estimation.changes import Change, Kind
from agent.estimation.checks import CHECK_THE_TILTS, far_apart, is_contradicted
from agent.estimation.estimator import Estimator
from agent.estimation.states import gain_of
from protocols import Knob
from tracker.contrast.imaging import OPEN

NOTABLE = 3.5  # sigmas
NOTABLE_ANGLE = 0.01  # rad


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
    "tilt_shift": (2.0, lambda z: f"the tilt coils also shift the image, by {abs(z):.0f} pm per mrad"),
    **{gain_of(knob): (0.03, partial(_gain, knob)) for knob in Knob},
}


def instrument(area: Area) -> list[str]:
    """Where the instrument differs from what it declares, or from its calibration."""
    states, belief, imaging = area.fit.window.model.states, area.fit.latest, area.imaging
    found = [WORDS[name][1](by) for name, by in departures(area).items()]
    fifth = states.slots["c51"]
    if np.abs(belief.mean[fifth] / (belief.sigma[fifth] + 1e-9)).max() > NOTABLE:
        found.append(f"the lens has {np.linalg.norm(belief.mean[fifth]) / 1e6:.1f} mm of fifth-order coma")
    if imaging.aperture < OPEN / 2:
        found.append(f"the contrast is cut off as by an objective aperture of about {1e3 * imaging.aperture:.0f} mrad")
    if abs(imaging.slope) > max(0.2, NOTABLE * imaging.slope_sigma):
        found.append(f"the specimen is tilted by about {degrees(np.arctan(abs(imaging.slope))):.0f}°")
    trusted = "the focus scale" if states.by_focus else "the scale of the probe tilt"
    if not states.sigma[states.slots["pixel_size"]].any():
        trusted += " and the pixel size"
    return [*(each.replace("%", " %") for each in found), f"the values take {trusted} as exact"]


def departures(area: Area) -> dict[str, complex]:
    """The states of the instrument that are surely and notably not as their prior had them."""
    states, belief = area.fit.window.model.states, area.fit.latest
    found = {name: complex(*(belief.mean - states.mean)[states.slots[name]][:2]) for name in WORDS}
    least = {name: max(size, NOTABLE * belief.sigma[states.slots[name]][:2].max()) for name, (size, _) in WORDS.items()}
    return {name: by for name, by in found.items() if abs(by) > least[name]}


def warnings(estimator: Estimator, area: Area) -> list[str]:
    states, nominal, departed = estimator.model.states, estimator.model.setup.cs_nm, departures(area)
    found = [_change(each) for _, each in sorted(estimator.changes.items()) if each.frame]
    found += [f"another area is in view from frame {each} on" for each in estimator.areas_begun]
    found += filter(None, [far_apart(estimator.log)])
    if is_contradicted(area):
        found.append(
            "the contrast does not follow the lens, so the estimate rests on the shifts; "
            "check the pixel size and the voltage, or move to a thinner area"
        )
    if (ceiling := estimator.log.tilt_ceiling(failures=2)) < np.inf:
        found.append(
            f"frames at large tilts were flagged, so the tilts were held to {1e3 * ceiling:.1f} mrad; "
            "check the pivot points and the objective aperture"
        )
    if (angle := abs(departed.get("tilt_angle", 0))) > NOTABLE_ANGLE:
        found.append(f"the tilts are turned by {degrees(angle):.1f}° against the camera's axes")
    (cs_nm,), (sigma,) = area.fit.latest.mean[states.slots["c40"]], states.sigma[states.slots["c40"]]
    if nominal is not None and abs(cs_nm - nominal) > 2 * sigma:
        found.append(f"Cs comes out at {cs_nm / 1e6:.2f} mm, not {nominal / 1e6:.2f} mm. {CHECK_THE_TILTS}")
    # A calibration has sigmas of its own, and is out of date only beyond them.
    stale = [name for name, by in departed.items() if abs(by) > NOTABLE * states.sigma[states.slots[name]][:2].max()]
    if states.by_focus and stale:
        parts = "; ".join(WORDS[name][1](departed[name]) for name in stale).replace("%", " %")
        found.append(f"the calibration is no longer true, so run `tiltloop calibrate` again. Against it, {parts}")
    return found


def _change(change: Change) -> str:
    if change.kind is Kind.STAGE_JUMP:
        return f"the image jumped at frame {change.frame}"
    return f"the aberrations changed at frame {change.frame}, by more than any knob explains"


def _large(departure: complex) -> str:
    return "large" if departure.real > 0 else "small"
