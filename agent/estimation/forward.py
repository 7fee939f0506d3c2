"""What a state predicts for a frame: its effective aberrations, and the terms of its phase, with their derivatives."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from agent.estimation.states import PIXEL, PROBE_MAP, SEEN_BY_CONTRAST, Belief, States, gain_of
from protocols import Knob, Optics
from protocols.aberrations import distortions, tilt_expansion, tilt_monomials
from protocols.arrays import Complexes, Reals
from tracker.contrast.phase import ANGLE, TERMS

CUBIC_AT = 0.01  # rad: `tilt_cubic` is the share by which a tilt of this size is too large
ACTS_ON = {Knob.DEFOCUS: "c20", Knob.STIGMATOR: "c22", Knob.COMA: "c31"}
COLUMN = {
    knob: column for column, knob in enumerate(Knob, 1)
}  # of the settings; the probe tilt is first, and the image shift last
_SETTINGS = attrgetter("probe_tilt", *Knob, "image_shift")


@dataclass(frozen=True)
class Linearised:
    """Numbers for each frame, (frames, n), and their derivatives by the state, (frames, n, states)."""

    value: Reals
    jacobian: Reals


def settings_of(optics: Iterable[Optics], reference: Optics) -> Complexes:
    """A row for each frame: the probe tilt, how far each knob stands from `reference`, and the image shift."""
    knobs = np.array([_SETTINGS(each) for each in (reference, *optics)], complex)
    knobs[0, [0, -1]] = 0
    settings: Complexes = knobs[1:] - knobs[0]
    return settings


def map_rows(points: Complexes) -> Reals:
    """The derivatives of direct·z + mirror·conj(z) by the map's four numbers: (points, 2, 4)."""
    return np.stack([points, 1j * points, points.conj(), 1j * points.conj()], -1)[..., None].view(float).swapaxes(1, 2)


_UNIT_TILT_ROWS = map_rows(np.array([1, 1j]))


class Forward:
    """`state` has a row for each frame, or one for all of them. `settings` are from `settings_of`."""

    def __init__(self, states: States) -> None:
        self._states, self._slots = states, states.slots
        powers, terms = tilt_expansion(states.order)
        self._terms, self._count = terms.reshape(len(terms), -1), terms.shape[1]
        self._by_tilt = terms[[powers.tolist().index(each) for each in ([1, 0], [0, 1])]]
        self._stretches = distortions(states.order)[[0, 2, 3]]  # a turn of the camera turns its axes with it
        self._probe_map, self._pixel = states.index(PROBE_MAP), states.index(PIXEL)

    def tilts(self, state: Reals, settings: Complexes) -> Linearised:
        """The true tilts, in rad from the first frame's standing tilt."""
        slots, jacobian = self._slots, np.zeros((len(settings), 2, self._states.size))
        probe, standing = settings[:, 0], settings[:, COLUMN[Knob.BEAM_TILT]]
        jacobian[:, :, self._probe_map] = map_rows(probe)
        jacobian[:, :, slots[gain_of(Knob.BEAM_TILT)]] = map_rows(standing)
        jacobian[:, :, slots["tilt_offset"]] = np.eye(2)
        jacobian[:, :, slots["shift_tilt"]] = map_rows(settings[:, -1])
        tilt = (probe + standing)[:, None].view(float) + (jacobian @ state[..., None])[..., 0]
        cubic, square = state[:, slots["tilt_cubic"]] / CUBIC_AT**2, np.square(tilt).sum(axis=1, keepdims=True)
        # A calibration states the tilts' scale at that size too, where it measures it best.
        square = square - CUBIC_AT**2 * self._states.by_focus
        outer = 2 * cubic[..., None] * tilt[:, :, None] * tilt[:, None]
        jacobian = (1 + cubic * square)[..., None] * jacobian + outer @ jacobian
        jacobian[:, :, slots["tilt_cubic"].start] = tilt * square / CUBIC_AT**2
        return Linearised(tilt * (1 + cubic * square), jacobian)

    def effective(self, state: Reals, settings: Complexes, tilts: Linearised | None = None) -> Linearised:
        """The aberrations about each frame's tilted beam, in true nm. c11 is the shift that the lens causes."""
        state = self._states.bounded(state)
        slots, count, tilts = self._slots, self._count, tilts or self.tilts(state, settings)
        monomials = tilt_monomials(self._states.order, np.ascontiguousarray(tilts.value).view(complex)[:, 0])
        matrix = (monomials @ self._terms).reshape(-1, count, count)
        jacobian, moved = np.zeros((len(settings), count, self._states.size)), np.zeros((len(settings), count))
        jacobian[:, :, 2:count] = matrix[:, :, 2:]
        for knob, name in ACTS_ON.items():
            if (moves := settings[:, COLUMN[knob]]).any():
                where, gain = slots[name], slots[gain_of(knob)]
                rows = map_rows(moves)[:, : where.stop - where.start, : gain.stop - gain.start]
                jacobian[:, :, gain], moved[:, where] = matrix[:, :, where] @ rows, rows[:, :, 0]
        if settings[:, -1].any():
            jacobian[:, :, slots["shift_c22"]] = matrix[:, :, slots["c22"]] @ map_rows(settings[:, -1])
        value = (jacobian @ state[..., None] + matrix @ moved[..., None])[..., 0]
        return Linearised(value, jacobian + (self._by_tilt @ value.T).T @ tilts.jacobian)

    def apparent(self, state: Reals, settings: Complexes) -> Linearised:
        """The effective aberrations in nm by the declared pixel size. c11 is the whole shift of the image."""
        state = self._states.bounded(state)
        slots, tilts = self._slots, self.tilts(state, settings)
        true, generators = self.effective(state, settings, tilts), self._stretches
        value, jacobian = true.value, true.jacobian
        if (pixel := state[-1, self._pixel]).any():
            step = np.tensordot(pixel, generators, 1) / 64  # the exponential, by squaring
            matrix = np.linalg.matrix_power(np.eye(len(step)) + step + step @ step / 2 + step @ step @ step / 6, 64)
            value, jacobian = value @ matrix.T, matrix @ jacobian
        jacobian[:, :, self._pixel] = (generators @ value.T).T
        rows = map_rows(np.ascontiguousarray(tilts.value).view(complex)[:, 0])
        by_coils = state[:, slots["tilt_shift"]]
        value[:, :2] += state[:, :2] + (rows @ by_coils[..., None])[..., 0]
        jacobian[:, :2] += (_UNIT_TILT_ROWS @ by_coils.T).T @ tilts.jacobian
        jacobian[:, :2, slots["tilt_shift"]], jacobian[:, :2, :2] = rows, np.eye(2)
        return Linearised(value, jacobian)

    def terms(self, state: Reals, settings: Complexes) -> Linearised:
        """What the frames show, as `tracker.contrast.phase` lists it."""
        slots, seen = self._slots, state.copy()
        seen[:, slots["c20"]] += state[:, slots["depth"]]
        found = self.apparent(seen, settings)
        value, jacobian = found.value[:, :TERMS], found.jacobian[:, :TERMS]
        value[:, ANGLE], jacobian[:, ANGLE] = 0.0, 0.0
        jacobian[:, :, slots["depth"]] = jacobian[:, :, slots["c20"]]
        jacobian[:, 2:, slots["contrast_lens"]] = by_lens = jacobian[:, 2:, self._states.index(SEEN_BY_CONTRAST)]
        value[:, 2:] += (by_lens @ state[:, slots["contrast_lens"], None])[..., 0]
        own = slice(slots["contrast_error"].start, slots["amplitude_contrast"].stop)
        value[:, 2:] += state[:, own]
        jacobian[:, 2:, own] = np.eye(TERMS - 2)
        return Linearised(value, jacobian)

    def standing(self, belief: Belief, settings: Complexes) -> Belief:
        """The belief with its aberrations for these knobs, about their standing tilt and with no image shift."""
        mean, matrix = self.standing_matrix(belief.mean, settings)
        return Belief(mean, matrix @ belief.covariance @ matrix.T)

    def standing_matrix(self, state: Reals, settings: Complexes) -> tuple[Reals, Reals]:
        """Likewise for one state, with its derivatives by that state."""
        untilted, lens = settings * np.isin(np.arange(settings.shape[1]), list(COLUMN.values())), slice(2, self._count)
        now, moved, matrix = self.effective(state[None], untilted), state.copy(), np.eye(self._states.size)
        moved[lens], matrix[lens] = now.value[0, lens], now.jacobian[0, lens]
        return moved, matrix
