"""What a real specimen's contrast has that the model of a thin, weak one lacks, as sources of noise."""

from __future__ import annotations

import numpy as np

from agent.estimation.dynamics import ColumnModel, Inputs
from agent.estimation.links import USUAL_TILT
from agent.estimation.smoother import IGNORED, Fit
from agent.estimation.states import AMPLITUDE_CONTRAST, Belief
from protocols.aberrations import USABLE_CS_NM, components
from protocols.arrays import Reals
from tracker.contrast.phase import ASTIGMATISM, COMA, DEFOCUS, NYQUIST, ORDER, ORDERS, Sampling
from tracker.contrast.tiles import RADII

CONTRAST_RAD = 0.005  # the nominal error of each term, at the frequency that says most. Its level is learned
IGNORED_RAD = 1.0  # that error for the method `shift`, in which the contrast only serves to measure the shifts
OFF_CENTRE = 0.03  # of the thickness: the contrast comes from this far off the middle, if one face has an eighth more
_LENS = slice(DEFOCUS, -1)  # the terms but the shift and the angle


def nm_per_rad(sampling: Sampling, radius: float) -> Reals:
    """For each term of the lens, at this frequency. A term's shape is 1 / order at the highest one."""
    per_rad: Reals = (ORDERS / sampling.rad_per_unit / (radius / NYQUIST) ** ORDERS)[_LENS]
    return per_rad


def frame_errors_nm(per_rad: Reals, method: str) -> Reals:
    """The nominal errors that each frame has of its own."""
    errors: Reals = (CONTRAST_RAD if method == "combined" else IGNORED_RAD) * per_rad * (ORDERS[_LENS] < ORDER)
    return errors


def specimen_errors(
    fit: Fit, sampling: Sampling, per_rad: Reals, depth_nm2: float, visibility: float
) -> dict[str, Inputs]:
    """No scatter between frames shows an error that all of them share, so that is taken to be as large again."""
    window, belief, model, method = fit.window, fit.latest, fit.window.model, fit.window.model.setup.method
    name, rad = ("contrast", CONTRAST_RAD) if method == "combined" else (IGNORED, IGNORED_RAD)
    faintness = _faintness(fit, sampling) if method == "combined" else np.ones(len(window.steps))
    own = model.each("contrast_error", np.outer(faintness, frame_errors_nm(per_rad, method)), lasting=False)
    if not window.prior.opens_area:
        return {name: own}
    strong = {"strong object": _of_a_strong_object(model, per_rad, belief, visibility)} if method == "combined" else {}
    return strong | {
        name: Inputs.joined([own, model.each("contrast_error", rad * per_rad[None])]),
        "thickness": model.each("depth", [OFF_CENTRE * (12 * depth_nm2) ** 0.5]),
    }


def _faintness(fit: Fit, sampling: Sampling) -> Reals:
    """By frame: 1, or more near focus. The power of the phase contrast vanishes there, but not what the model lacks.

    That is mostly finer detail, which the camera aliases to its highest frequencies.
    """
    squares = np.square(fit.terms[:, DEFOCUS : ASTIGMATISM.stop]) @ [1, 0.5, 0.5]
    squares += np.square(fit.latest.sigma[fit.window.model.states.slots["c20"]])
    phases2 = squares / nm_per_rad(sampling, RADII[-3])[0] ** 2
    ratio: Reals = np.maximum(1, (np.pi / 2) ** 2 / (phases2 + AMPLITUDE_CONTRAST))
    return ratio


def _of_a_strong_object(model: ColumnModel, per_rad: Reals, belief: Belief, visibility: float) -> Inputs:
    """The model has one angle of amplitude contrast for all of the specimen.

    One whose angle is not a thin film's has coarse detail of another kind than its finest. The angle then changes
    with the frequency by about that difference, which passes for defocus and Cs. The part of its contrast that shows
    no Thon rings is of mixed angles, and passes also for the way in which defocus and coma change with the tilt.
    """
    slots = model.states.slots
    errors_nm = per_rad * abs(belief.mean[slots["amplitude_contrast"].start] - AMPLITUDE_CONTRAST)
    # Of a fall exp(−g²/w) for two sizes of grain: its parts in g² and g⁴, about the frequency that says most.
    squares, is_round = np.linspace(0.1, 2, 8), np.array([not part.foldness for part in components(ORDER)[DEFOCUS:]])
    falls = np.polynomial.polynomial.polyfit(squares, np.exp(-squares[:, None] / [0.5, 2]), 2)
    vectors = np.zeros((model.states.size, 2))
    vectors[slots["contrast_error"]] = (errors_nm * is_round)[:, None] * falls[ORDERS[_LENS] // 2]
    defocus_nm, coma_nm = (1 - visibility) * errors_nm[[0, COMA - DEFOCUS]]
    cs_nm = abs(belief.mean[slots["c40"].start]) + USABLE_CS_NM
    scale = min(0.1, coma_nm / (9 * cs_nm * USUAL_TILT))  # of the pixel
    with_the_tilt = model.each("contrast_lens", [[0, 0, 0, 0, 0, defocus_nm / (2 * USUAL_TILT**2), scale]])
    return Inputs.joined([Inputs.at(0, vectors), with_the_tilt])
