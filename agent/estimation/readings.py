"""What an area's fit says, in the terms that control and the user ask for."""

from __future__ import annotations

from math import exp

import numpy as np

from agent.estimation.area import Area
from agent.estimation.dynamics import ColumnModel, level_of
from agent.estimation.estimate import Gain
from agent.estimation.forward import settings_of
from agent.estimation.frame_log import FrameLog
from agent.estimation.specimen import frame_errors_nm
from agent.estimation.states import Belief, States, gain_of
from agent.results import USUAL_NAMES, Pair, Value, pair
from protocols import Knob, Optics
from protocols.aberrations import slots
from protocols.arrays import Reals
from tracker.contrast.phase import ORDER, SHIFT

SHOWN = 0.02  # one sigma of a knob's gain, along the direction in which it is known best


def aberrations(area: Area, belief: Belief, optics: Optics) -> dict[str, Value]:
    """About the standing tilt, with these knobs."""
    window = area.fit.window
    return values_of(
        window.model.states, window.model.forward.standing(belief, settings_of([optics], window.reference))
    )


def values_of(states: States, standing: Belief) -> dict[str, Value]:
    sigma = standing.sigma
    parts = ((name, states.slots[name]) for name in states.reported)
    return {name: Value(*pair(complex(*standing.mean[at])), *pair(complex(*sigma[at]))) for name, at in parts}


def after_moving(area: Area, optics: Optics) -> Belief:
    """With the aberrations for these knobs, and with what the move there may have missed by."""
    fit, window = area.fit, area.fit.window
    settings = settings_of([optics], window.reference)
    noise = window.model.process_noise(0.0, settings[0] - window.settings[-1], fit.posterior.levels)
    return window.model.forward.standing(Belief(fit.latest.mean, fit.latest.covariance + noise), settings)


def gains(states: States, belief: Belief) -> dict[Knob, Gain]:
    found = {}
    for knob in Knob:
        at = states.slots[gain_of(knob)]
        parts, least = belief.mean[at], np.linalg.eigvalsh(belief.covariance[at, at])[0]
        found[knob] = Gain(1 + complex(*parts[:2]), complex(*parts[2:]), bool(least < SHOWN**2))
    return found


def drift(states: States, belief: Belief) -> Value | None:
    if len(states.motion) < 2:
        return None
    return Value(*belief.mean[states.motion[1]].tolist(), *belief.sigma[states.motion[1]].tolist())


def noise_nm2(area: Area) -> Reals:
    """Of a shift, beyond the tracker's own error."""
    root = area.fit.window.model.vibration
    return root @ root.T * exp(area.fit.posterior.levels["vibration"])


def ctf_nm(area: Area) -> list[dict[str, Pair]]:
    """What sets the rings of each frame in the window: its even aberrations, as the camera sees them."""
    even = {name: at for name, at in slots(ORDER).items() if int(name[1]) % 2 == 0}
    return [{name: pair(complex(*row[at])) for name, at in even.items()} for row in area.fit.terms.tolist()]


def shifts(area: Area, log: FrameLog) -> dict[int, tuple[complex, float, float]]:
    """By frame: its shift from the area's first frame, one sigma of that, both in nm, and its correlation."""
    place, found = area.fit.window.place, {}
    fitted = area.fit.terms[:, SHIFT] @ np.array([1, 1j])
    noted = [each for frame in place if (each := log.entries[frame]).peak and not area.fit.window.prior.opens_area]
    offsets = [fitted[place[each.index]] - complex(each.shift_x_nm or 0, each.shift_y_nm or 0) for each in noted]
    fitted -= complex(np.median(np.real(offsets)), np.median(np.imag(offsets))) if offsets else fitted[0]
    for frame in list(place)[bool(offsets) :]:
        # An area's first frame is as good as the one that was matched to it.
        link = area.links.get(frame) or next((each for each in area.links.values() if frame in each.frames), None)
        if link:
            found[frame] = complex(fitted[place[frame]]), link.shift_sigma_nm, link.peak.correlation
    return found


def frame_sigmas(area: Area | None, model: ColumnModel) -> tuple[Reals, bool]:
    """In nm: of a further frame's first seven terms, given the earlier frames. Also whether Thon rings show."""
    sigmas = np.array([0.1 * model.setup.pixel_size_nm] * 2 + [np.inf] * 5)
    found = [each.comparison for each in area.links.values() if each.comparison][-4:] if area else []
    if area and found:
        rows = np.concatenate([part.rows[:, -1, :7] for each in found for part in (each.shifts, each.contrast)])
        own = frame_errors_nm(area.nm_per_rad, model.setup.method)[:5] * exp(
            level_of("contrast", area.fit.posterior.levels) / 2
        )
        sigmas = np.sqrt(1.5 * len(found) / (np.square(rows).sum(axis=0) + 1e-30) + np.pad(own**2, (2, 0)))
    elif model.setup.method == "combined":  # until frames say otherwise, the contrast is hoped to be of use
        sigmas[2:5] = 20 * model.setup.pixel_size_nm**2
    return sigmas, any(each.visibility for each in found)


def contrast_share(area: Area) -> dict[str, float]:
    """By how much the contrast of the window's frames has lowered each variance."""
    fit, window = area.fit, area.fit.window
    if window.model.setup.method != "combined" or not area.latest:
        return {}
    rows = window.model.forward.standing_matrix(fit.latest.mean, window.settings[-1:])[1]
    alone = fit.next(factors=[each for each in fit.factors if not each.by_contrast])
    both, shifts_only = (np.square(rows @ each.errors(len(window.steps) - 1)).sum(axis=1) for each in (fit, alone))
    at = window.model.states.slots
    return {
        name: round(max(0.0, float(1 - both[at[name]].max() / shifts_only[at[name]].max())), 3) for name in USUAL_NAMES
    }


def tile_weights(area: Area) -> list[list[float]]:
    if not (found := area.latest):
        return []
    weights: list[list[float]] = area.tiling.in_view(found.worth, area.views[max(area.views)].tiles).round(2).tolist()
    return weights
