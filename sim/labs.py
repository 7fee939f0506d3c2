"""Microscopes as labs have them, by name. The sizes are plausible, not measured on any one instrument."""

from __future__ import annotations

from collections.abc import Mapping

from protocols.errors import BadInput
from sim.scenario import Beam, Camera, Drift, Knobs, Lens, Misalignment, Sample, Scenario

LABS: Mapping[str, Scenario] = {
    "cryo-300kv": Scenario(
        specimen="film",
        frame_period_s=4.0,
        paced=False,
        misalignment=Misalignment(about_defocus_nm=-1000, coma_nm=8000),
        camera=Camera(pixel_size_nm=0.15, gain_error=0.005),
        drift=Drift(stage_nm_s=0.2, stage_wander_nm_s=0.04, wander_time_s=12, vibration_nm=0.03),
        knobs=Knobs(max_probe_tilt_mrad=10, time_constant_s=0.3),
    ),
    "side-entry-200kv": Scenario(
        specimen="islands",
        frame_period_s=3.0,
        paced=False,
        misalignment=Misalignment(about_defocus_nm=-1000, coma_nm=8000),
        beam=Beam(voltage_kv=200, convergence_mrad=0.025, focus_spread_nm=7),
        lens=Lens(cs_nm=2e6),
        camera=Camera(pixel_size_nm=0.18, dose_per_pixel=40, gain_error=0.005, blur_px=0.7),
        drift=Drift(stage_nm_s=0.7, stage_wander_nm_s=0.15, wander_time_s=8, vibration_nm=0.08),
        knobs=Knobs(max_probe_tilt_mrad=10, time_constant_s=0.25),
    ),
    "stain-120kv": Scenario(
        specimen="stain",
        frame_period_s=3.0,
        paced=False,
        misalignment=Misalignment(about_defocus_nm=-1200, coma_nm=8000),
        beam=Beam(voltage_kv=120, convergence_mrad=0.06, focus_spread_nm=14),
        lens=Lens(cs_nm=3.2e6, aperture_mrad=12.5, aperture_offset_mrad=(0.5, -0.3)),
        camera=Camera(pixel_size_nm=0.32, dose_per_pixel=140, gain_error=0.005, blur_px=0.9),
        drift=Drift(stage_nm_s=0.4, stage_wander_nm_s=0.1, wander_time_s=10, vibration_nm=0.1),
        knobs=Knobs(max_probe_tilt_mrad=7, time_constant_s=0.25),
    ),
    "corrected": Scenario(
        specimen="film",
        preset="corrected",
        frame_period_s=1.0,
        paced=False,
        sample=Sample(thickness_nm=4),
        misalignment=Misalignment(
            about_defocus_nm=-80, defocus_nm=150, astigmatism_nm=30, coma_nm=900, threefold_nm=80, fourth_order_nm=3000
        ),
        beam=Beam(voltage_kv=80, focus_spread_nm=3),
        camera=Camera(pixel_size_nm=0.07, dose_per_pixel=40, gain_error=0.005),
        drift=Drift(stage_nm_s=0.04, stage_wander_nm_s=0.01, wander_time_s=15),
        knobs=Knobs(hysteresis=0.25, max_probe_tilt_mrad=18, time_constant_s=0.08),
    ),
    "gold-foil": Scenario(),
}


def named_scenario(name: str) -> Scenario:
    """Returns the scenario of the lab with this name, with seed 0. An unknown name raises `BadInput`."""
    if name not in LABS:
        raise BadInput(f"there is no lab named {name!r}; the labs are {', '.join(LABS)}")
    return LABS[name]
