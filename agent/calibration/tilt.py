"""The tilt map. A focus step Δf moves the image by Δf·t at the true tilt t, whatever the other aberrations are."""

from __future__ import annotations

from dataclasses import dataclass
from math import hypot, sqrt

import numpy as np

from agent.calibration.bench import Bench, Cross
from agent.calibration.regression import Unmeasured
from agent.calibration.response import MOST_UNEVEN, PROBE_TILT, LinearMap, Response
from protocols import Knob, NoEstimate

FIRST_TILT = 0.2e-3  # nominal: 1.2 mrad on a column whose unit is 6 times too large
GROWTH, BLIND_STEPS = 6.0, 2  # a tilt whose effect was never seen is not made larger than this allows
SEEN = 5.0  # sigmas
SCOUTING_TILT = 1e-3  # true, and far beyond any backlash
SCOUTING_FOCI_NM = ((0.0, -1500.0), (750.0, -750.0), (-750.0, -2250.0))  # the others, if one is at zero contrast
MAP_TILT = 4e-3  # beyond it Cs changes the contrast so much that plain tracking is biased
STANDING_TILT = 1.5e-3
SPAN_NM = 2500.0  # either side of Gaussian focus, where the contrast, and so the tracker's bias, is alike
FIELD_SHARE = 0.12  # the largest shift: opposite tilts then have three quarters of the view in common
HALVINGS = 2
GOOD_ENOUGH = 1e-3  # then 2 µm of defocus are measured to 1.4 nm, and the corrected 500 nm to 0.4 nm
LEAST_ROUNDS, MOST_ROUNDS = 2, 6
TRACKER_BIAS_NM = 2.0  # in the difference of two defoci, however many frames: scripts/calibration_trials.py tests it
WORST_ERROR = {PROBE_TILT: 0.02, Knob.BEAM_TILT: 0.1}  # a correction is measured again; a probe tilt is not

DOES_NOT_MOVE = (
    "the image does not move with the tilt and the focus: there is no specimen in view, one of the two knobs does "
    "nothing, or the tilt's unit is far less than a sixth of its nominal size"
)


@dataclass(frozen=True)
class Scouted:
    """Good to a few percent."""

    gain: LinearMap
    gaussian_nm: float  # the focus offset at which the defocus is zero
    astigmatism_nm: float

    def focus(self, bench: Bench, defocus_nm: float, margin_nm: float = 0.0) -> float:
        """The offset that comes nearest to this defocus, and stays `margin_nm` inside the limits."""
        room = _focus_room(bench) - margin_nm
        return min(max(self.gaussian_nm + defocus_nm, -room), room)

    def foci(self, bench: Bench) -> tuple[float, float]:
        span = min(SPAN_NM, _focus_room(bench))
        middle = self.focus(bench, 0.0, span)
        return middle - span, middle + span

    def tilt(self, bench: Bench, wanted: float, *foci: float) -> float:
        """As much of this true tilt as the limits allow, and the field of view at these foci."""
        room = bench.room(PROBE_TILT, self.gain.most) - abs(bench.controls.run_up(PROBE_TILT))
        defocus = max(abs(focus - self.gaussian_nm) for focus in foci) + self.astigmatism_nm
        return min(wanted, room * self.gain.least, FIELD_SHARE * bench.field_nm / defocus)


async def scout(bench: Bench) -> Scouted:
    """Raises the tilt from a harmless one, until it is known to be about a milliradian."""
    failures = []
    for near, far in SCOUTING_FOCI_NM:
        share = min(1.0, _focus_room(bench) / max(abs(near), abs(far)))
        try:
            return await _scout_between(bench, share * near, share * far)
        except Unmeasured as error:
            failures.append(error)
    raise failures[0]


async def workable(bench: Bench, scouted: Scouted, wanted: float, focus: float) -> tuple[float, Cross]:
    """Goes to `focus`, and finds a tilt that can be tracked: an aperture or bad pivot points spoil the large ones."""
    await bench.offset(Knob.DEFOCUS, focus)
    size = scouted.tilt(bench, wanted, focus)
    for _ in range(HALVINGS):
        try:
            return size, await bench.cross(size, scouted.gain)
        except Unmeasured:
            size /= 2
    return size, await bench.cross(size, scouted.gain)


async def refine(bench: Bench, scouted: Scouted, size: float) -> Response:
    """The probe tilt's map, in rounds. They alternate in direction, so that a drift of the focus cancels."""
    foci = scouted.foci(bench)
    size, rounds, weights = scouted.tilt(bench, size, *foci), [], []
    for count in range(1, MOST_ROUNDS + 1):
        found, sigma, _ = await _between(bench, foci[:: 1 if count % 2 else -1], size, scouted.gain)
        rounds.append([found.x, found.y])
        weights.append(sigma**-2)
        mean = np.average(rounds, axis=0, weights=weights)
        scatter = float(np.square(np.abs(rounds - mean)).sum(axis=1) @ weights) / max(1, 4 * (count - 1))
        random, bias = sqrt(max(1.0, scatter) / sum(weights)), TRACKER_BIAS_NM / (foci[1] - foci[0])
        if count >= LEAST_ROUNDS and (hypot(random, bias) <= GOOD_ENOUGH or random < bias / 2):
            break
    return _checked(PROBE_TILT, LinearMap(*mean.tolist()), hypot(random, bias), scouted.gain)


async def standing_response(bench: Bench, scouted: Scouted, probe: LinearMap, size: float) -> Response:
    """Its unit is nominally the probe tilt's, but it need not go through the same coils."""
    room = bench.room(Knob.BEAM_TILT, probe.most)
    run_up = min(bench.controls.approaches[PROBE_TILT], room / 3)
    bench.controls.approaches[Knob.BEAM_TILT] = run_up
    size = min(size, STANDING_TILT, (room - sqrt(2) * run_up) * probe.least)
    found, sigma, _ = await _between(bench, scouted.foci(bench), size, probe, Knob.BEAM_TILT)
    await bench.offset(Knob.BEAM_TILT, 0j)
    return _checked(Knob.BEAM_TILT, found, sigma, probe)


async def _scout_between(bench: Bench, near: float, far: float) -> Scouted:
    largest = bench.room(PROBE_TILT) / 2  # the rest is for the approach
    size, step = min(FIRST_TILT, largest / GROWTH), 0
    while True:
        bench.controls.approaches[PROBE_TILT] = size / 2
        gain, sigma, at_near = await _between(bench, (near, far), size, LinearMap())
        seen, step = gain.most > SEEN * sigma, step + 1
        if not seen and step >= BLIND_STEPS:
            raise NoEstimate(DOES_NOT_MOVE)
        wanted = min(SCOUTING_TILT / gain.most, bench.room(PROBE_TILT, gain.most) / 2) if seen else largest
        if seen and 2 * size >= wanted:
            break
        size = min(GROWTH * size, wanted)
    _require_even(PROBE_TILT, gain)
    lens = at_near.odd @ gain.inverse
    return Scouted(gain, near - lens.direct.real, abs(lens.mirror))


async def _between(
    bench: Bench, foci: tuple[float, ...], size: float, gain: LinearMap, name: str = PROBE_TILT
) -> tuple[LinearMap, float, Cross]:
    """From the units that `gain` leads to, to true ones; each element's sigma; and the cross at the first focus."""
    crosses = []
    for focus in foci:
        await bench.offset(Knob.DEFOCUS, focus)
        crosses.append(await bench.cross(size, gain, name))
    (first, second), step = crosses, foci[1] - foci[0]
    return (second.odd - first.odd) / step, hypot(first.odd_sigma, second.odd_sigma) / abs(step), first


def _checked(name: str, found: LinearMap, sigma: float, provisional: LinearMap) -> Response:
    if sigma > WORST_ERROR[name] * found.most:
        raise NoEstimate(
            f"the {name.replace('_', ' ')} moves the image too little, or too unevenly, to be measured to "
            f"{100 * WORST_ERROR[name]:g} %; check that it works, let the stage settle, or raise the magnification"
        )
    _require_even(name, gain := found @ provisional)
    return Response(gain, sigma / found.least)


def _require_even(name: str, gain: LinearMap) -> None:
    if gain.unevenness > MOST_UNEVEN:
        raise NoEstimate(f"the {name.replace('_', ' ')} moves the image along one line only; check both of its coils")


def _focus_room(bench: Bench) -> float:
    return bench.room(Knob.DEFOCUS) - bench.controls.approaches[Knob.DEFOCUS]
