"""The state at every frame of a window, given all its measurements: what a Kalman smoother gives, in one step."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from math import log

import numpy as np

from agent.estimation.batch import BatchModel
from agent.estimation.dynamics import Inputs, by_source
from agent.estimation.faults import FLAGGING, FaultCandidates, FaultKind, FrameFault, undecided
from agent.estimation.kalman import Belief
from agent.estimation.regression import Levels, Posterior, learn
from protocols.arrays import Indices, Reals

MOST_FAULTS = 1 / 3  # of the frames
NOISY = log(50)  # a level at which faults may be hiding in the noise that they raise


class WindowFit:
    """`offsets` are the sigmas of contrast's own errors, by state. The levels are learned unless `learning` is off."""

    def __init__(
        self, batch: BatchModel, offsets: Reals, faults: Sequence[FrameFault], levels: Levels, *, learning: bool = True
    ) -> None:
        self.batch, self.offsets, self.faults = batch, offsets, faults
        unknowns = batch.offsets(offsets) if batch.contrast else {}
        fixed = {f"fault {k}": fault.inputs(batch) for k, fault in enumerate(faults)} | batch.trials()
        self._inputs = {**batch.prior, **unknowns, **fixed}
        self.posterior = (learn if learning else Posterior)(batch.regression(unknowns, fixed), levels)
        self.levels = self.posterior.levels

    def revised(self, faults: Sequence[FrameFault], levels: Levels, *, learning: bool = True) -> WindowFit:
        return WindowFit(self.batch, self.offsets, faults, levels, learning=learning)

    @property
    def score(self) -> float:
        """The log of the posterior odds, up to a constant."""
        return self.posterior.log_posterior - sum(fault.cost for fault in self.faults)

    @cached_property
    def flagged(self) -> set[int]:
        return {fault.frame for fault in self.faults if fault.kind in FLAGGING}

    @cached_property
    def trajectory(self) -> Reals:
        """The state at each frame."""
        batch, posterior = self.batch, self.posterior
        changes = np.zeros_like(batch.prior_trajectory)
        for name, inputs in self._inputs.items():
            if inputs.lasting.all():
                changes[inputs.frames[0]] += inputs.vectors @ posterior.coefficients(name)
        for name, inputs in batch.walks.items():
            sizes = posterior.variance(name) * (posterior.weighted_residual @ batch.walk_effects[name])
            np.add.at(changes, inputs.frames, (inputs.vectors * sizes).T)
        return batch.prior_trajectory + batch.accumulated(changes)

    @cached_property
    def freedom(self) -> float:
        """The numbers among the shifts that the states do not absorb."""
        kernels, posterior = self.posterior.regression.kernels, self.posterior
        names = {"vibration", "tracking", "wander", "position"} & kernels.keys()
        return float(sum(np.vdot(kernels[name], posterior.precision) * posterior.variance(name) for name in names))

    @cached_property
    def frame_weights(self) -> Reals:
        """Rows that turn a usual frame's aberrations into sigmas of its contrast, the strongest last."""
        rows = self.batch.contrast.rows if self.batch.contrast else np.zeros((1, 1, 1))
        information = np.einsum("mki,mkj->ij", rows, rows) / rows.shape[1] / self.posterior.variance("contrast")
        scale = np.sqrt(information.diagonal()) + 1e-30
        values, axes = np.linalg.eigh(information / np.outer(scale, scale))
        weights: Reals = (axes * np.sqrt(np.abs(values))).T * scale
        return weights

    def trial(self, frame: int) -> tuple[complex, float]:
        """The effect of this frame's trial in nm or rad, and one sigma of each part."""
        name = f"trial {frame}"
        size = float(self._inputs[name].vectors.max())
        return size * complex(*self.posterior.coefficients(name)), size * float(self.posterior.sigmas(name).max())

    @cached_property
    def first(self) -> Belief:
        return self.belief(0)

    @cached_property
    def last(self) -> Belief:
        return self.belief(len(self.batch.samples) - 1)

    @cached_property
    def last_by_shifts(self) -> Belief:
        """What the shifts alone would leave of the uncertainty, at the same noise."""
        batch = BatchModel(self.batch.instrument, self.batch.start, self.batch.samples, self.trajectory)
        return Belief(
            self.last.mean, WindowFit(batch, self.offsets, self.faults, self.levels, learning=False).last.covariance
        )

    def belief(self, frame: int) -> Belief:
        identity = np.eye(self.batch.states.size)[None]
        return Belief(self.trajectory[frame], self.uncertainty(identity, np.array([frame]))[0])

    def uncertainty(self, jacobian: Reals, frames: Indices) -> tuple[Reals, Reals]:
        """The covariance of quantities of these frames, and their change per change of the data.

        `jacobian` has their derivatives by the state at each of the frames.
        """
        batch, posterior = self.batch, self.posterior
        direct = by_source(self._inputs, lambda each: batch.response(jacobian, frames, each) * each.lasting)
        count = len(frames) * jacobian.shape[1]
        with_noise, own = np.zeros((count, len(batch.data))), np.zeros((count, count))
        for name, response in by_source(batch.walks, lambda each: batch.response(jacobian, frames, each)).items():
            with_noise += posterior.variance(name) * response @ batch.walk_effects[name].T
            own += posterior.variance(name) * response @ response.T
        covariance, gain = posterior.predict(direct, with_noise, own)
        if self._undecided:
            inputs, effect = self._undecided
            unseen = batch.response(jacobian, frames, inputs) - gain @ effect
            covariance += unseen @ unseen.T
        return covariance, gain

    @cached_property
    def _undecided(self) -> tuple[Inputs, Reals] | None:
        return undecided(self.batch, self.posterior, self.faults)


def reviewed(fit: WindowFit) -> WindowFit:
    """With the likeliest faults. They are sought afresh, for what seemed an outlier may have begun a new truth."""
    candidates, most = FaultCandidates(fit.batch), 1 + int(MOST_FAULTS * len(fit.batch.measured))
    tried = {frozenset(fit.faults): fit}

    def seek(known: WindowFit, kinds: Collection[FaultKind] = tuple(FaultKind)) -> WindowFit:
        faults = candidates.likeliest(known.posterior, most, kinds)
        if frozenset(faults) not in tried:
            tried[frozenset(faults)] = known.revised(faults, known.levels)
        return tried[frozenset(faults)]

    found = seek(fit.revised([], fit.levels, learning=False) if fit.faults else fit)
    if found.faults or any(level > NOISY for level in found.levels.values()):
        strict = fit.revised([], {}, learning=False)
        # One change of the aberrations explains much of several bad frames, so it must not always have the first pick.
        best = max((seek(strict, kinds) for kinds in (tuple(FaultKind), FLAGGING)), key=lambda each: each.score)
        if best.faults and best is not found:
            seek(fit.revised([], best.levels, learning=False))
    if fit.faults and frozenset() not in tried:
        tried[frozenset()] = fit.revised([], fit.levels)
    return max(tried.values(), key=lambda each: each.score)
