"""How the tilt lags behind its setting: in time (settling), and after a reversal (backlash)."""

from __future__ import annotations

from math import log, sqrt

from agent.calibration.bench import Bench
from agent.calibration.response import PROBE_TILT, LinearMap
from protocols import NoEstimate

SETTLED = 2e-4  # of a step: the largest swings of a run move the image by 50 nm, and a stage shakes by 0.01 nm
VISIBLE = 1e-3  # of a step, beyond the noise
SIGMAS = 3.0
SHORTEST_S, LONGEST_S = 0.05, 16.0  # of the waits that are tried, other than the declared one
SAFETY = 2.0  # an approach is this many times the most that the backlash can be


async def settling(bench: Bench, tilt: complex) -> float:
    """The wait after which a swing to `tilt` is over. It is never shorter than the declared one."""
    wait, longest = bench.description.settle_s, 2 * bench.patient_s
    (whole, sigma), tried = await bench.swing(tilt, longest), dict[float, complex]()
    while True:
        tried[wait] = (await bench.swing(tilt, wait))[0]
        lags = {each: abs(travel - whole) / abs(whole) for each, travel in tried.items()}
        if lags.pop(wait) <= VISIBLE + SIGMAS * sqrt(2) * sigma / abs(whole):
            return _extrapolated(lags, wait)
        wait = max(SHORTEST_S, 2 * wait)
        if 2 * wait > longest:  # the longest wait has not shown that it is long enough itself
            if (longest := 4 * wait) > 2 * LONGEST_S:
                raise NoEstimate(f"the beam tilt has not settled after {wait / 2:g} s; check the deflectors")
            whole, sigma = await bench.swing(tilt, longest)


def _extrapolated(lags: dict[float, float], unseen_at: float) -> float:
    """A lag that is lost in the noise of a small swing still shows in a large one. It dies away exponentially."""
    if len(lags) < 2:
        return 1.5 * unseen_at if lags else unseen_at
    (earlier, more), (later, less) = list(lags.items())[-2:]
    needed = later + (later - earlier) * log(less / SETTLED) / log(more / less) if more > less else unseen_at
    return min(max(needed, later), 2 * unseen_at)


async def tilt_backlash(bench: Bench, odd: LinearMap, reach: float) -> tuple[float, float]:
    """The dead travel and the approach that cures it. `odd` is the shift per unit of the probe tilt, at this focus."""
    approaches, corner = bench.controls.approaches, reach * (1 + 1j) / sqrt(2)
    approaches[PROBE_TILT] = 0.0
    shift, sigma = await bench.reversal(corner)
    backlash, approach = dead_travel(odd.inverse(shift), sigma / odd.least)
    if approach > reach / sqrt(2):
        raise NoEstimate("the beam tilt has too much backlash, or the image too much noise, for tilts of this size")
    approaches[PROBE_TILT] = approach
    left, sigma = await bench.reversal(corner)
    if abs(left) > (SIGMAS + 1) * sigma + abs(shift) / 4:
        bench.say(
            f"Warning: an approach from one side leaves {abs(left):.2g} nm of the {abs(shift):.2g} nm that the tilt's "
            "backlash moves the image by. Runs will be noisier, and may leave more coma than they report"
        )
    return backlash, approach


def dead_travel(difference: complex, sigma: float) -> tuple[float, float]:
    """The backlash and the approach, from what coming from above and from below differ by, in the knob's units."""
    backlash = max(abs(difference.real), abs(difference.imag))
    return backlash, SAFETY * (backlash + SIGMAS * sigma)
