"""Whether frames away from the target's focus would end the run sooner. No state, no I/O.

A camera that stretches the image makes defocus look like astigmatism, and a wrong pixel size scales it. Frames at two
values of focus tell these apart from the aberrations, if no other knob moves far between them.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from agent.control.corrector import SIGNIFICANT, Corrector
from agent.control.planner import PATTERN, Planner
from agent.estimation.estimate import Estimate
from protocols import Knob
from protocols.aberrations import wavelength_nm
from tracker.contrast.tiles import largest_defocus_nm

LARGEST_STEP_NM = 2000.0
DETAIL_NM = 0.7  # the period at which a film scatters most
HORIZON = 2 * len(PATTERN)  # frames


def probing_move(
    estimate: Estimate,
    corrector: Corrector,
    planner: Planner,
    moves: Mapping[Knob, complex],
    frames_left: int,
) -> complex | None:
    """The move of focus to make with the other `moves`, which is zero to stay. None if the target's focus is best."""
    setup, off_nm = estimate.outlook.model.setup, corrector.errors(estimate.aberrations).get("c20", np.inf).real
    if frames_left < len(PATTERN) or not (stride := -corrector.knobs.allowed(Knob.DEFOCUS, -LARGEST_STEP_NM).real):
        return None
    pixels, wavelength = estimate.outlook.field_nm / setup.pixel_size_nm, wavelength_nm(setup.voltage_kv)
    defocus, largest_nm = estimate.aberrations["c20"], largest_defocus_nm(pixels, setup.pixel_size_nm, wavelength)
    furthest = min(LARGEST_STEP_NM, largest_nm + defocus.re_nm - off_nm)
    if abs(off_nm) > LARGEST_STEP_NM + stride / 2:
        return None
    # Near focus a thin specimen has hardly any contrast, and the forecast does not know what more would be worth.
    near_nm = max(DETAIL_NM, 4 * setup.pixel_size_nm) ** 2 / (2 * wavelength)
    if not estimate.outlook.rings and abs(defocus.re_nm) < near_nm + min(near_nm, defocus.sigma):
        return corrector.knobs.allowed(Knob.DEFOCUS, min(-off_nm, -3 * near_nm - defocus.re_nm))

    def frames_needed(away_nm: float, count: int) -> float:
        """If the focus makes for `away_nm` from its target, takes so many frames there, and returns."""
        path = [*_way(off_nm, away_nm, stride), *[away_nm] * count, *_way(away_nm, 0.0, stride)]
        sigmas = planner.worst_sigmas({**moves, Knob.DEFOCUS: -off_nm}, path + [0.0] * max(1, HORIZON - len(path)))
        for frames, worst in enumerate(sigmas, 1):
            if (short := (SIGNIFICANT + 0.5) * worst) <= 1 and frames > len(path):
                return frames + short / 2
        return frames * short**4  # what is left by then falls slowly

    may_stay = corrector.tolerance["c20"] < abs(off_nm) and abs(defocus.re_nm) < 1.1 * largest_nm
    at_this_focus = sum(each.defocus == estimate.optics.defocus for each in estimate.outlook.taken)
    staying = [(off_nm, count) for count in (1, 3) if may_stay and at_this_focus < len(PATTERN)]
    steps = (min(stride, furthest), 2), (furthest, 4)
    further = [(-nm, count) for nm, count in steps if nm > near_nm and off_nm > -0.75 * nm]
    least, move = frames_needed(0.0, 0), None
    for away_nm, count in (*staying, *further):  # the simpler way wins, unless the next is clearly shorter
        if count + 1 < least and (needed := frames_needed(away_nm, count)) < min(0.9 * least, frames_left):
            least, move = needed, corrector.knobs.allowed(Knob.DEFOCUS, away_nm - off_nm)
    return move


def _way(start_nm: float, end_nm: float, stride_nm: float) -> list[float]:
    """The focus of the frames between the moves that it takes."""
    steps: list[float] = np.arange(start_nm, end_nm, np.copysign(stride_nm, end_nm - start_nm))[1:].tolist()
    return [each for each in steps if abs(each - end_nm) > stride_nm / 10]
