"""Whether a fit shows the Thon rings of an amorphous film. A model this supple also fits things that are not."""

from __future__ import annotations

from enum import Enum, auto

from tracker.rings.likelihood import BandFit

# Gains are in χ².
MIN_RING_GAIN = 60.0  # a search on pure noise gains up to about 35
MIN_LAST_ZERO_GAIN = 25.0  # less, since the zeros before it say where to look
MAX_MISFIT = 0.25  # of the gain; rings of crystals and of round particles are spaced otherwise, and leave more
# A fit that moves further when one ring is left out rests on that ring, which may be a crystal's.
MAX_HELD_OUT_RAD = 0.15

# The edges of grains make rings too, but absorption fills their zeros and shifts them by an unknown amount. They are
# faint, few, and fade as the spectrum of edges does, as g⁻³. A film's faint rings, at a low dose, fade more slowly.
FAINT_DEPTH = 1 / 3
EDGE_SLOPE = -2.4
MIN_OUTER_SHARE = 0.4  # of faint rings' gain, from the second zero on; with less they only mend the background
# An envelope outside these slopes has been bent to the smooth shape of the spectrum, such as a filter's edge.
STEEPEST_SLOPE, RISING_SLOPE = -8.0, 1.5
MANY_ZEROS = 8  # neither edges nor a smooth shape can mislead a fit over this many


class Refusal(Enum):
    """Why a power spectrum gives no defocus. A later member says more than an earlier one."""

    NO_RINGS = auto()
    FEW_RINGS = auto()
    MISFIT = auto()
    PHASE_PLATE = auto()
    POWER_SPECTRUM = auto()


def objection(fit: BandFit, *, predicted: bool, free_phase: bool) -> Refusal | None:
    """What speaks against taking this fit as a measurement, if anything.

    One dark ring suffices if other frames `predicted` it. Alone it could be any of several defoci. A `free_phase` uses
    up one more.
    """
    if min(fit.gain, fit.gain_from(1)) < MIN_RING_GAIN:
        return Refusal.NO_RINGS
    faint = fit.depth < FAINT_DEPTH
    many = fit.gain_from(MANY_ZEROS) >= MIN_RING_GAIN
    if not many and not (EDGE_SLOPE if faint else STEEPEST_SLOPE) < fit.fading < RISING_SLOPE:
        return Refusal.NO_RINGS
    clear = _has_clear_rings(fit)
    if fit.misfit > MAX_MISFIT * fit.gain or (fit.held_out_rad > MAX_HELD_OUT_RAD and not (predicted or clear)):
        return Refusal.NO_RINGS if faint else Refusal.MISFIT
    if many or (clear and not free_phase):
        return None
    if faint and not predicted and fit.gain_from(2) < max(MIN_RING_GAIN, MIN_OUTER_SHARE * fit.gain):
        return Refusal.NO_RINGS
    return Refusal.FEW_RINGS if fit.gain_from(2 - predicted + free_phase) < MIN_LAST_ZERO_GAIN else None


def _has_clear_rings(fit: BandFit) -> bool:
    """Whether each of the first three dark rings would count alone, and lies where the fit puts it."""
    weakest = min((*fit.gains, 0, 0, 0)[1:4])
    return bool(weakest >= MIN_RING_GAIN and fit.misfit < MAX_MISFIT * weakest)
