"""The shifts of a fit as the steps of a plain Kalman filter, with the fit's noise levels and faults."""

from __future__ import annotations

import numpy as np

from agent.estimation.fit import WindowFit
from agent.estimation.kalman import Belief, Step, Transition
from protocols.arrays import Reals

FLOOR = 1e-9  # the sigma of a state that is known exactly, so that a smoother can invert its covariance


def kalman_steps(fit: WindowFit) -> tuple[Belief, list[Step], Reals]:
    """The prior, the steps, and the size of each state's unit. The state is the departure from the prior's trajectory.

    A flagged frame has no shift. The vibration, and the error that frames of like contrast share, are left out.
    """
    batch, states = fit.batch, fit.batch.states
    sources = [(fit.posterior.variance(name), each) for name, each in (*batch.prior.items(), *batch.walks.items())]
    sources += [(1.0, inputs) for fault in fit.faults if (inputs := fault.inputs(batch)).lasting.all()]
    unit = np.sqrt(sum(variance * np.square(each.vectors).sum(axis=1) for variance, each in sources)) + FLOOR
    measured = {k: at for at, k in enumerate(batch.measured.tolist()) if k not in fit.flagged}
    steps, zeros = [], np.zeros(states.size)
    for k, (sample, dt) in enumerate(zip(batch.samples, batch.steps_s, strict=True)):
        root = (
            np.hstack([variance**0.5 * each.vectors[:, each.frames == k] for variance, each in sources]) / unit[:, None]
        )
        transition = Transition(states.transition(dt) * unit / unit[:, None], zeros, root @ root.T)
        rows, shift = np.zeros((2, states.size)), None
        if (at := measured.get(k)) is not None:
            rows, shift = batch.shifts.jacobian[at] * unit, batch.data[2 * at : 2 * at + 2]
        steps.append(Step(transition, rows, shift, sample.tracking_noise))
    return Belief(zeros, FLOOR * FLOOR**0.5 * np.eye(states.size)), steps, unit
