"""Draws the labs of random_labs.py.

The ranges were fixed before any estimator was tuned on them. Do not change them to improve a score.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sim import Beam, Camera, Drift, Knobs, Lens, Misalignment, Sample, Scenario


class Kind(NamedTuple):
    share: float  # of the labs
    specimen: str
    thickness_nm: tuple[float, float]
    tolerances_nm: tuple[float, float, float]  # defocus, astigmatism and coma: at 10 mrad, 512² and with enough dose
    pixel_nm: tuple[float, float] = (0.11, 0.22)
    dose: tuple[float, float] = (15, 80)


KINDS = {
    "film": Kind(0.15, "film", (5, 20), (20, 5, 150)),
    "thick": Kind(0.08, "film", (30, 60), (30, 5, 300)),
    "islands": Kind(0.10, "islands", (6, 15), (20, 5, 150)),
    "stain": Kind(0.10, "stain", (5, 12), (50, 20, 700), (0.22, 0.4), (60, 200)),
    "foil": Kind(0.08, "foil", (15, 35), (10, 5, 300), dose=(50, 150)),
    "tilted": Kind(0.08, "film", (8, 20), (30, 10, 1500)),
    "changing": Kind(0.07, "film", (8, 20), (20, 5, 300), dose=(8, 30)),
    "ice": Kind(0.07, "ice", (8, 20), (20, 5, 150)),
    "holey": Kind(0.07, "film", (10, 25), (50, 15, 600), (0.16, 0.33)),
    "dirty": Kind(0.07, "film", (8, 20), (50, 15, 600), (0.16, 0.33)),
    "beam-edge": Kind(0.06, "film", (8, 20), (50, 15, 600), (0.16, 0.33)),
    "gold-grid": Kind(0.07, "foil", (22, 45), (100, 20, 800), (0.25, 0.5), (50, 150)),
}
# Rows and columns, with their shares. They are mostly small, as that decides how long 300 labs take.
SHAPES = {(320, 320): 0.4, (384, 384): 0.25, (288, 408): 0.25, (512, 512): 0.1}
USUAL_SIDE = 512
TRUSTED_FOCUS_ERROR = 0.001


@dataclass(frozen=True)
class RandomLab:
    kind: str
    scenario: Scenario
    tolerances_nm: tuple[float, float, float]

    def config(self) -> dict[str, dict[str, float]]:
        """The tables of the config file that suits it."""
        return {
            "target": {"defocus_nm": self.scenario.misalignment.about_defocus_nm},
            "tolerance": dict(zip(("defocus_nm", "astigmatism_nm", "coma_nm"), self.tolerances_nm, strict=True)),
        }


class Dice:
    def __init__(self, seed: int) -> None:
        self.rng = np.random.default_rng([seed, 0x1AB6])

    def evenly(self, low: float, high: float) -> float:
        return float(self.rng.uniform(low, high))

    def between(self, low: float, high: float) -> float:
        """Evenly in the logarithm."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def error(self, low: float, high: float) -> float:
        """Of either sign and never near zero, unlike the bell about zero that an estimator's prior is."""
        return self.between(low, high) * float(self.rng.choice([-1, 1]))

    def vector(self, length: float) -> tuple[float, float]:
        angle = self.evenly(0, 2 * np.pi)
        return float(length * np.cos(angle)), float(length * np.sin(angle))

    def chance(self, share: float) -> bool:
        return bool(self.rng.random() < share)


def draw_lab(seed: int, size: int | None = None) -> RandomLab:
    """The lab of this seed. `size` replaces its camera's shape by a square."""
    dice = Dice(seed)
    name = str(dice.rng.choice(list(KINDS), p=[kind.share for kind in KINDS.values()]))
    kind, shape = KINDS[name], list(SHAPES)[dice.rng.choice(len(SHAPES), p=list(SHAPES.values()))]
    shape = (size, size) if size else shape
    smaller = USUAL_SIDE / float(np.sqrt(shape[0] * shape[1]))
    foil, corrected = kind.specimen == "foil", name in ("film", "islands") and dice.chance(0.2)
    voltages = (80, 200, 300) if corrected else (100, 120, 120, 200) if name == "stain" else (120, 200, 200, 300, 300)
    voltage_kv = float(dice.rng.choice(voltages))
    thermionic = voltage_kv <= 120 and not corrected
    fast = foil or dice.chance(0.2)  # a foil shows little but shifts, and those need quick frames and large tilts
    tilt_mrad = dice.evenly(14 if corrected else 10 if foil else 5, 18)
    aperture_mrad = None
    if not corrected and dice.chance(0.8 if name == "stain" else 0.3):
        aperture_mrad = tilt_mrad * dice.evenly(1.1, 2.2)  # at the low end the largest tilts come near its edge
    # A smaller camera loses as much in field as in resolution.
    pixel_nm = dice.between(*((0.06, 0.1) if corrected else kind.pixel_nm)) * smaller**0.5
    dose, field_nm = dice.between(*kind.dose), pixel_nm * min(shape)
    target_nm = -round(dice.between(*((50, 150) if corrected else (1500, 2500) if name == "tilted" else (600, 1500))))
    restless = dice.between(0.5, 1.5) if corrected or fast else dice.between(1, 8)  # a side-entry holder is at the top
    sizes = (150, 30, 900, 80, 3000) if corrected else (1500, 300, 8000, 600, 15_000)
    edge = name == "beam-edge"

    scenario = Scenario(
        seed=seed,
        specimen=kind.specimen,
        preset="corrected" if corrected else "uncorrected",
        frame_period_s=dice.between(0.1, 0.4) if fast else dice.between(1, 6),
        paced=False,
        real_pauses=False,  # so that a lab gives the same frames when it is run again, on any load
        misalignment=Misalignment(target_nm, *sizes, fifth_order_nm=dice.between(6e4, 2.2e6)),
        sample=_sample(dice, name, dice.between(*((3, 6) if corrected else kind.thickness_nm)), field_nm),
        beam=Beam(
            voltage_kv=voltage_kv,
            convergence_mrad=dice.between(*((0.03, 0.07) if thermionic else (0.008, 0.03))),
            focus_spread_nm=dice.between(*((2, 4) if corrected else (9, 16) if thermionic else (3, 8))),
            diameter_nm=field_nm * dice.evenly(0.9, 1.5) if edge else None,
            offset_nm=dice.vector(field_nm * dice.evenly(0.05, 0.3)),
            walk_nm_rad=dice.vector(dice.between(30, 600)),
        ),
        lens=Lens(
            cs_nm=None if corrected else round(dice.evenly(*((2, 3.5) if thermionic else (1.2, 2.7))), 1) * 1e6,
            aperture_mrad=aperture_mrad,
            aperture_offset_mrad=dice.vector(dice.evenly(0, 0.06) * (aperture_mrad or 0)),
        ),
        camera=Camera(
            shape=shape,
            pixel_size_nm=pixel_nm,
            dose_per_pixel=dose * smaller,
            gain_error=dice.between(0.003, 0.02),
            blur_px=dice.evenly(0.5, 1) if thermionic or dice.chance(0.3) else 0.0,
            anisotropy=dice.between(0.0015, 0.025),
            anisotropy_deg=dice.evenly(0, 180),
            pixel_size_error=dice.error(0.003, 0.045),
        ),
        drift=Drift(
            stage_nm_s=restless * dice.between(0.03, 0.12),
            stage_wander_nm_s=restless * dice.between(0.01, 0.025),
            wander_time_s=dice.between(5, 40),
            vibration_nm=restless * dice.between(0.006, 0.022),
        ),
        knobs=_knobs(dice, tilt_mrad, corrected=corrected, foil=foil),
    )

    defocus, astigmatism, coma = (3, 1.5, 75) if corrected else kind.tolerances_nm
    if thermionic and name != "stain":  # the envelopes leave little beyond 1 / nm
        defocus, astigmatism, coma = 1.5 * defocus, 2 * astigmatism, max(coma, 500)
    if not corrected:  # coma's sigma falls as the tilt and the root of the dose grow
        coma *= max(1, 10 / tilt_mrad) * max(1, 30 / dose) ** 0.5
    fewer = min(max(1.0, smaller), 2.0) ** 1.5  # pixels, and larger ones
    return RandomLab(name, scenario, (float(defocus), round(astigmatism * fewer, 1), round(coma * fewer, -1)))


def _sample(dice: Dice, name: str, thickness_nm: float, field_nm: float) -> Sample:
    return Sample(
        thickness_nm=thickness_nm,
        change_per_frame=dice.evenly(0.03, 0.2) if name == "changing" else 0.0,
        tilt_deg=dice.evenly(15, 55) if name == "tilted" else 0.0,
        tilt_azimuth_deg=dice.evenly(0, 360),
        grain_nm=dice.between(14, 30) if name == "gold-grid" else dice.between(7, 14),
        hole_share=dice.evenly(0.2, 0.65) if name == "holey" else 0.0,
        hole_pitch_nm=field_nm * dice.evenly(0.45, 1.2) if name == "gold-grid" else None,
        dirt=int(dice.rng.integers(2, 9)) if name == "dirty" else 0,
    )


def _knobs(dice: Dice, tilt_mrad: float, *, corrected: bool, foil: bool) -> Knobs:
    pivot_nm_rad = dice.between(0.2, 6) if corrected else dice.between(1, 45)
    return Knobs(
        gain_error=dice.between(0.008, 0.14),
        hysteresis=dice.evenly(0, 0.3 if corrected else 1),
        max_probe_tilt_mrad=tilt_mrad,
        focus_step_nm=0.0 if dice.chance(0.7) else dice.between(*((0.1, 1) if corrected else (1, 10))),
        # One scale cannot be measured. A run trusts the tilt's, and the calibration that a foil may get the focus's.
        tilt_scale_error=0.0,
        focus_gain_error=TRUSTED_FOCUS_ERROR if foil else None,
        tilt_angle_deg=dice.error(0.08, 3),
        tilt_cubic=dice.error(0.00015, 0.006),
        tilt_shift_nm_rad=dice.vector(pivot_nm_rad),
        tilt_shift_skew_nm_rad=dice.vector(pivot_nm_rad * dice.evenly(0.03, 0.3)),
    )
