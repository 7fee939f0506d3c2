"""A column may be exactly as it declares, in its pixel size, its pivot points and so on, or a little off in each.

The filter assumes the latter. What is reported weighs every combination by its probability given the frames.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import betaln

from agent.estimation.kalman import Belief
from agent.estimation.states import States
from protocols.arrays import Reals


def allowing_exact(belief: Belief, states: States) -> Belief:
    """The mean and covariance over all combinations of `states.may_be_exact`.

    That narrows a sigma where the frames find the column as declared, and widens it while they leave that open.
    """
    if not (groups := states.may_be_exact):
        return belief
    at = np.concatenate([each.places for each in groups])
    group = np.repeat(np.arange(len(groups)), [len(each.places) for each in groups])
    usual, ratio = np.array([(each.usual, each.usual / each.exact) for each in groups])[group].T
    exact, log_prior = _combinations(len(groups))
    # To narrow a prior is to measure zero with this precision, in units of the usual sigma.
    precision = exact[:, group, None] * np.diag(ratio**2 - 1)
    found, shared = belief.mean[at] / usual, belief.covariance[:, at] / usual
    spread = np.eye(len(at)) + precision @ (shared[at] / usual[:, None])
    weights = np.linalg.solve(spread, precision)
    pulls = weights @ found
    log_odds = log_prior + exact[:, group] @ np.log(ratio) - (pulls @ found + np.linalg.slogdet(spread)[1]) / 2
    chances = np.exp(log_odds - np.logaddexp.reduce(log_odds))
    pull = chances @ pulls
    change = (pulls - pull).T * chances @ (pulls - pull) - np.tensordot(chances, weights, 1)
    return Belief(belief.mean - shared @ pull, belief.covariance + shared @ change @ shared.T)


@cache
def _combinations(count: int) -> tuple[Reals, Reals]:
    """Which groups are exact in each, and the log of its probability beforehand.

    How carefully a column was set up is unknown, with Jeffreys' prior. Each group is then exact on half of the columns,
    but more often on one that is exact in its other groups.
    """
    exact = (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(float)
    return exact, betaln(exact.sum(axis=1) + 0.5, count - exact.sum(axis=1) + 0.5)
