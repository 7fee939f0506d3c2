"""Some labs have measured their pixel size, and others are a few per cent off. The filter assumes the latter."""

from __future__ import annotations

import numpy as np

from agent.estimation.kalman import Belief
from agent.estimation.states import States

EXACT_SHARE, EXACT_TO = 0.5, 5e-4  # of the microscopes, and one sigma of their pixel size


def allowing_exact_pixel(belief: Belief, states: States) -> Belief:
    """The mean and covariance of both possibilities, each by its probability given the frames.

    That narrows the sigmas only where the frames have measured the pixel size and found it as declared.
    """
    if not states.pixel_may_be_exact:
        return belief
    at = states.slots["pixel_size"].start
    found, column = belief.mean[at], belief.covariance[at]
    variance = column[at] + EXACT_TO**2
    odds = EXACT_SHARE / (1 - EXACT_SHARE) * states.sigma[at] / variance**0.5 * np.exp(-(found**2) / variance / 2)
    exact, gain = odds / (1 + odds), column / variance
    change = exact * (1 - exact) * found**2 - exact * variance
    return Belief(belief.mean - exact * found * gain, belief.covariance + change * np.outer(gain, gain))
