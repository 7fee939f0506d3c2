"""The unknowns of a measurement: where each stands in the state vector, and what is known of it beforehand."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from math import factorial
from typing import NamedTuple

import numpy as np

from agent.config import Config
from agent.estimation.observation import Setup
from protocols import Knob
from protocols.aberrations import components, slots
from protocols.arrays import Indices, Reals

LEAST_ORDER = 6  # of the aberrations that are estimated, whichever are reported
# With no data sheet, Cs may be anything from a corrected column's zero to a wide pole gap's 6 mm.
UNKNOWN_CS_NM, UNKNOWN_CS_SIGMA_NM = 1.5e6, 2e6
UNCALIBRATED = 0.05  # an error of the tilts that only a calibration starts from
ANYWHERE_NM = 200.0  # one sigma of the image's position: shifts count from a frame at whatever tilt
# One sigma on a usual column, and on one that has been set up exactly in this respect. Only contrast can tell these
# from aberrations. The coils' image shift is in nm per rad, and mostly the same along both axes: it comes from a
# specimen that is not at the height of the pivot points.
USUAL = {"pixel_size": 0.02, "anisotropy": 0.007, "tilt_cubic": 5e-4, "tilt_shift": 2.0}
EXACT = {"pixel_size": 5e-4, "anisotropy": 3e-4, "tilt_cubic": 1.5e-4, "tilt_shift": 0.25, "tilt_angle": 5e-4}

# A linear map's error is z → direct·z + mirror·conj(z): four numbers, in this order.
PROBE_MAP = ("tilt_scale", "tilt_angle", "tilt_skew")
PIXEL = ("pixel_size", "anisotropy")  # the log of the declared size over the true one
# What contrast gets wrong of each of these has a state of its own, which shifts do not see.
SEEN_BY_CONTRAST = ("c20", "c22", "c31", "c40", *PIXEL)


def gain_of(knob: Knob) -> str:
    return f"{knob.value}_gain"


def offset_of(name: str) -> str:
    return f"contrast_{name}"


# The model is not linear in these, and no microscope is further off. Frames that are nonsense would lead anywhere.
BOUNDS = dict.fromkeys((*PIXEL, *map(offset_of, PIXEL)), 0.4) | dict.fromkeys(PROBE_MAP, 1.0)
BOUNDS |= {"tilt_cubic": 0.1, "tilt_offset": 0.02, gain_of(Knob.BEAM_TILT): 10.0}


class MayBeExact(NamedTuple):
    """Some of the states, and one sigma of them on a usual column and on an exact one."""

    places: Indices
    usual: float
    exact: float


class States:
    """Aberrations are in true nm, about the standing tilt and with the knobs of the first frame.

    c11 is the image's position. `mean` and `sigma` are the prior. The priors of the groups in `heavy_tailed` widen
    if the frames ask for it.
    """

    def __init__(self, config: Config, setup: Setup) -> None:
        self.order = max(LEAST_ORDER, config.model.order)
        self.reported = [name for name in slots(config.model.order) if name != "c11"]
        self.drift_order = config.model.drift_order
        self.aberrations = slice(0, len(components(self.order)))
        instrument = _instrument_sigmas(config, setup)
        sigmas = _aberration_sigmas(config, setup, self.order) | _drift_sigmas(config) | instrument
        sigmas |= {offset_of(name): [0.0] * len(sigmas[name]) for name in SEEN_BY_CONTRAST}
        ends = np.cumsum([len(each) for each in sigmas.values()]).tolist()
        self.slots = {name: slice(end - len(each), end) for (name, each), end in zip(sigmas.items(), ends, strict=True)}
        self.size: int = ends[-1]
        self.sigma: Reals = np.concatenate(list(sigmas.values()))
        self.mean: Reals = np.zeros(self.size)
        self.mean[self.slots["c40"]] = UNKNOWN_CS_NM if setup.cs_nm is None else setup.cs_nm
        for name, known in setup.instrument.items():
            if name in instrument or setup.tilt_error >= UNCALIBRATED:  # a calibration has had a first look
                self.mean[self.slots[name]], self.sigma[self.slots[name]] = known.value, known.sigma
        higher = {f"order_{m}": self.index(name for name in slots(self.order) if name[1] == m) for m in "56"}
        self.heavy_tailed = {name: self.index([name]) for name in instrument} | higher
        # A calibration measures the tilts on the camera. If the pixel is larger than was thought, so are they.
        self.dragged = {"pixel_size": "tilt_scale", "anisotropy": "tilt_skew"} if setup.tilt_error else {}
        self.unit_vectors = cache(self._unit_vectors)
        self.may_be_exact = [
            MayBeExact(self.index([name])[:2], sigma, EXACT[name]) for name, sigma in _unstated(config, setup).items()
        ]
        self.bound: Reals = np.full(self.size, np.inf)
        for name, largest in BOUNDS.items():
            self.bound[self.slots[name]] = largest
        self.by_focus = setup.tilt_error > 0  # the focus knob is the trusted scale
        self.calibrating = setup.tilt_error >= UNCALIBRATED
        # Which states may be far beyond their priors. Shifts alone could never rule that out, and trust the priors.
        unmeasured = (name for name, at in self.slots.items() if name not in setup.instrument and self.sigma[at].any())
        self.in_doubt = frozenset(unmeasured if setup.method == "combined" else ())
        self.offsets = self.index(map(offset_of, SEEN_BY_CONTRAST))
        # The position and its derivatives by time: (derivative, axis).
        self.motion = self.index(["c11", *_drift_sigmas(config)]).reshape(-1, 2)

    def index(self, names: Iterable[str]) -> Indices:
        return np.concatenate([np.arange(self.slots[name].start, self.slots[name].stop) for name in names])

    def _unit_vectors(self, sizes: tuple[tuple[str, float], ...]) -> Reals:
        """A column for each part of each of these states, of its size."""
        return np.hstack([np.eye(self.size)[:, self.slots[name]] * size for name, size in sizes])

    def bounded(self, state: Reals) -> Reals:
        return np.minimum(np.maximum(state, -self.bound), self.bound)

    def covariance(self) -> Reals:
        """Of the prior."""
        root = np.diag(self.sigma)
        for name, other in self.dragged.items():
            root[self.slots[other], self.slots[name]] = -root[self.slots[name], self.slots[name]]
        return root @ root.T

    def transition(self, dt: float) -> Reals:
        """The matrix that carries the state over `dt` seconds. Only the image moves."""
        matrix = np.eye(self.size)
        for power in range(1, self.drift_order + 1):
            matrix[self.motion[:-power], self.motion[power:]] = dt**power / factorial(power)
        return matrix


def _aberration_sigmas(config: Config, setup: Setup, order: int) -> dict[str, list[float]]:
    prior, sigmas = config.prior, {}
    beyond = {"5": prior.fifth_order_nm, "6": prior.sixth_order_nm}
    for name, where in slots(order).items():
        higher = prior.higher_order_nm if name in slots(config.model.order) else beyond.get(name[1])
        sigmas[name] = [getattr(prior, f"{name}_nm", higher) or 0.0] * (where.stop - where.start)
    sigmas["c11"] = [max(prior.c11_nm, ANYWHERE_NM)] * 2
    if setup.cs_nm is None:
        sigmas["c40"] = [max(prior.c40_nm, UNKNOWN_CS_SIGMA_NM)]
    return sigmas


def _drift_sigmas(config: Config) -> dict[str, list[float]]:
    prior = config.prior
    sigmas = [prior.drift_nm_s, prior.drift_nm_s2, *[prior.drift_nm_s3] * config.model.drift_order]
    return {f"drift{k + 1}": [sigma] * 2 for k, sigma in enumerate(sigmas[: config.model.drift_order])}


def _stated(config: Config) -> dict[str, float]:
    """By state: the sigmas that the config gives."""
    prior = config.prior
    percent = prior.pixel_size_percent, prior.anisotropy_percent, prior.tilt_distortion_percent
    given = [*(each and each / 100 for each in percent), prior.tilt_shift_nm]
    return {name: sigma for name, sigma in zip(USUAL, given, strict=True) if sigma is not None}


def _unstated(config: Config, setup: Setup) -> dict[str, float]:
    """By state: the usual sigmas of what the config leaves open and contrast can measure."""
    if setup.method != "combined":
        return {}
    usual = {name: sigma for name, sigma in USUAL.items() if name not in _stated(config)}
    # After a calibration, an angle of zero says nothing of the column.
    angle = config.prior.rotation_nm / config.prior.c20_nm
    return usual | ({"tilt_angle": angle} if angle > EXACT["tilt_angle"] and not setup.tilt_error else {})


def _instrument_sigmas(config: Config, setup: Setup) -> dict[str, list[float]]:
    """One scale cannot be measured. It is the probe tilt's, or the focus knob's if that has calibrated the tilts."""
    prior, by_focus = config.prior, setup.tilt_error > 0
    # Shifts alone cannot tell these from the aberrations, so that method trusts the pixel and the coils.
    trusted = EXACT | dict.fromkeys(PIXEL, 0.0) | _stated(config)
    sigma, gain = trusted | _unstated(config, setup), prior.knob_gain_percent / 100
    return {
        "pixel_size": [sigma["pixel_size"]],
        "anisotropy": [sigma["anisotropy"]] * 2,
        "tilt_scale": [setup.tilt_error],
        "tilt_angle": [prior.rotation_nm / prior.c20_nm],
        "tilt_skew": [max(trusted["tilt_cubic"], setup.tilt_error)] * 2,
        "tilt_cubic": [sigma["tilt_cubic"]],
        "tilt_shift": [sigma["tilt_shift"]] * 2 + [trusted["tilt_shift"]] * 2,
        "tilt_offset": [0.0] * 2,  # what the moves of the standing tilt have missed by
        gain_of(Knob.DEFOCUS): [0.0 if by_focus else gain],
        **{gain_of(knob): [gain] * 4 for knob in (Knob.STIGMATOR, Knob.BEAM_TILT, Knob.COMA)},
    }
