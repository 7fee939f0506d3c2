"""What one measurement hands to the next: all but the image's position and drift."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from agent.estimation.batch import InitialState
from agent.estimation.kalman import Belief
from agent.estimation.observation import CarriedState
from agent.estimation.states import States
from agent.estimation.windowed_filter import WindowedFilter
from protocols import BadInput, Optics

# Each measurement keeps this share of what was known. Errors that the model lacks then never outgrow the sigmas.
MEMORY = 0.8
STAGE = ("vibration", "wander", "position")


def warm_start(kalman: WindowedFilter, pause_s: float, tolerances: Mapping[str, float]) -> CarriedState:
    """The aberrations become those about the last frame's standing tilt, with its knobs.

    The next measurement asks whether they have left their tolerances, so each may have changed by that much in any
    pause. A random walk alone would hide a steady drift behind the old estimate.
    """
    states, belief, last = kalman.instrument.states, kalman.belief, kalman.last
    optics = last.optics if last else Optics()
    now = kalman.standing(belief.mean, optics)
    mean, matrix = belief.mean.copy(), np.eye(states.size)
    mean[states.aberrations], matrix[states.aberrations] = now.value[0], now.jacobian[0]
    covariance = matrix @ belief.covariance @ matrix.T
    # What no frame has narrowed stays as wide as it was.
    growth = np.sqrt(np.clip(states.sigma**2 / np.maximum(covariance.diagonal(), 1e-300), 1, 1 / MEMORY))
    covariance = covariance * np.outer(growth, growth) + kalman.transition(pause_s, optics, optics).noise
    for name, tolerance in tolerances.items():
        parts = states.index([name])
        covariance[parts, parts] += tolerance**2
    names = [name for name in states.slots if name not in ("c11", "tilt_offset") and not name.startswith("drift")]
    at, levels = states.index(names), {name: kalman.levels.get(name, 0.0) for name in STAGE}
    return CarriedState(mean[at].tolist(), covariance[np.ix_(at, at)].tolist(), kalman.noise.tolist(), names, levels)


def initial_state(states: States, carried: CarriedState | None) -> InitialState:
    if carried is None:
        return InitialState()
    mean, covariance = states.mean.copy(), states.covariance()
    try:
        at, part = states.index(carried.names or states.reported), slice(None if carried.names else -1)
        mean[at] = np.array(carried.state_nm)[part]
        covariance[np.ix_(at, at)] = np.array(carried.covariance_nm2)[part, part]
    except (ValueError, KeyError, IndexError):
        raise BadInput("the filter that this recording carries over is for another model.order; keep its own") from None
    return InitialState(Belief(mean, covariance))
