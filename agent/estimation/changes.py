"""What may happen at a frame without any command, and the evidence that the data hold for each possibility."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Enum
from math import log

import numpy as np
from numpy.typing import NDArray

from agent.estimation.dynamics import Inputs
from agent.estimation.regression import Posterior
from agent.estimation.states import States
from protocols.arrays import Reals

CHANGING = ("c11", "c20", "c22", "c31")
SIZES = 4.0 ** np.arange(6)  # that a change may have, all equally likely
AFTER_A_MOVE = 30.0  # the lens is this much likelier to do the unexpected when a knob has moved, or after a pause


@dataclass(frozen=True)
class _Prior:
    odds: float  # at each frame
    lasting: bool
    sigmas_nm: tuple[float, float, float, float]  # of `CHANGING`, at the smallest size
    largest: float = SIZES[-1]


class Kind(Enum):
    OUTLIER = _Prior(0.003, False, (0.1, 0, 0, 0))  # this frame's shift is wrong
    UNSETTLED = _Prior(0.001, False, (0.3, 5, 2.5, 250))  # this frame's tilt is not the one that was asked for
    STAGE_JUMP = _Prior(0.001, True, (0.2, 0, 0, 0))
    HEIGHT = _Prior(0.0005, True, (0.05, 5, 0, 0))
    DISTURBANCE = _Prior(0.0005, True, (0.05, 5, 2.5, 250), SIZES[3])  # no more than a misaligned column has


@dataclass(frozen=True)
class Change:
    kind: Kind
    frame: int  # as the run counts it
    size: float
    after_a_move: bool = False

    def inputs(self, states: States, at: int) -> Inputs:
        """`at` is its place in the window."""
        sigmas = _sigmas(self.kind) * self.size
        vectors = np.eye(states.size)[:, states.index(CHANGING)] * sigmas
        return Inputs.at(at, vectors[:, sigmas > 0], lasting=self.kind.value.lasting)


def likeliest(
    posterior: Posterior, effects: Reals, frames: Mapping[int, bool], taken: Collection[Change]
) -> tuple[Change, float] | None:
    """The change that the data speak for most, with the log of its odds beforehand, if they speak for any.

    `effects` is (data, frames, parts of `CHANGING`): what a change in one frame alone does. `frames` says for each
    frame's number whether a knob moved just before it.
    """
    numbers, moved = list(frames), np.array(list(frames.values()))
    best: tuple[float, Change, float] | None = None
    for lasting, columns in ((False, effects), (True, effects[:, ::-1].cumsum(axis=1)[:, ::-1])):
        columns = np.ascontiguousarray(columns.transpose(1, 2, 0))
        explained = (columns.reshape(-1, len(effects)) @ posterior.explained).reshape(*columns.shape[:2], -1)
        information, gradient = columns @ columns.mT - explained @ explained.mT, columns @ posterior.residual
        for kind in (each for each in Kind if each.value.lasting == lasting):
            evidence = _evidence(information, gradient, _sigmas(kind))[:, kind.value.largest >= SIZES]
            odds = np.log(kind.value.odds * np.where(moved & lasting & bool(kind.value.sigmas_nm[1]), AFTER_A_MOVE, 1))
            odds -= log(len(SIZES) / 2)
            total = evidence.max(axis=1) + odds
            total[[numbers.index(each.frame) for each in taken if each.kind is kind]] = -np.inf
            if total[at := int(total.argmax())] > (best[0] if best else 0.0):
                best = (
                    total[at],
                    Change(kind, numbers[at], float(SIZES[evidence[at].argmax()]), bool(moved[at])),
                    float(odds[at]),
                )
    return best[1:] if best else None


def _evidence(information: Reals, gradient: Reals, sigmas: Reals) -> Reals:
    """The gain of log-likelihood: (frames, sizes)."""
    values, axes = np.linalg.eigh(information * np.outer(sigmas, sigmas))
    along, values = np.einsum("ki,kij->kj", gradient * sigmas, axes)[..., None], values.clip(0)[..., None]
    gain: Reals = (along**2 / (values + SIZES**-2) - np.log1p(values * SIZES**2)).sum(axis=1) / 2
    return gain


def _sigmas(kind: Kind) -> NDArray[np.float64]:
    return np.repeat(np.array(kind.value.sigmas_nm, float), [2, 1, 2, 2])
