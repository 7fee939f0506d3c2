"""One look at a frame at full resolution: its noise, and the cheapest band that measures its shift well."""

from __future__ import annotations

from dataclasses import dataclass
from math import log2, sqrt

import numpy as np

from protocols.arrays import Pixels, Reals
from tracker.band import RINGS, Band
from tracker.peak import SATURATION
from tracker.reducer import Clean

SURVEY_SIDE = 512
COEFFICIENTS = (10_000, 20_000, 40_000, 80_000)  # the time per frame is proportional to this
MOST_REACH = 0.4  # cycles/px
GOOD_ENOUGH_PX = 0.01  # a finer shift is not worth more time
LEAST_FIELD_PX = 1024  # a field is not cropped to less, so that large shifts have room
WORTHWHILE = 1.5  # the gain in information that justifies twice the time, or half the field
NOISE_RINGS = slice(RINGS // 2, None)  # beyond 0.35 cycles/px, where a specimen has least to say
# Noise-free images have a floor too: the window leaks about this much of the strongest ring into the others.
LEAKAGE = 1e-5
FEATURES = 0.5  # the signal-to-noise ratio that some ring has if there is a specimen


@dataclass(frozen=True)
class Survey:
    band: Band
    noise: float  # the sigma of white noise in one pixel, as a share of `level`
    counts: bool  # the values are proportional to the dose, as they are unless their mean was removed
    featureless: bool

    def level(self, frame: Clean) -> float:
        """What a frame is divided by, so that a change of dose or gain does not change its weight."""
        return frame.mean if self.counts else frame.spread


def survey(pixels: Pixels) -> Survey:
    shape = pixels.shape[0], pixels.shape[1]
    whole = Band((min(shape[0], SURVEY_SIDE), min(shape[1], SURVEY_SIDE)), 0.5, reused=False)
    patch = whole.reducer.clean(pixels)
    power = whole.ring_power(np.abs(whole.spectrum(patch)) ** 2)
    quiet = power[NOISE_RINGS][whole.ring_sizes[NOISE_RINGS] > 0]
    floor = max(float(np.percentile(quiet, 25)), LEAKAGE * float(power.max()), 1e-20)
    # Three sigma of a ring's power are not taken for signal.
    signal = np.maximum(power / floor - 1 - 3 / np.sqrt(whole.ring_sizes + 1), 0)
    worth = whole.per_coefficient(signal / (1 + signal / SATURATION)) * whole.used
    band = Band(*_choose(whole, worth, shape))
    frame = band.reducer.clean(pixels)
    counts = frame.mean > frame.spread / band.binning / 2
    noise = sqrt(floor) * patch.spread / (frame.mean if counts else frame.spread)
    return Survey(band, noise, counts, featureless=bool(signal[1:].max() < FEATURES))


def _choose(whole: Band, worth: Reals, shape: tuple[int, int]) -> tuple[tuple[int, int], float]:
    """The field and the reach. `worth` is the useful signal-to-noise ratio at each frequency of `whole`."""
    density = worth * (2 * np.pi) ** 2 * (whole.fy[:, None] ** 2 + whole.fx**2) / np.prod(whole.period)
    extent = np.maximum(np.abs(whole.fy[:, None]), whole.fx)
    within = np.bincount((extent * SURVEY_SIDE).astype(int).ravel(), density.ravel(), SURVEY_SIDE).cumsum()
    fields = [shape]
    while (side := max(fields[-1]) // 2) >= LEAST_FIELD_PX:
        fields.append((min(shape[0], side), min(shape[1], side)))
    best, best_merit, best_information = (shape, MOST_REACH), -1.0, 0.0
    for doublings, count in enumerate(COEFFICIENTS):
        for field in fields:
            area = field[0] * field[1]
            reach = min(sqrt(count / 2 / area), MOST_REACH)
            information = area * within[int(reach * SURVEY_SIDE)]  # 1 / the variance of a shift, per axis
            merit = information / WORTHWHILE ** (doublings + log2(max(shape) / max(field)))
            if merit > best_merit:
                best, best_merit, best_information = (field, reach), merit, information
        if best_information >= GOOD_ENOUGH_PX**-2:
            break
    return best
