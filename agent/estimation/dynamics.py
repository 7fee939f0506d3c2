"""What changes the state at random between two frames: time, and the moves of the knobs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from agent.config import ProcessNoise
from agent.estimation.forward import ACTS_ON, COLUMN
from agent.estimation.states import States
from protocols import Knob
from protocols.arrays import Complexes, Indices, Reals

# A move of this size may be lost in a coil's backlash. In nm and rad.
TRIM = {Knob.DEFOCUS: 6.0, Knob.STIGMATOR: 5.0, Knob.BEAM_TILT: 50e-6, Knob.COMA: 400.0}
# One sigma of what a knob does beyond its gain: a share of the move, and a share of TRIM.
REPEATS_TO, LEAST_ERROR = 0.004, 0.02
REFERENCE_REPEATS_TO = 3e-4  # of the focus knob in a calibration, which always sets it from one side
# No lens is perfectly centred: nm of image jump per unit of the knob, and for any move at all.
IMAGE_JUMP = {Knob.DEFOCUS: 5e-3, Knob.STIGMATOR: 5e-3, Knob.BEAM_TILT: 100.0, Knob.COMA: 3e-5}
LEAST_JUMP_NM = 0.01
MOVES_STATE = {**ACTS_ON, Knob.BEAM_TILT: "tilt_offset"}


def beyond_trims(moves: Mapping[Knob, complex]) -> set[Knob]:
    return {knob for knob, move in moves.items() if abs(move) > TRIM[knob]}


@dataclass(frozen=True)
class Inputs:
    """Independent changes of the state. Column j of `vectors` is one sigma of the one just before `frames[j]`."""

    frames: Indices
    vectors: Reals
    lasting: NDArray[np.bool_]  # if not, it is gone by the next frame

    @staticmethod
    def at(frame: int, vectors: Reals, *, lasting: bool = True) -> Inputs:
        return Inputs(np.full(vectors.shape[1], frame), vectors, np.full(vectors.shape[1], lasting))

    @staticmethod
    def joined(parts: Sequence[Inputs]) -> Inputs:
        frames, lasting = (
            np.concatenate([each.frames for each in parts]),
            np.concatenate([each.lasting for each in parts]),
        )
        return Inputs(frames, np.concatenate([each.vectors for each in parts], axis=1), lasting)

    def __len__(self) -> int:
        return len(self.frames)


def by_source(sources: Mapping[str, Inputs], columns_of: Callable[[Inputs], Reals]) -> dict[str, Reals]:
    """Each source's columns, from one call for all of them."""
    if not sources:
        return {}
    columns, ends = (
        columns_of(Inputs.joined(list(sources.values()))),
        np.cumsum([len(each) for each in sources.values()]),
    )
    return {name: columns[:, end - len(each) : end] for (name, each), end in zip(sources.items(), ends, strict=True)}


class Dynamics:
    def __init__(self, states: States, walks: ProcessNoise) -> None:
        self._states, self._walks = states, walks
        self._repeats_to = dict.fromkeys(Knob, REPEATS_TO) | (
            {Knob.DEFOCUS: REFERENCE_REPEATS_TO} if states.calibrating else {}
        )

    def inputs(self, steps_s: Reals, moves: Complexes) -> dict[str, Inputs]:
        """By source of noise, at its nominal size. Row k is the time, and the change of settings, before frame k."""
        states, walks, root = self._states, self._walks, np.sqrt(steps_s)
        lens = [self._each(name, getattr(walks, f"{name}_nm") * root) for name in ("c20", "c22", "c31")]
        found = {"position": self._each("c11", walks.c11_nm * root), "lens": Inputs.joined(lens)}
        if states.drift_order:
            # A walk q of the velocity integrates to q²·[[dt³/3, dt²/2], [dt²/2, dt]].
            speed = self._each("drift1", walks.drift_nm_s * root)
            speed.vectors[:2] = speed.vectors[states.slots["drift1"]] * steps_s[speed.frames] / 2
            found["wander"] = Inputs.joined([speed, self._each("c11", walks.drift_nm_s * root**3 / 12**0.5)])
        if moves[:, 1:].any():
            sizes = {knob: np.abs(moves[:, COLUMN[knob]]) for knob in Knob}
            errors = {
                knob: self._repeats_to[knob] * by + LEAST_ERROR * TRIM[knob] * (by > 0) for knob, by in sizes.items()
            }
            jumps = np.sum([IMAGE_JUMP[knob] * by + LEAST_JUMP_NM * (by > 0) for knob, by in sizes.items()], axis=0)
            found["knobs"] = Inputs.joined([self._each(MOVES_STATE[knob], each) for knob, each in errors.items()])
            found["knob_jump"] = self._each("c11", jumps)
        return {name: each for name, each in found.items() if len(each)}

    def _each(self, name: str, sigmas: Reals) -> Inputs:
        """Each part of this state changes by `sigmas[k]` before frame k."""
        where, frames = self._states.slots[name], np.flatnonzero(sigmas)
        parts = np.arange(where.start, where.stop)
        vectors = np.zeros((self._states.size, len(frames), len(parts)))
        vectors[parts, :, parts - where.start] = sigmas[frames]
        return Inputs(np.repeat(frames, len(parts)), vectors.reshape(len(vectors), -1), np.ones(vectors[0].size, bool))
