"""What changes the state at random: time, the moves of the knobs, and each frame's own noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import exp, factorial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from agent.config import Config, ProcessNoise
from agent.estimation.forward import ACTS_ON, COLUMN, Forward
from agent.estimation.observation import Setup
from agent.estimation.regression import Levels, Tail
from agent.estimation.states import States
from protocols import Knob
from protocols.arrays import Complexes, Indices, Reals

# A move of this size may be lost in a coil's backlash. In nm and rad.
TRIM = {Knob.DEFOCUS: 6.0, Knob.STIGMATOR: 5.0, Knob.BEAM_TILT: 50e-6, Knob.COMA: 400.0}
REPEATS_TO, LEAST_ERROR = 0.003, 0.05  # one sigma of what a knob does beyond its gain: shares of the move and of TRIM
# No lens is perfectly centred: nm of image jump per unit of the knob.
IMAGE_JUMP = {Knob.DEFOCUS: 5e-3, Knob.STIGMATOR: 5e-3, Knob.BEAM_TILT: 100.0, Knob.COMA: 3e-5}
MOVES_STATE = {**ACTS_ON, Knob.BEAM_TILT: "tilt_offset"}

STAGE = ("vibration", "wander", "position")
HEAVY = Tail(spread=2.0)
TAILS = {
    "vibration": Tail(spread=3.0, lowest=-1.0, centre=3.5),
    "wander": Tail(spread=3.0, lowest=-2.5, centre=3.5),
    "position": Tail(spread=3.0, lowest=-2.5),
    "lens": HEAVY,
    "creep": Tail(spread=2.0, centre=1.4),
    "focus": Tail(spread=3.0),
    "knobs": Tail(spread=2.0, centre=1.5),
    "knob_jump": Tail(spread=3.0),
    "c51": Tail(spread=2.0, centre=0.8),  # it passes for coma, and frames at one size of tilt never show it
    "contrast_lens": Tail(spread=4.0),
    "contrast": Tail(spread=2.5, lowest=-1.5, centre=2.0),
}


def level_of(source: str, levels: Levels) -> float:
    return levels.get(source, TAILS.get(source, HEAVY).centre)


def beyond_trims(moves: Mapping[Knob, complex]) -> set[Knob]:
    return {knob for knob, move in moves.items() if abs(move) > TRIM[knob]}


@dataclass(frozen=True, eq=False)
class Inputs:
    """Independent changes of the state. Column j of `vectors` is one sigma of the one at `frames[j]`."""

    frames: Indices
    vectors: Reals
    lasting: NDArray[np.bool_]  # if not, it is gone by the next frame

    @staticmethod
    def at(frame: int, vectors: Reals, *, lasting: bool = True) -> Inputs:
        return Inputs(np.full(vectors.shape[1], frame), vectors, np.full(vectors.shape[1], lasting))

    @staticmethod
    def joined(parts: Sequence[Inputs]) -> Inputs:
        frames, lasting = zip(*((each.frames, each.lasting) for each in parts), strict=True)
        return Inputs(np.concatenate(frames), np.hstack([each.vectors for each in parts]), np.concatenate(lasting))

    def __len__(self) -> int:
        return len(self.frames)


class ColumnModel:
    """The microscope and the stage: what a state shows, and how it changes."""

    def __init__(self, config: Config, setup: Setup) -> None:
        self.config, self.setup, self.states = config, setup, States(config, setup)
        self.forward, self.walks = Forward(self.states), config.process_noise or ProcessNoise()
        self.vibration: Reals = np.linalg.cholesky(config.noise.matrix())

    def transition(self, dt: float) -> Reals:
        """The matrix that carries the state over `dt` seconds. Only the image moves."""
        matrix, motion = np.eye(self.states.size), self.states.motion
        for power in range(1, len(motion)):
            matrix[motion[:-power], motion[power:]] = dt**power / factorial(power)
        return matrix

    def inputs(self, steps_s: Reals, moves: Complexes) -> dict[str, Inputs]:
        """By source of noise, at its nominal size. Row k is the time, and the change of settings, before frame k."""
        states, walks, root = self.states, self.walks, np.sqrt(steps_s)
        lens = [self.each(name, getattr(walks, f"{name}_nm") * root) for name in ("c22", "c31")]
        found = {"position": self.each("c11", walks.c11_nm * root), "lens": Inputs.joined(lens)}
        found["focus"] = self.each("c20", walks.c20_nm * root)  # which also creeps after a long move
        found["vibration"] = shaking = self.each("c11", np.ones(len(root)), lasting=False)
        shaking.vectors[:2] = self.vibration @ shaking.vectors[:2]
        if len(states.motion) > 1:
            # A walk q of the velocity integrates to q²·[[dt³/3, dt²/2], [dt²/2, dt]].
            speed = self.each("drift1", walks.drift_nm_s * root)
            speed.vectors[:2] = speed.vectors[states.slots["drift1"]] * steps_s[speed.frames] / 2
            found["wander"] = Inputs.joined([speed, self.each("c11", walks.drift_nm_s * root**3 / 12**0.5)])
        if moves[:, 1:].any():
            sizes = {knob: np.abs(moves[:, COLUMN[knob]]) for knob in Knob}
            errors = {knob: REPEATS_TO * by + LEAST_ERROR * TRIM[knob] * (by > 0) for knob, by in sizes.items()}
            if states.calibrating:  # it always sets the focus from one side
                errors[Knob.DEFOCUS] /= 20
            jumps = np.sum([IMAGE_JUMP[knob] * (by + TRIM[knob] * (by > 0)) for knob, by in sizes.items()], axis=0)
            found["knobs"] = Inputs.joined([self.each(MOVES_STATE[knob], each) for knob, each in errors.items()])
            found["knob_jump"] = self.each("c11", jumps)
        return found

    def process_noise(self, dt: float, move: Complexes, levels: Levels) -> Reals:
        """The covariance that lasts of one such step."""
        inputs = self.inputs(np.array([dt]), move[None]).items()
        root = np.hstack([each.vectors * each.lasting * exp(level_of(name, levels) / 2) for name, each in inputs])
        return root @ root.T

    def each(self, name: str, sigmas: ArrayLike, *, lasting: bool = True) -> Inputs:
        """The parts of this state change by `sigmas[k]` at frame k: one number for all, or one for each."""
        where, sigmas = self.states.slots[name], np.asarray(sigmas)
        by_part = np.broadcast_to(sigmas.reshape(len(sigmas), -1), (len(sigmas), where.stop - where.start))
        frames, parts = np.nonzero(by_part)
        vectors = np.zeros((self.states.size, len(frames)))
        vectors[where.start + parts, np.arange(len(frames))] = by_part[frames, parts]
        return Inputs(frames, vectors, np.full(len(frames), lasting))
