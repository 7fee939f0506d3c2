"""The tilt's unit and axes to about a tenth, from harmless tilts upwards.

A focus step Δf moves the image by Δf·t at the true tilt t, whatever the other aberrations are. That needs no optics
and no first guess, and it brings the filter near enough to begin.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.calibration.column import UncalibratedColumn, Unmeasured
from agent.estimation.observation import Observation
from agent.estimation.regression import Posterior, Regression, Tail, learn
from agent.microscope.response import MOST_UNEVEN, PROBE_TILT, LinearMap
from protocols import Knob, NoEstimate
from tracker import track

FIRST_TILT = 0.25e-3  # nominal: 1.5 mrad on a column whose unit is 6 times too large
LARGEST_TILT = 2e-3  # true: a round is no larger than this, even if the unit is as large as it may still be
GROWTH, MOST_ROUNDS = 6.0, 4
GOOD_ENOUGH = 0.05  # one sigma of the map, relative
FOCI_NM = ((0.0, -1500.0), (750.0, -750.0), (-750.0, -2250.0))  # the others, if one is at zero contrast
TILTS = (1, -1, 1j, -1j), (-1j, 1, 1j, -1)  # in no repeating order, so a camera that lags by a frame fits badly
TRACKING_NM = 0.003  # the least error of a shift
FIELD_SHARE = 0.12  # the largest shift: opposite tilts then have three quarters of the view in common

DOES_NOT_MOVE = (
    "the image does not move with the tilt and the focus: there is no specimen in view, one of the two knobs does "
    "nothing, or the tilt's unit is far less than a sixth of its nominal size"
)


@dataclass(frozen=True)
class RoughMap:
    gain: LinearMap
    sigma: float  # of each of its elements
    lens: LinearMap  # the shift per unit of tilt, at the focus of the start
    field_nm: float
    drift_nm_s: complex

    @property
    def defocus_nm(self) -> float:
        """At the start."""
        return (self.lens @ self.gain.inverse).direct.real

    @property
    def astigmatism_nm(self) -> complex:
        return (self.lens @ self.gain.inverse).mirror


@dataclass(frozen=True)
class _Cross:
    """A few frames at one focus."""

    focus_nm: float
    tilts: list[complex]
    times_s: list[float]
    shifts_nm: list[complex]
    field_nm: float


async def rough_map(column: UncalibratedColumn) -> RoughMap:
    failures = []
    for near, far in FOCI_NM:
        share = min(1.0, column.free(Knob.DEFOCUS) / max(abs(near), abs(far)))
        try:
            return await _between(column, [share * near, share * far])
        except Unmeasured as error:
            failures.append(error)
    raise failures[0]


def require_even(name: str, gain: LinearMap) -> None:
    if gain.unevenness > MOST_UNEVEN:
        raise NoEstimate(f"the {name.replace('_', ' ')} moves the image along one line only; check both of its coils")


async def _between(column: UncalibratedColumn, foci: list[float]) -> RoughMap:
    size, crosses = min(FIRST_TILT, column.room(PROBE_TILT) / 2 / GROWTH), []
    for count in range(1, MOST_ROUNDS + 1):
        column.controls.approaches[PROBE_TILT] = size / 2
        for focus, tilts in zip(foci, TILTS, strict=True):
            await column.offset({Knob.DEFOCUS: focus})
            frames = [await column.expose(size * tilt) for tilt in tilts]
            crosses.append(await column.compute(tracked, frames, focus, column.description.mode.pixel_size_nm))
        found = await column.compute(_regressed, crosses)
        # One round leaves no residuals to speak of, and on a weak coil it may lie within the backlash.
        if count > 1 and found.sigma < GOOD_ENOUGH * found.gain.most:
            break
        at_most = found.gain.most + 3 * found.sigma
        shift_nm = found.lens.most + max(map(abs, foci)) * at_most
        room = column.room(PROBE_TILT, at_most) / 1.75  # the rest is for the approach
        size = min(GROWTH * size, LARGEST_TILT / at_most, FIELD_SHARE * found.field_nm / shift_nm, room)
        foci.reverse()
        if at_most < 1 / GROWTH / 2:
            break
    if found.sigma > 3 * GOOD_ENOUGH * found.gain.most or found.gain.most < 1 / GROWTH / 2:
        raise NoEstimate(DOES_NOT_MOVE)
    require_even(PROBE_TILT, found.gain)
    return found


def tracked(frames: Sequence[Observation], focus_nm: float, pixel_size_nm: float) -> _Cross:
    """Of the good frames. One bad frame is spared."""
    usable = [(frame, frame.pixels) for frame in frames if frame.pixels is not None and not frame.problem]
    found = track(pixels for _, pixels in usable)
    flagged = Counter(filter(None, [*(frame.problem for frame in frames), *(each.reason for each in found)]))
    if flagged.total() > 1:
        raise Unmeasured(f"{flagged.total()} of {len(frames)} frames were flagged: {flagged.most_common(1)[0][0]}")
    good = [(frame, shift) for (frame, _), shift in zip(usable, found, strict=True) if not shift.flagged]
    return _Cross(
        focus_nm,
        [frame.optics.probe_tilt for frame, _ in good],
        [frame.time_s for frame, _ in good],
        [pixel_size_nm * complex(shift.shift_x_px or 0, shift.shift_y_px or 0) for _, shift in good],
        pixel_size_nm * min(usable[0][1].shape),
    )


def _regressed(crosses: Sequence[_Cross]) -> RoughMap:
    """shift = (lens + focus·gain)(tilt) + a place for each cross + drift + the stage's vibration and wander."""
    tilts, times, shifts = (
        np.concatenate([getattr(each, name) for each in crosses]) for name in ("tilts", "times_s", "shifts_nm")
    )
    if not (np.diff(times) > 0).all():
        raise Unmeasured("the frames' times do not increase")
    member = np.repeat(np.eye(len(crosses)), [len(each.tilts) for each in crosses], axis=0)
    times, plain, focus = times - times[0], tilts[:, None].view(float), member @ [each.focus_nm for each in crosses]
    wide = {
        "gain": 10 * focus[:, None] * plain,
        "lens": 3e4 * plain,
        "stage": np.column_stack([100 * member, 3 * times]),
    }
    # A random walk of the velocity, with a step halfway between each two frames.
    steps = np.diff(times)
    wander = 0.01 * np.sqrt(steps) * (times[:, None] - times[:-1] - steps / 2).clip(0)
    sources = {
        name: np.kron(np.eye(2), each)
        for name, each in (wide | {"vibration": 0.03 * np.eye(len(times)), "wander": wander}).items()
    }
    ends = np.cumsum([each.shape[1] for each in sources.values()]).tolist()
    at = {name: slice(end - each.shape[1], end) for (name, each), end in zip(sources.items(), ends, strict=True)}
    data, tails = (
        np.concatenate([shifts.real, shifts.imag]),
        dict.fromkeys(("vibration", "wander"), Tail(3.0, -2.0, 1.8)),
    )
    fit = learn(
        Posterior(Regression(data / TRACKING_NM, np.hstack(list(sources.values())) / TRACKING_NM, at, tails), {})
    )
    gain, lens = (
        LinearMap(*(unit * np.array([1, 1j]) @ fit.mean[at[name]].reshape(2, 2)).tolist())
        for name, unit in (("gain", 10), ("lens", 3e4))
    )
    drift_nm_s = 3 * complex(*fit.mean[at["stage"]].reshape(2, -1)[:, -1])
    return RoughMap(
        gain, 10 * float(np.linalg.norm(fit.root[at["gain"]], axis=1).max()), lens, crosses[0].field_nm, drift_nm_s
    )
