"""From one area to the next: the Kalman filter's step over the column's states."""

from __future__ import annotations

import numpy as np

from agent.estimation import readings
from agent.estimation.area import Area
from agent.estimation.dynamics import STAGE, TAILS, ColumnModel
from agent.estimation.observation import CarriedState
from agent.estimation.regression import Tail
from agent.estimation.states import OFF_AXIS
from agent.estimation.window import Prior
from protocols import BadInput, Optics
from tracker.contrast.imaging import Imaging

# Each area lets every state of the column move by this share of its first prior. An error of the model that all areas
# share then never outgrows the sigmas.
LOOSENED = 0.01
# The next area is asked whether the aberrations have left their tolerances, so each may have moved by this share of
# its own in any pause, or by more if the areas show that. A random walk alone would hide a steady creep.
CREEP = 0.25
CARRIED_NOISE = (*STAGE, "contrast", "creep")  # the next area starts from these levels, and is free to leave them
ENVELOPES = ("focus_spread_nm2", "aperture", "searched")  # what belongs to the column, of the imaging


def carried_from(area: Area, optics: Optics) -> CarriedState:
    """Marginalises the area's own states. `optics` are the knobs as they are left."""
    window, standing, levels = area.fit.window, readings.after_moving(area, optics), area.fit.posterior.levels
    names = window.model.states.of_column
    at, noise_nm2 = window.model.states.index(names), readings.noise_nm2(area).tolist()
    mean, covariance = standing.mean[at].tolist(), standing.covariance[np.ix_(at, at)].tolist()
    kept = {name: levels[name] for name in CARRIED_NOISE if name in levels}
    envelopes = {name: getattr(area.imaging, name) for name in ENVELOPES}
    envelopes |= {"centre_x": area.imaging.centre.real, "centre_y": area.imaging.centre.imag}
    return CarriedState(mean, covariance, noise_nm2, names, kept, window.steps[-1].time_s, envelopes=envelopes)


def imaging_from(carried: CarriedState | None, standing: complex) -> Imaging:
    """Until frames have shown otherwise, the aperture is taken to be centred on the `standing` tilt."""
    known = carried.envelopes if carried else {}
    centre = complex(known.get("centre_x", standing.real), known.get("centre_y", standing.imag))
    return Imaging(**{name: known[name] for name in ENVELOPES if known.get(name, 0.0) > 0}, centre=centre)


def prior_from(model: ColumnModel, carried: CarriedState | None, time_s: float) -> Prior:
    """For an area whose first frame is at `time_s`. What is carried has no heavy tails, but a new height has."""
    states = model.states
    if carried is None:
        roots, rest = {}, states.sigma > 0
        for name, places in states.heavy_tailed.items():
            roots[name], rest[places] = states.root[:, places[rest[places]]], False
        return Prior(states.mean, {"prior": states.root[:, rest], **roots})

    mean, covariance = states.mean.copy(), states.root @ states.root.T
    names = carried.names or states.reported
    # Recordings of earlier releases also carry the errors of their contrast, or a rotation, after these.
    at = states.index(name for name in names if name in states.of_column)
    others = [name for name in names if name not in states.of_column and not name.startswith("contrast_")]
    if others or len(carried.state_nm) < len(at) or (not carried.names and len(carried.state_nm) != len(at) + 1):
        raise BadInput("the filter that this recording carries over is for another model.order; keep its own")
    mean[at] = carried.state_nm[: len(at)]
    covariance[at], covariance[:, at] = 0, 0
    covariance[np.ix_(at, at)] = np.array(carried.covariance_nm2)[: len(at), : len(at)]

    # Between the positions of one calibration nothing creeps. Any other area takes the image shift's effects afresh.
    afresh, growth = not carried.by_image_shift, np.zeros(states.size)
    if afresh:
        maps = states.index(OFF_AXIS)
        covariance[maps], covariance[:, maps] = 0, 0
        mean[maps], covariance[maps, maps] = states.mean[maps], states.sigma[maps] ** 2
    room = (states.sigma**2 - covariance.diagonal())[at].clip(0)
    growth[at] = np.square(afresh * LOOSENED * states.sigma[at]).clip(max=room)
    pause_s = max(carried.pause_s, 0.0 if carried.time_s is None else time_s - carried.time_s)
    creep = np.zeros(states.size)
    for name, tolerance in model.config.tolerance.by_name().items():
        widest = states.sigma[states.slots[name]]
        growth[states.slots[name]] = np.minimum(getattr(model.walks, f"{name}_nm") ** 2 * pause_s, widest**2)
        creep[states.slots[name]] = np.minimum(afresh * CREEP * tolerance, widest)
    focus = states.slots["c20"]
    mean[focus] += carried.focus_moved_nm
    growth[focus] += (0.05 * carried.focus_moved_nm) ** 2
    tails = TAILS | {
        name: Tail(2.0, TAILS[name].lowest, carried.levels[name]) for name in CARRIED_NOISE if name in carried.levels
    }
    own = states.slots["contrast_lens"]
    covariance[own] = 0
    learned = {"contrast_lens": states.root[:, own], "creep": np.diag(creep)[:, creep > 0]}
    if carried.stage_moved:
        learned["c20"] = states.root[:, focus]
    return Prior(mean, Prior.roots_of(covariance + np.diag(growth)) | learned, tails)
