"""An estimator that is told what each frame shows, for tests of what surrounds the estimate.

The loop, its planner and its decisions stay the real ones. A frame is known by its pixels alone, so one that the link
mixes up gives a wrong estimate here too.
"""

from dataclasses import replace
from zlib import crc32

import numpy as np

from agent.estimation.estimate import Cause, Doubt, Gain
from agent.estimation.estimator import Estimator
from agent.estimation.readings import values_of
from agent.estimation.states import Belief
from agent.results import USUAL_NAMES, Result
from protocols import Knob

SIGMAS_NM = {"c20": 1.0, "c22": 0.5, "c31": 50.0}
LEAST_FRAMES = 7  # so that a run is as long as a real one
SHOWN = {}  # the true aberrations, by a frame's checksum


def tell(pixels, truth):
    SHOWN[crc32(pixels.tobytes())] = truth


class StubEstimator(Estimator):
    def add(self, observation):
        before, optics = self.estimate, observation.optics
        self.log.open(observation)
        if observation.problem:
            self.log.flag([before.frames], observation.problem)
            self.estimate = replace(before, frames_since_change=0, frames_in_doubt=before.frames_in_doubt + 1)
        else:
            self.estimate = self._told(SHOWN[crc32(observation.pixels.tobytes())], optics)
            self.initial = self.initial or self.estimate.aberrations
        self.estimate = replace(self.estimate, frames=before.frames + 1, optics=optics)
        return self.estimate

    def _told(self, truth, optics):
        before, states = self.estimate, self.model.states
        mean, sigma = states.mean.copy(), 1e-4 * states.sigma
        for name in USUAL_NAMES:
            at = states.slots[name]
            mean[at], sigma[at] = [truth[name].real, truth[name].imag][: len(mean[at])], SIGMAS_NM[name]
        belief, early = Belief(mean, np.diag(sigma**2)), before.frames + 1 < LEAST_FRAMES
        unmoved = all(optics[knob] == before.optics[knob] for knob in Knob)
        field_nm = self.model.setup.pixel_size_nm * 192
        return replace(
            before,
            aberrations=values_of(states, belief),
            doubt=Doubt(Cause.TOO_FEW_FRAMES, "there are too few frames") if early else None,
            frames_since_change=1 + unmoved * before.frames_since_change,
            frames_in_doubt=early * (before.frames_in_doubt + 1),
            outlook=replace(before.outlook, belief=belief, reference=optics, optics=optics, field_nm=field_nm),
            gains=dict.fromkeys(Knob, Gain()),
        )


def result_of(estimator, _optics):
    setup, doubt = estimator.model.setup, estimator.estimate.doubt
    known = {
        "frames": list(estimator.log.entries),
        "voltage_kv": setup.voltage_kv,
        "pixel_size_nm": setup.pixel_size_nm,
    }
    if doubt:
        return Result("no_estimate", doubt.message, setup.method, cause=doubt.cause, **known)
    found = {"aberrations": dict(estimator.estimate.aberrations), "initial_aberrations": estimator.initial}
    return Result("measured", "measured", setup.method, **found, **known)
