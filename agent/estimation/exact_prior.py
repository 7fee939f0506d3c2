"""A column may be exactly as it declares, in its pixel size, its pivot points and so on, or a little off in each.

The filter assumes the latter. What is reported weighs the two by their probability given the frames.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from agent.estimation.kalman import Belief
from agent.estimation.states import States

EXACT_SHARE = 0.1  # of all columns


def allowing_exact(belief: Belief, states: States) -> Belief:
    """The mean and covariance, if all of `states.may_be_exact` are so or else none.

    That narrows a sigma where the frames find the column as declared, and widens it while they leave that open.
    """
    if not (groups := states.may_be_exact):
        return belief
    at = np.concatenate([each.places for each in groups])
    usual, ratio = np.array([(each.usual, each.usual / each.exact) for each in groups for _ in each.places]).T
    # To narrow a prior is to measure zero with this precision, in units of the usual sigma.
    precision = np.diag(ratio**2 - 1)
    found, shared = belief.mean[at] / usual, belief.covariance[:, at] / usual
    spread = np.eye(len(at)) + precision @ (shared[at] / usual[:, None])
    weights = np.linalg.solve(spread, precision)
    pull = weights @ found
    chance = expit(logit(EXACT_SHARE) + np.log(ratio).sum() - (pull @ found + np.linalg.slogdet(spread)[1]) / 2)
    change = chance * ((1 - chance) * np.outer(pull, pull) - weights)
    return Belief(belief.mean - chance * shared @ pull, belief.covariance + shared @ change @ shared.T)
