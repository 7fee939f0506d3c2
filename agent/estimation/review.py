"""Second thoughts: with hindsight, which shifts were outliers, and where did the stage jump?

A frame that the filter ruled out may have been the first of a new truth, and one that it took early on, knowing
little, may have been wrong. Each candidate account is fitted, and the likeliest one wins.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby, pairwise

import numpy as np

from agent.estimation.dynamics import Break
from agent.estimation.fit import Account, Fit
from protocols import Knob

MAX_ROUNDS = 6
SUSPECT = 16.0  # a squared distance that makes it worth fitting without that frame
NOISY = 4.0  # times the configured variance: outliers may be hiding in the noise that they raise
LEAST_FREEDOM = 4.0  # residual numbers; with fewer, nothing can be ruled out
# Frames after a break that must agree before it is believed: more numbers than it sets free.
WITNESSES = {Break.STAGE_JUMP: 2, Break.DISTURBANCE: 6, Break.SLIP: 4}
SUSPECTED_CORRECTIONS = 2  # the latest; each earlier one has had its turn


def review(fit: Fit) -> Fit:
    for _ in range(MAX_ROUNDS):
        best = max(_alternatives(fit), key=lambda other: other.score, default=fit)
        if best.account == fit.account or best.score <= fit.score:
            break
        fit = best
    return fit


def _alternatives(fit: Fit) -> Iterator[Fit]:
    outliers, breaks = fit.account.outliers, fit.account.breaks
    if fit.freedom >= LEAST_FREEDOM and fit.distances[worst := _worst(fit)] > SUSPECT:
        yield fit.revised(Account(outliers | {worst}, breaks))
    if innocent := {k for k in outliers if fit.distances[k] < SUSPECT}:
        yield fit.revised(Account(outliers - innocent, breaks))
    for run in _runs(fit)[-2:]:
        yield from _explanations(fit, run)
    if fit.excess > NOISY and fit.freedom >= LEAST_FREEDOM:
        yield _strict(fit, fit.account)
        for k in _steepest(fit):
            yield from _broken_at(fit, k, outliers)
    yield from _suspicions(fit)
    if breaks:
        yield _strict(fit, Account(outliers, {k: kind for k, kind in breaks.items() if k != max(breaks)}))


def _suspicions(fit: Fit) -> Iterator[Fit]:
    """Where the filter took something on trust. It bends to a small error there, and no frame stands out."""
    outliers, breaks = fit.account.outliers, fit.account.breaks
    suspects = [(0, Break.SLIP), (0, Break.DISTURBANCE)] if fit.start.carried else []
    if Break.KNOB_FAULT not in breaks.values():
        steps = enumerate(pairwise(sample.optics for sample in fit.samples), 1)
        corrected = [k for k, (before, after) in steps if any(before[knob] != after[knob] for knob in Knob)]
        suspects += [(k, Break.KNOB_FAULT) for k in corrected[-SUSPECTED_CORRECTIONS:]]
    for at, kind in suspects:
        if at not in breaks:
            earlier = frozenset(k for k in outliers if k < at)
            account = Account(earlier, {**breaks, at: kind})
            yield fit.revised(account, fit.start.noise) if fit.excess > NOISY else fit.revised(account, learn=False)


def _runs(fit: Fit) -> list[list[int]]:
    """Successive outliers."""
    groups = (list(run) for out, run in groupby(fit.measured, fit.account.outliers.__contains__) if out)
    return [run for run in groups if len(run) > 1]


def _explanations(fit: Fit, run: list[int]) -> Iterator[Fit]:
    others, breaks = fit.account.outliers - set(run), fit.account.breaks
    yield fit.revised(Account(frozenset(), breaks))  # the noise is larger than was thought
    yield _strict(fit, Account(others, breaks))  # earlier frames were the wrong ones
    yield from _broken_at(fit, run[0], others)
    if later := [k for k in fit.measured if k > run[-1]]:
        yield from _broken_at(fit, later[0], others)


def _broken_at(fit: Fit, at: int, outliers: frozenset[int]) -> Iterator[Fit]:
    for kind, needed in WITNESSES.items():
        account = Account(outliers, {**fit.account.breaks, at: kind})
        if account != fit.account and sum(k >= at and k not in outliers for k in fit.measured) >= needed:
            yield fit.revised(account, fit.start.noise)


def _strict(fit: Fit, account: Account) -> Fit:
    """Leave out the worst frames until the rest agree within the configured noise, or too many are gone."""
    trial = fit.revised(account, fit.start.noise, learn=False)
    for _ in range(min(MAX_ROUNDS, len(trial.inliers) // 4)):
        if trial.freedom < LEAST_FREEDOM or trial.distances[worst := _worst(trial)] < SUSPECT:
            break
        trial = trial.revised(Account(trial.account.outliers | {worst}, account.breaks), learn=False)
    return trial.revised(trial.account)


def _worst(fit: Fit) -> int:
    return max(fit.inliers, key=fit.distances.__getitem__)


def _steepest(fit: Fit) -> list[int]:
    """The two places where the residuals change most from one frame to the next."""
    changes = {k: float(np.linalg.norm(fit.residuals[k] - fit.residuals[j])) for j, k in pairwise(fit.inliers)}
    return sorted(changes, key=changes.__getitem__)[-2:]
