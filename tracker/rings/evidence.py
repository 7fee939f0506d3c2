"""Whether a fit shows the Thon rings of an amorphous film. A model this supple also fits things that are not."""

from __future__ import annotations

from tracker.rings.likelihood import BandFit
from tracker.rings.phase import AMPLITUDE

# Gains are in χ².
MIN_RING_GAIN = 60.0  # a search on pure noise gains up to about 35
MIN_SECOND_ZERO_GAIN = 25.0  # less, since the first zero says where to look
MAX_MISFIT = 0.25  # of the gain; rings of crystals and of round particles are spaced otherwise, and leave more
MAX_AMPLITUDE_RAD = 0.4  # no film has more; a fit that needs it has taken a shoulder of the spectrum for a ring

# The edges of grains make rings too, but absorption fills their zeros and shifts them by an unknown amount. They are
# faint, few, and fade as the spectrum of edges does, as g⁻³. A film's faint rings, at a low dose, fade more slowly.
FAINT_DEPTH = 1 / 3
EDGE_SLOPE = -2.4
MIN_OUTER_SHARE = 0.4  # of faint rings' gain, from the second zero on; with less they only mend the background
# An envelope outside these slopes has been bent to the smooth shape of the spectrum, such as a filter's edge.
STEEPEST_SLOPE, RISING_SLOPE = -8.0, 1.5
MANY_ZEROS = 8  # neither edges nor a smooth shape can mislead a fit over this many


def shows_rings(fit: BandFit, *, predicted: bool) -> bool:
    """One dark ring suffices if other frames `predicted` it. Alone it could be any of several defoci."""
    if min(fit.gain, fit.gain_from(1)) < MIN_RING_GAIN or fit.misfit > MAX_MISFIT * fit.gain:
        return False
    if abs(fit.vector[AMPLITUDE]) > MAX_AMPLITUDE_RAD:
        return False
    faint = fit.depth < FAINT_DEPTH
    if not (EDGE_SLOPE if faint else STEEPEST_SLOPE) < fit.fading < RISING_SLOPE:
        return fit.gain_from(MANY_ZEROS) >= MIN_RING_GAIN
    needed = max(MIN_RING_GAIN, MIN_OUTER_SHARE * fit.gain) if faint else MIN_SECOND_ZERO_GAIN
    return predicted or fit.gain_from(2) >= needed
