"""The errors of contrast, from how far parts of the field and bands of frequencies disagree."""

from __future__ import annotations

import numpy as np

from agent.estimation.dynamics import Inputs
from agent.estimation.fit import WindowFit
from agent.estimation.states import PIXEL, SEEN_BY_CONTRAST, offset_of
from protocols.arrays import Reals

UNSEEN = 0.25  # of the variance that noise gives: an error this small would not show as disagreement
BY_CHANCE = 2.0  # sigmas of a χ²
CONTRADICTED = 2 * np.log(10)  # a level of ten times the sigma
LARGEST_STRETCH = 0.1
LEAST_SAY = 0.3  # of an estimate: what contrast hardly measures needs no wide error


def contrast_errors(fit: WindowFit) -> Reals:
    """One sigma of each of contrast's offsets, by state.

    Parts that scatter more than their noise explains raise the variance in proportion. Where several bands or tiles
    disagree, the model itself is wrong, and their mean is taken to be as far off as each of them.
    """
    batch, states = fit.batch, fit.batch.states
    sigmas = np.zeros(states.size)
    if not batch.contrast:
        return sigmas
    seen, offsets = states.index(SEEN_BY_CONTRAST), states.offsets
    identity, of_contrast = np.eye(states.size), slice(batch.shift_count, None)
    shown = identity[seen] + identity[offsets]
    shown[:3] = batch.seen.jacobian[-1, :3]  # defocus and astigmatism as a frame shows them, whatever the pixel's part
    _, gain = fit.uncertainty(shown[None], batch.contrast_at[-1:])
    gain, effect = gain[:, of_contrast], batch.effect(Inputs.at(0, identity[:, offsets]))[of_contrast]
    noise = np.square(gain).sum(axis=1) * fit.posterior.variance("contrast") + 1e-300
    parts = batch.contrast.parts @ gain.T / np.sqrt(noise)  # (tiles, bands, offsets), in sigmas of the whole
    excess = UNSEEN + _excess(parts.reshape(-1, len(noise)), 0.0)
    for groups in (parts.sum(axis=0), parts.sum(axis=1)):
        but_the_worst = np.sort(np.abs(groups), axis=0)[:-1]
        excess += _excess(groups, BY_CHANCE) + len(groups) * _excess(but_the_worst, BY_CHANCE / 2)
    sensitivity = np.abs(np.einsum("ij,ji->i", gain, effect))
    sigmas[offsets] = np.sqrt(noise * excess) / np.maximum(sensitivity, LEAST_SAY)
    of_specimen_nm = np.hypot(batch.contrast.height_sigma_nm, batch.contrast.strong_sigma_nm)
    defocus_nm = np.hypot(batch.instrument.config.prior.contrast_defocus_nm, of_specimen_nm)
    for name, least in (("c20", defocus_nm), ("c31", batch.contrast.coma_sigma_nm)):
        where = states.slots[offset_of(name)]
        sigmas[where] = np.hypot(sigmas[where], least)
    return sigmas


def is_contradicted(fit: WindowFit) -> bool:
    """Whether the contrast fits only with errors far beyond those that it shows itself. It has then not been found."""
    states, levels = fit.batch.states, fit.levels
    stretch = np.abs(fit.last.mean[states.index(map(offset_of, PIXEL))]).max()
    unexpected = max(levels.get(name, 0.0) for name in ("contrast", *map(offset_of, SEEN_BY_CONTRAST)))
    return bool(fit.batch.contrast and (unexpected > CONTRADICTED or stretch > LARGEST_STRETCH))


def _excess(parts: Reals, margin: float) -> Reals:
    freedom = len(parts) - 1
    ratio = np.square(parts).sum(axis=0) * len(parts) / freedom
    excess: Reals = np.maximum(0, ratio - 1 - margin * np.sqrt(2 / freedom))
    return excess
