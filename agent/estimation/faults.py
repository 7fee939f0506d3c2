"""What may go wrong at a frame, and the evidence that the data hold for each possibility."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from math import log

import numpy as np

from agent.estimation.batch import BatchModel
from agent.estimation.dynamics import MOVES_STATE, TRIM, Inputs
from agent.estimation.forward import COLUMN, map_rows
from agent.estimation.regression import Posterior
from agent.estimation.states import gain_of
from protocols import Knob
from protocols.arrays import Reals


class FaultKind(Enum):
    OUTLIER = auto()  # this frame's shift is wrong
    UNSETTLED = auto()  # this frame's tilt is not the one that was asked for
    STAGE_JUMP = auto()
    DISTURBANCE = auto()  # the aberrations change, although no knob does
    STALE = auto()  # likewise, during the pause before a measurement that starts from the last one
    KNOB_GAIN = auto()  # from this move on, a knob is stuck, reversed or otherwise changed
    TILT_SHIFT = auto()  # the pivot points are off, so the tilt coils shift the image as a defocus would
    TILT_CUBIC = auto()  # the tilt coils are far from linear, which passes for a wrong pixel size
    FIFTH_ORDER = auto()  # the lens has a large coma of fifth order, which passes for that of third
    LOST_MOTION = auto()  # this move went into the backlash


@dataclass(frozen=True)
class FaultPrior:
    odds: float  # beforehand, at each opportunity
    sizes: Sequence[float]  # the sigmas that it may have, all equally likely
    least_frames: int = 0  # the frames from its beginning on that it takes to tell it from outliers


_FOURFOLD = (4.0 ** np.arange(6)).tolist()
FAULT_PRIORS = {
    FaultKind.OUTLIER: FaultPrior(0.003, [0.06 * each for each in _FOURFOLD]),  # nm
    FaultKind.UNSETTLED: FaultPrior(0.001, [3e-5 * each for each in _FOURFOLD[:5]]),  # rad
    FaultKind.STAGE_JUMP: FaultPrior(0.001, [0.2 * each for each in _FOURFOLD], least_frames=2),  # nm
    FaultKind.DISTURBANCE: FaultPrior(0.0005, _FOURFOLD[:5], least_frames=4),  # times DISTURBANCE_NM
    FaultKind.STALE: FaultPrior(0.1, _FOURFOLD[:5]),
    FaultKind.KNOB_GAIN: FaultPrior(0.01, [1.2]),
    FaultKind.TILT_SHIFT: FaultPrior(0.02, [40.0]),  # nm per rad
    FaultKind.TILT_CUBIC: FaultPrior(0.05, [0.004]),
    FaultKind.FIFTH_ORDER: FaultPrior(0.05, [1.5e6]),  # nm
    FaultKind.LOST_MOTION: FaultPrior(0.03, [0.7]),
}
DISTURBANCE_NM = {"c11": 0.05, "c20": 10.0, "c22": 5.0, "c31": 500.0}
# These are there from the start: a state that is far beyond its prior.
FAR_OFF = {FaultKind.TILT_SHIFT: "tilt_shift", FaultKind.TILT_CUBIC: "tilt_cubic", FaultKind.FIFTH_ORDER: "c51"}
# Where the filter takes something on trust, it bends to a fault and no frame stands out. These are never dismissed:
# each adds to the covariance by its probability.
ON_TRUST = (FaultKind.STALE, *FAR_OFF, FaultKind.KNOB_GAIN, FaultKind.LOST_MOTION)
FLAGGING = (FaultKind.OUTLIER, FaultKind.UNSETTLED)
CHANGES_CONTRAST = (FaultKind.DISTURBANCE, FaultKind.KNOB_GAIN)


@dataclass(frozen=True)
class FrameFault:
    kind: FaultKind
    frame: int
    size: float = 1.0
    knob: Knob | None = None

    @staticmethod
    def wild(frame: int) -> FrameFault:
        return FrameFault(FaultKind.OUTLIER, frame, FAULT_PRIORS[FaultKind.OUTLIER].sizes[-1])

    @property
    def cost(self) -> float:
        """Minus the log of its prior odds, at this size."""
        prior = FAULT_PRIORS[self.kind]
        return -log(prior.odds / len(prior.sizes))

    def inputs(self, batch: BatchModel) -> Inputs:
        return Inputs.at(self.frame, self.size * self._shape(batch), lasting=self.kind not in FLAGGING)

    def _shape(self, batch: BatchModel) -> Reals:
        slots, size = batch.states.slots, batch.states.size
        if self.kind in FAR_OFF:
            return batch.states.unit_vectors(((FAR_OFF[self.kind], 1.0),))[:, :2]
        if self.knob is None:
            names = {
                FaultKind.UNSETTLED: {"tilt_offset": 1.0},
                FaultKind.DISTURBANCE: DISTURBANCE_NM,
                FaultKind.STALE: DISTURBANCE_NM,
            }
            return batch.states.unit_vectors(tuple(names.get(self.kind, {"c11": 1.0}).items()))
        move, state = batch.moves[self.frame, COLUMN[self.knob]], slots[MOVES_STATE[self.knob]]
        shape, count = np.zeros((size, 2)), state.stop - state.start
        if self.kind is FaultKind.LOST_MOTION:
            shape[state, :count] = np.eye(count) * min(abs(move), TRIM[self.knob])
        else:  # the earlier moves keep their effect
            gain, before = slots[gain_of(self.knob)].start, batch.settings[self.frame, COLUMN[self.knob]] - move
            shape[gain : gain + count, :count] = np.eye(count)
            shape[state] = -map_rows(np.array([before]))[0, :count, :2] * (np.arange(2) < count)
        return shape


class FaultCandidates:
    """Every fault that a series may have, with its effect on the data."""

    def __init__(self, batch: BatchModel) -> None:
        self._batch, self._groups = batch, []
        for faults in _candidates(batch):
            if faults:
                inputs = Inputs.joined([each.inputs(batch) for each in faults])
                effects = batch.effect(inputs).T.reshape(len(faults), -1, len(batch.data))
                self._groups.append((faults, np.ascontiguousarray(effects)))

    def likeliest(self, without_faults: Posterior, most: int, kinds: Collection[FaultKind]) -> list[FrameFault]:
        """The likeliest fault, then the likeliest given that one, and so on while each is more likely than not."""
        precision, residual, found = without_faults.precision, without_faults.weighted_residual, list[FrameFault]()
        groups = [group for group in self._groups if group[0][0].kind in kinds]
        weighted = [effects @ precision for _, effects in groups]
        while len(found) < most and groups:
            weighed = [_weigh(*group, rows, residual) for group, rows in zip(groups, weighted, strict=True)]
            best = max(range(len(weighed)), key=lambda at: weighed[at][0].max())
            (faults, effects), (odds, sizes) = groups[best], weighed[best]
            if odds[k := int(odds.argmax())] <= 0:
                break
            found.append(FrameFault(faults[k].kind, faults[k].frame, float(sizes[k]), faults[k].knob))
            effect, rows = effects[k], weighted[best][k]
            taken = np.linalg.solve(rows @ effect.T + np.eye(len(rows)) / sizes[k] ** 2, rows)
            residual = residual - (effect @ residual) @ taken
            weighted = [each - (each @ effect.T) @ taken for each in weighted]
        return found


def undecided(batch: BatchModel, posterior: Posterior, found: Sequence[FrameFault]) -> tuple[Inputs, Reals] | None:
    """The faults `ON_TRUST` that were not `found`, and their effects on the data.

    Each is scaled to its mean square given the data, with the chance that it has not happened counted in.
    """
    taken, left, effects = {(each.kind, each.frame, each.knob) for each in found}, [], []
    for faults in _candidates(batch, ON_TRUST):
        if faults := [each for each in faults if (each.kind, each.frame, each.knob) not in taken]:
            inputs, sizes = (
                Inputs.joined([each.inputs(batch) for each in faults]),
                np.array(FAULT_PRIORS[faults[0].kind].sizes),
            )
            effect = batch.effect(inputs).T.reshape(len(faults), -1, len(batch.data))
            values, axes = np.linalg.eigh(effect @ posterior.precision @ effect.mT)
            seen, squares = ((effect @ posterior.weighted_residual)[:, None] @ axes).mT, sizes**2
            variances = 1 / (np.abs(values)[..., None] + 1 / squares)  # (faults, parts, sizes)
            odds = (seen**2 * variances + np.log(variances / squares)).sum(axis=1, keepdims=True) / 2 - faults[0].cost
            chances = np.exp(odds - np.logaddexp(0, np.logaddexp.reduce(odds, axis=2, keepdims=True)))
            spreads = np.sqrt((chances * variances).sum(axis=2))[:, None]
            shapes = np.concatenate([axes * spreads, axes @ (seen * variances * np.sqrt(chances))], axis=2)
            vectors = inputs.vectors.T.reshape(len(faults), -1, batch.states.size).mT @ shapes
            left += [Inputs.at(fault.frame, each) for fault, each in zip(faults, vectors, strict=True)]
            effects += list(effect.mT @ shapes)
    return (Inputs.joined(left), np.hstack(effects)) if left else None


def _weigh(faults: Sequence[FrameFault], effects: Reals, weighted: Reals, residual: Reals) -> tuple[Reals, Reals]:
    """The log of each one's posterior odds, and its likeliest size."""
    sizes = np.array(FAULT_PRIORS[faults[0].kind].sizes)[:, None, None]
    values, axes = np.linalg.eigh(weighted @ effects.mT)
    values, seen = np.abs(values) * sizes**2, ((effects @ residual)[:, None] @ axes)[:, 0] * sizes
    evidence = (seen**2 / (1 + values) - np.log1p(values)).sum(axis=2) / 2
    return evidence.max(axis=0) - faults[0].cost, sizes.ravel()[evidence.argmax(axis=0)]


def _candidates(batch: BatchModel, kinds: Sequence[FaultKind] = tuple(FaultKind)) -> Iterator[list[FrameFault]]:
    """Kind by kind."""
    measured, calibrating = batch.measured.tolist(), batch.states.calibrating
    for kind in kinds:
        if kind in (FaultKind.KNOB_GAIN, FaultKind.LOST_MOTION):
            moved = ((k, knob) for knob in Knob for k in np.flatnonzero(batch.moves[:, COLUMN[knob]]).tolist())
            # While the focus knob measures the tilts, nothing could tell a fault of it from their scale.
            yield [FrameFault(kind, k, knob=knob) for k, knob in moved if not (knob is Knob.DEFOCUS and calibrating)]
        elif kind is FaultKind.STALE:
            yield [FrameFault(kind, 0)] if batch.start.belief and not batch.start.after else []
        elif kind in FAR_OFF:
            yield [FrameFault(kind, 0)] if FAR_OFF[kind] in batch.states.in_doubt and not batch.start.belief else []
        elif kind in FLAGGING:
            yield [FrameFault(kind, k) for k in (measured if kind is FaultKind.OUTLIER else batch.contrast_at.tolist())]
        else:
            yield [
                FrameFault(kind, k) for k in measured[1 : max(0, len(measured) + 1 - FAULT_PRIORS[kind].least_frames)]
            ]
