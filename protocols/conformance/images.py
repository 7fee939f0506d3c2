"""Checks of the frames' content: that it is new, and that it moves along the axes that the tilts name."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from protocols.conformance.probe import Probe
from protocols.conformance.shift import shift_px
from protocols.conformance.verdicts import Inconclusive, Tolerable, reach, require, small_tilt
from protocols.microscope import Frame, Knob

WANTED_PX = 6.0  # the shift between opposite tilts that a focus step is to add
LEAST_PX = 1.5  # that stands out from vibration and from the correlation's error
CLEARLY = 2.5  # how many times one explanation must outweigh the next
MOST_TURN_DEG = 20.0  # of a microscope that declares itself calibrated
NO_SHIFT = "no clear image shift was seen; put a specimen with irregular detail in view"


def fresh_frames(probe: Probe) -> None:
    """each frame is exposed after its command"""
    taken = []
    for index in range(5):
        probe.set(blanked=index == 1)  # a server with no blanker may refuse
        taken.append(probe.wait(probe.expose(small_tilt(probe) * 1j**index)).frame().pixels)
    repeated = any(np.array_equal(a, b, equal_nan=True) for a, b in pairwise(taken))
    require(not repeated, "stale frames: two exposures at different tilts have the same pixels")
    means = np.array([np.nan_to_num(pixels).mean(dtype=float) for pixels in taken])
    darkest, second, *_, brightest = np.sort(means)
    # A blanked frame stands out from the others' scatter and, despite any dark offset, from their level.
    if second - darkest > max(5 * (brightest - second), 0.05 * abs(second)):
        late = int(means.argmin()) - 1
        require(not late, f"stale frames: the blanked beam showed {late} frame(s) late")
        return
    try:
        late = _lateness_of_a_tilt(probe)
    except Inconclusive as reason:
        raise Inconclusive(f"no frame repeats, but blanking darkened none, and {reason}") from None
    require(not late, f"stale frames: a change of tilt showed {late} frame(s) late")


def orientation(probe: Probe) -> str | None:
    """the image moves along the frame's axes as the tilts say"""
    probe.set(blanked=False)
    start, step = probe.read().defocus, _focus_step(probe)
    before = _shifts_by_tilt(probe)
    probe.set(defocus=start + step).ok()
    # Focus adds a shift of its size times the tilt, whatever the other aberrations are.
    x, y = (math.copysign(1, step) * (now - then) for now, then in zip(_shifts_by_tilt(probe), before, strict=True))
    turned, mirrored = (x - 1j * y) / 2, (x + 1j * y) / 2
    least, most = sorted((abs(turned), abs(mirrored)))
    if most < max(LEAST_PX, CLEARLY * least):
        raise Inconclusive(NO_SHIFT)
    calibrated = probe.description.calibrated
    if abs(mirrored) > abs(turned):
        axis = round(math.degrees(cmath.phase(mirrored)) / 2) % 180
        words = f"the frames are flipped against the tilts, about a line at {axis}° to the x axis"
        require(not calibrated, f"{words}; flip them in the driver, or do not declare it calibrated")
        raise Tolerable(f"{words}. That is usual, and `tiltloop calibrate` allows for it")
    angle = math.degrees(cmath.phase(turned))
    words = f"the frames are turned by {round(angle)}° against the tilts"
    require(
        not calibrated or abs(angle) <= MOST_TURN_DEG,
        f"{words}, or a sign is reversed; correct the driver, or do not declare it calibrated",
    )
    return None if calibrated else f"{words}, which `tiltloop calibrate` allows for"


def _focus_step(probe: Probe) -> float:
    """Returns a step towards underfocus in nm that makes small tilts move the image."""
    if Knob.DEFOCUS in probe.description.knobs and (tilt := abs(small_tilt(probe))):
        nm_per_px = probe.description.mode.pixel_size_nm / (2 * tilt)
        if (size := min(WANTED_PX * nm_per_px, 0.9 * reach(probe, Knob.DEFOCUS))) >= LEAST_PX * nm_per_px:
            return -size
    raise Inconclusive("the focus cannot move far enough to make a small tilt shift the image at this magnification")


def _lateness_of_a_tilt(probe: Probe) -> int:
    """Returns how many frames late the image follows a reversed tilt. One of two foci must make it move."""
    start = probe.read().defocus
    for step in (0.0, _focus_step(probe)):
        probe.set(defocus=start + step).ok()
        # The first three bring a camera that lags to this focus and tilt.
        frames = _take(probe, (1, 1, 1, 1, -1, -1, -1))[2:]
        moves = [shift_px(a.pixels, b.pixels) for a, b in pairwise(frames)]
        sizes = [abs(move) for move in moves if move is not None]
        stands_out = len(sizes) == len(moves) and max(sizes) > max(LEAST_PX, CLEARLY * sorted(sizes)[-2])
        if stands_out and (late := sizes.index(max(sizes)) - 1) >= 0:
            return late
    raise Inconclusive(NO_SHIFT)


def _shifts_by_tilt(probe: Probe) -> tuple[complex, complex]:
    """Returns the image shift in pixels between opposite tilts along x and along y, without the drift."""
    first, *others = _take(probe, (1, -1, 1j, -1j, 1))
    found = [shift for frame in others if (shift := shift_px(first.pixels, frame.pixels)) is not None]
    if len(found) < len(others) or others[-1].time_s <= first.time_s:
        raise Inconclusive(NO_SHIFT)
    drift = found[-1] / (others[-1].time_s - first.time_s)
    left, up, down, _ = (at - drift * (frame.time_s - first.time_s) for at, frame in zip(found, others, strict=True))
    return -left, up - down


def _take(probe: Probe, turns: Sequence[complex]) -> list[Frame]:
    return [probe.wait(probe.expose(small_tilt(probe) * turn)).frame() for turn in turns]
