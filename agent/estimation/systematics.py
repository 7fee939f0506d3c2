"""Errors that leave no residuals, and so are not in the filter's covariance. All are variances in nm²."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from math import atan2

import numpy as np

from agent.estimation.fit import Fit
from agent.estimation.model import StateModel
from protocols.arrays import Reals
from tracker.peak import Precision

# An error of phase that is cubic in frequency moves the peak this many times further than it moves it relative to
# the peak of the lower frequencies.
BIAS_PER_DISAGREEMENT = 2.5
# Typical sizes by order, in nm, of the aberrations that a model may leave out.
TYPICAL_NM = {3: 5e3, 4: 3e6, 5: 1e5, 6: 3e6}
# Of the tracker's sigma: the error that frames of like contrast share. Contrast goes with the size of the tilt, so
# it passes for defocus and coma. Its cause is contrast beyond the linear model; simulated metal foils have 0.8.
SHARED_ERROR = 0.8
FULLY_SHARED_TILT = 17e-3  # below it the contrast changes less, and the part that passes for coma is smaller in step
# A plain template's error on phase contrast is smooth in the tilt: the fit takes about this many times what it leaves.
ABSORBED = 5.0


def misfit(fit: Fit, precisions: Mapping[int, Precision], pixel_size_nm: float) -> Reals:
    """Where the transfer model is wrong, low and high frequencies disagree on a shift. This follows that through."""
    scale = fit.dynamics.model.scale
    found = [precisions[k] for k in fit.inliers]
    seen = sum(abs(each.disagreement) ** 2 for each in found)
    by_chance = sum(each.disagreement_variance for each in found)
    if seen <= by_chance:
        return np.zeros(len(scale))
    factor = BIAS_PER_DISAGREEMENT * pixel_size_nm * np.sqrt(1 - by_chance / seen)
    samples = list(fit.samples)
    for k, each in zip(fit.inliers, found, strict=True):
        bias = factor * np.array([each.disagreement.real, each.disagreement.imag])
        samples[k] = replace(samples[k], shift=bias + samples[k].shift)
    other = Fit(fit.dynamics, fit.start, samples, fit.account, fit.noise, learn=False)
    return ((other.forward.filtered[-1].mean - fit.forward.filtered[-1].mean) * scale) ** 2


def shared_error(fit: Fit, found: Collection[Precision], pixel_size_nm: float, tilt: float, *, plain: bool) -> Reals:
    """`tilt` is the largest one. `plain` says that the template has no transfer model."""
    model = fit.dynamics.model
    added = np.zeros(model.size)
    if found and tilt:
        variance = np.median([each.covariance.trace() / 2 for each in found]) * (SHARED_ERROR * pixel_size_nm) ** 2
        if plain:
            variance += ABSORBED**2 * max(0.0, float((fit.noise - fit.start.noise).trace()) / 2)
        for name, shift_per_nm in (("c20", tilt), ("c31", 2 / 3 * tilt * max(tilt, 0 if plain else FULLY_SHARED_TILT))):
            added[model.slots.get(name, slice(0))] = variance / shift_per_nm**2
    return added


def truncation(model: StateModel, largest_tilt: float) -> Reals:
    """An aberration beyond the model passes for one that is two orders lower, and smaller by the tilt squared."""
    added = np.zeros(model.size)
    for name, where in model.slots.items():
        if (left_out := int(name[1]) + 2) > model.order:
            added[where] = (TYPICAL_NM.get(left_out, 0.0) * largest_tilt**2) ** 2
    return added


def miscalibration(model: StateModel, state: Reals, variances: Reals, tilt_error: float) -> Reals:
    """A tilt that is wrong by a share ε changes an aberration of order m by about (m − 1)·ε of itself.

    `state` and `variances` are in nm. The rotation state shows part of that error, which the model leaves in.
    """
    angle2 = rotation_angle(model, state, variances, sigmas=1) ** 2
    added, squares = np.zeros(model.size), np.square(state).tolist()
    for name, where in model.slots.items():
        turned = angle2**2 / 4 if name[2] == "0" else angle2
        skewed = squares[model.slots["c20"].start] * tilt_error**2 / 2 if name == "c22" else 0.0  # from defocus
        added[where] = sum(squares[where]) * (int(name[1]) - 1) ** 2 * (tilt_error**2 / 2 + turned) + skewed
    return added


def rotation_angle(model: StateModel, state: Reals, variances: Reals, sigmas: float) -> float:
    """The angle between the tilts' axes and the camera's, less `sigmas` of its uncertainty."""
    defocus = model.slots["c20"].start
    least = max(0.0, abs(state[model.rotation]) - sigmas * variances[model.rotation] ** 0.5)
    return atan2(least, abs(state[defocus]) + sigmas * variances[defocus] ** 0.5)
