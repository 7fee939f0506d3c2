"""The unknowns: where each stands in the state vector, what is known of it beforehand, and how long it lives."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from agent.config import Config
from agent.estimation.observation import Setup
from protocols import Knob
from protocols.aberrations import components, slots
from protocols.arrays import Indices, Reals
from tracker.contrast.phase import TERMS

LEAST_ORDER = 6  # of the aberrations that are estimated, whichever are reported
# With no data sheet, Cs may be anything from a corrected column's zero to a wide pole gap's 6 mm.
UNKNOWN_CS_NM, UNKNOWN_CS_SIGMA_NM = 1.5e6, 2e6
PIXEL_SIGMA, PIVOT_SIGMA_NM = 0.02, 20.0  # of a column that has not been calibrated
UNCALIBRATED = 0.05  # an error of the tilts that only a calibration starts from
AMPLITUDE_CONTRAST, AMPLITUDE_CONTRAST_SIGMA = 0.07, 0.3  # rad; the first is that of thin carbon or ice
SEEN_BY_CONTRAST = ("c20", "c22", "c31", "c40", "pixel_size")
CONTRAST_LENS = 4e-4  # the nominal error with which it sees these, as a share of their priors

# A linear map's error is z → direct·z + mirror·conj(z): four numbers, in this order.
PROBE_MAP = ("tilt_scale", "tilt_angle", "tilt_skew")
PIXEL = ("pixel_size", "anisotropy")  # the log of the declared size over the true one
OFF_AXIS = ("shift_tilt", "shift_c22")  # the maps from an image shift in nm to a beam tilt in rad, and to astigmatism


def gain_of(knob: Knob) -> str:
    return f"{knob.value}_gain"


# The model is not linear in these, and no microscope is further off. Frames that are nonsense would lead anywhere.
BOUNDS = dict.fromkeys(PIXEL, 0.4) | dict.fromkeys(PROBE_MAP, 1.0)
BOUNDS |= {"tilt_cubic": 0.1, "tilt_offset": 0.02, gain_of(Knob.BEAM_TILT): 10.0}


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian."""

    mean: Reals
    covariance: Reals

    @property
    def sigma(self) -> Reals:
        return np.sqrt(np.abs(self.covariance.diagonal()))


class States:
    """Aberrations are in true nm, about the standing tilt and with the knobs of the area's first frame.

    `mean` and `sigma` are the prior. The priors of the groups in `heavy_tailed` widen if the frames ask for it.
    The states named in `of_column` are carried from area to area. The others belong to one area:

    - `c11` is the image's position, and `drift1`, `drift2` and so on its derivatives by time;
    - `tilt_offset` is what the moves of the standing tilt have missed by;
    - `depth` is how far the layer that gives the contrast lies from the specimen's middle;
    - `contrast_error` is what the contrast's model gets wrong of each term but the shift;
    - `contrast_lens` is what it gets wrong of the lens itself. If the shifts show that this is much, they alone count.
    """

    def __init__(self, config: Config, setup: Setup) -> None:
        self.order = max(LEAST_ORDER, config.model.order)
        self.reported = [name for name in slots(config.model.order) if name != "c11"]
        self.aberrations = slice(0, len(components(self.order)))
        instrument, drift = _instrument_sigmas(config, setup), _drift_sigmas(config)
        area = {"tilt_offset": [0.0] * 2, "depth": [0.0], "contrast_error": [0.0] * (TERMS - 3)}
        area["amplitude_contrast"] = [AMPLITUDE_CONTRAST_SIGMA]
        lens = _aberration_sigmas(config, setup, self.order)
        area["contrast_lens"] = [config.prior.contrast_defocus_nm]
        area["contrast_lens"] += [
            CONTRAST_LENS * each for name in SEEN_BY_CONTRAST[1:] for each in (lens | instrument)[name]
        ]
        sigmas = lens | instrument | drift | area
        self.of_column = [name for name in sigmas if name not in ("c11", *drift, *area)]
        ends = np.cumsum([len(each) for each in sigmas.values()]).tolist()
        self.slots = {name: slice(end - len(each), end) for (name, each), end in zip(sigmas.items(), ends, strict=True)}
        self.size: int = ends[-1]
        self.sigma: Reals = np.concatenate(list(sigmas.values()))
        self.mean: Reals = np.zeros(self.size)
        self.mean[self.slots["c40"]] = UNKNOWN_CS_NM if setup.cs_nm is None else setup.cs_nm
        self.mean[self.slots["amplitude_contrast"]] = AMPLITUDE_CONTRAST
        self.by_focus = setup.tilt_error > 0  # the focus knob is the trusted scale
        self.calibrating = setup.tilt_error >= UNCALIBRATED
        for name, known in setup.instrument.items():
            if name in instrument or self.calibrating:  # a calibration has had a first look
                self.mean[self.slots[name]], self.sigma[self.slots[name]] = known.value, known.sigma
        higher = {f"order_{m}": self.index(name for name in slots(self.order) if name[1] == m) for m in "56"}
        higher["order_5"] = np.setdiff1d(
            higher["order_5"], self.index(["c51"])
        )  # which passes for coma, so it stands apart
        higher["order_4"] = self.index(["c42", "c44"])
        self.heavy_tailed = {name: self.index([name]) for name in ("c20", "c51", "contrast_lens", *instrument)} | higher
        self.root: Reals = np.diag(self.sigma)  # of the prior's covariance
        if self.by_focus:  # it measures the tilts on the camera. If the pixel is larger than was thought, so are they
            pixel = self.index(PIXEL)
            self.root[self.index(["tilt_scale", "tilt_skew"]), pixel] = -self.sigma[pixel]
        self._bound: Reals = np.full(self.size, np.inf)
        for name, largest in BOUNDS.items():
            self._bound[self.slots[name]] = largest
        self.motion = self.index(["c11", *drift]).reshape(-1, 2)  # (derivative, axis)

    def index(self, names: Iterable[str]) -> Indices:
        return np.concatenate([np.arange(self.slots[name].start, self.slots[name].stop) for name in names])

    def bounded(self, state: Reals) -> Reals:
        return np.minimum(np.maximum(state, -self._bound), self._bound)


def _aberration_sigmas(config: Config, setup: Setup, order: int) -> dict[str, list[float]]:
    prior, sigmas = config.prior, {}
    beyond = {"5": prior.fifth_order_nm, "6": prior.sixth_order_nm}
    for name, where in slots(order).items():
        higher = prior.higher_order_nm if name in slots(config.model.order) else beyond.get(name[1])
        sigmas[name] = [getattr(prior, f"{name}_nm", higher) or 0.0] * (where.stop - where.start)
    sigmas["c11"] = [0.0] * 2  # only differences of shifts are measured
    if setup.cs_nm is None:
        sigmas["c40"] = [max(prior.c40_nm, UNKNOWN_CS_SIGMA_NM)]
    return sigmas


def _drift_sigmas(config: Config) -> dict[str, list[float]]:
    prior = config.prior
    sigmas = [prior.drift_nm_s, prior.drift_nm_s2, *[prior.drift_nm_s3] * config.model.drift_order]
    return {f"drift{k + 1}": [sigma] * 2 for k, sigma in enumerate(sigmas[: config.model.drift_order])}


def _instrument_sigmas(config: Config, setup: Setup) -> dict[str, list[float]]:
    """One scale cannot be measured. It is the probe tilt's, or the focus knob's if that has calibrated the tilts."""
    prior, gain = config.prior, config.prior.knob_gain_percent / 100

    def sigma(stated: float | None, usual: float, trusted: float) -> float:
        """Shifts alone cannot tell these from the aberrations, so that method trusts the pixel and the coils."""
        return stated if stated is not None else usual if setup.method == "combined" else trusted

    # The pivot error is the image shift that the coils cause, in nm per rad. Most of it is the same along both axes,
    # as it comes from a specimen that is not at the height of the pivot points.
    pivot = [sigma(prior.tilt_shift_nm, PIVOT_SIGMA_NM, 0.25)] * 2 + [sigma(prior.tilt_shift_nm, 2.0, 0.25)] * 2
    return {
        "pixel_size": [sigma(prior.pixel_size_percent, 100 * PIXEL_SIGMA, 0.0) / 100],
        "anisotropy": [sigma(prior.anisotropy_percent, 0.5, 0.0) / 100] * 2,
        "tilt_scale": [setup.tilt_error],
        "tilt_angle": [prior.rotation_nm / prior.c20_nm],
        "tilt_skew": [max(sigma(prior.tilt_distortion_percent, 0.05, 0.015) / 100, setup.tilt_error)] * 2,
        "tilt_cubic": [sigma(prior.tilt_distortion_percent, 0.15, 0.015) / 100],
        "tilt_shift": pivot,
        **{name: [0.0] * 4 for name in OFF_AXIS},  # unless they are known, or being measured
        gain_of(Knob.DEFOCUS): [0.0 if setup.tilt_error else gain],
        **{gain_of(knob): [gain] * 4 for knob in (Knob.STIGMATOR, Knob.BEAM_TILT, Knob.COMA)},
    }
