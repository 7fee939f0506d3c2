"""What the stigmator and a coma knob do, measured with the calibrated tilt."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt

from agent.calibration.bench import Bench, Cross
from agent.calibration.lag import dead_travel
from agent.calibration.response import MOST_UNEVEN, LinearMap, Response
from agent.calibration.tilt import BLIND_STEPS, GROWTH, MAP_TILT, SEEN, Scouted, workable
from protocols import Knob, NoEstimate

DEFOCUS_NM = -700.0  # good contrast in every direction despite the astigmatism, and room for large tilts
WORST_ERROR = 0.1  # less than the filter expects of any knob
APPROACH_SHARE = 0.5  # of the step, until the backlash is known


@dataclass(frozen=True)
class _Plan:
    first_nm: float  # nominal
    enough_nm: float  # true
    tilt: float
    read: Callable[[Cross], tuple[complex, float]]  # the aberration and its sigma


PLANS = {
    Knob.STIGMATOR: _Plan(40.0, 250.0, MAP_TILT, lambda cross: (cross.odd.mirror, cross.odd_sigma / sqrt(2))),
    # Coma shows in the tilt squared. A column with this knob has a corrector, so large tilts do no harm.
    Knob.COMA: _Plan(2000.0, 12_000.0, 12e-3, lambda cross: (3 * cross.even.conjugate(), 3 * cross.even_sigma)),
}


async def multipole_response(bench: Bench, scouted: Scouted, knob: Knob) -> Response:
    """`scouted` has the refined map."""
    plan, approaches = PLANS[knob], bench.controls.approaches
    tilt, cross = await workable(bench, scouted, plan.tilt, scouted.focus(bench, DEFOCUS_NM))
    at_start, sigma = plan.read(cross)

    async def effect(offset: complex, approach: float) -> tuple[complex, float]:
        approaches[knob] = approach
        await bench.offset(knob, offset)
        return plan.read(await bench.cross(tilt, scouted.gain))

    step, steps = min(plan.first_nm, bench.room(knob) / GROWTH), 0
    while True:
        along_x, sigma_x = await effect(step, APPROACH_SHARE * step)
        change, steps = abs(along_x - at_start), steps + 1
        seen = change > SEEN * sqrt(2) * sigma
        wanted = min(plan.enough_nm * step / change, bench.room(knob, change / step)) if seen else bench.room(knob)
        if (seen and 2 * step >= wanted) or (not seen and steps >= BLIND_STEPS):
            break
        step = min(GROWTH * step, wanted)
    along_y, sigma_y = await effect(1j * step, APPROACH_SHARE * step)
    from_above, sigma_above = await effect(0j, -APPROACH_SHARE * step)
    from_below, sigma_below = await effect(0j, APPROACH_SHARE * step)
    gain = LinearMap(along_x - from_below, along_y - from_below) / step
    sigma = sqrt(2) * max(sigma_x, sigma_y, sigma_above, sigma_below)
    if sigma > WORST_ERROR * gain.least * step or gain.unevenness > MOST_UNEVEN:
        raise NoEstimate(
            f"the {knob} knob does too little, on one axis or both, to be measured to {100 * WORST_ERROR:g} %; "
            f"check it, or leave it out with {knob}_total_nm = 0 under [limits] in --config"
        )
    backlash, approach = dead_travel(gain.inverse(from_above - from_below), sigma / gain.least)
    approaches[knob] = min(approach, APPROACH_SHARE * step)
    return Response(gain, sigma / (gain.least * step), backlash, approaches[knob])
