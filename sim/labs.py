"""Microscopes as labs have them, by name. The sizes are plausible, not measured on any one instrument."""

from __future__ import annotations

from collections.abc import Mapping

from msgspec.structs import replace

from protocols.errors import BadInput
from sim.scenario import Beam, Camera, Drift, Knobs, Lens, Misalignment, Sample, Scenario

# A 300 kV cryo microscope whose camera is binned, as for focusing.
_GRID = Scenario(
    specimen="film",
    frame_period_s=2.0,
    paced=False,
    misalignment=Misalignment(about_defocus_nm=-1000, coma_nm=8000),
    camera=Camera(
        pixel_size_nm=0.3,
        dose_per_pixel=40,
        gain_error=0.005,
        anisotropy=0.011,
        anisotropy_deg=70,
        pixel_size_error=-0.016,
    ),
    drift=Drift(stage_nm_s=0.3, stage_wander_nm_s=0.03, wander_time_s=12, vibration_nm=0.03),
    knobs=Knobs(
        max_probe_tilt_mrad=10,
        time_constant_s=0.15,
        tilt_angle_deg=-0.6,
        tilt_cubic=0.0012,
        tilt_shift_nm_rad=(-11, 4),
        tilt_shift_skew_nm_rad=(1.5, 2),
    ),
)

# No column is exactly as it declares: each has errors of its pixel size, its tilts and its pivot points.
LABS: Mapping[str, Scenario] = {
    "cryo-300kv": Scenario(
        specimen="film",
        frame_period_s=4.0,
        paced=False,
        misalignment=Misalignment(about_defocus_nm=-1000, coma_nm=8000),
        camera=Camera(
            pixel_size_nm=0.15, gain_error=0.005, anisotropy=0.006, anisotropy_deg=25, pixel_size_error=0.009
        ),
        drift=Drift(stage_nm_s=0.2, stage_wander_nm_s=0.04, wander_time_s=12, vibration_nm=0.03),
        knobs=Knobs(
            max_probe_tilt_mrad=10,
            time_constant_s=0.3,
            tilt_angle_deg=0.4,
            tilt_cubic=0.0008,
            tilt_shift_nm_rad=(5, -2),
            tilt_shift_skew_nm_rad=(-0.8, 0.6),
        ),
    ),
    "side-entry-200kv": Scenario(
        specimen="islands",
        frame_period_s=3.0,
        paced=False,
        misalignment=Misalignment(about_defocus_nm=-1000, coma_nm=8000),
        beam=Beam(voltage_kv=200, convergence_mrad=0.025, focus_spread_nm=7),
        lens=Lens(cs_nm=2e6),
        camera=Camera(
            pixel_size_nm=0.18,
            dose_per_pixel=40,
            gain_error=0.005,
            blur_px=0.7,
            anisotropy=0.014,
            anisotropy_deg=110,
            pixel_size_error=-0.012,
        ),
        drift=Drift(stage_nm_s=0.7, stage_wander_nm_s=0.15, wander_time_s=8, vibration_nm=0.08),
        knobs=Knobs(
            max_probe_tilt_mrad=10,
            time_constant_s=0.25,
            tilt_angle_deg=-0.8,
            tilt_cubic=0.0015,
            tilt_shift_nm_rad=(-8, 3),
            tilt_shift_skew_nm_rad=(1, 1.2),
        ),
    ),
    "stain-120kv": Scenario(
        specimen="stain",
        frame_period_s=3.0,
        paced=False,
        misalignment=Misalignment(about_defocus_nm=-1200, coma_nm=8000),
        beam=Beam(voltage_kv=120, convergence_mrad=0.06, focus_spread_nm=14),
        lens=Lens(cs_nm=3.2e6, aperture_mrad=12.5, aperture_offset_mrad=(0.5, -0.3)),
        camera=Camera(
            pixel_size_nm=0.32,
            dose_per_pixel=140,
            gain_error=0.005,
            blur_px=0.9,
            anisotropy=0.009,
            anisotropy_deg=150,
            pixel_size_error=0.015,
        ),
        drift=Drift(stage_nm_s=0.4, stage_wander_nm_s=0.1, wander_time_s=10, vibration_nm=0.1),
        knobs=Knobs(
            max_probe_tilt_mrad=7,
            time_constant_s=0.25,
            tilt_angle_deg=1.1,
            tilt_cubic=0.001,
            tilt_shift_nm_rad=(13, 6),
            tilt_shift_skew_nm_rad=(-3, -1),
        ),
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
        camera=Camera(
            pixel_size_nm=0.07,
            dose_per_pixel=40,
            gain_error=0.005,
            anisotropy=0.004,
            anisotropy_deg=60,
            pixel_size_error=-0.006,
        ),
        drift=Drift(stage_nm_s=0.04, stage_wander_nm_s=0.01, wander_time_s=15),
        knobs=Knobs(
            hysteresis=0.25,
            max_probe_tilt_mrad=18,
            time_constant_s=0.08,
            tilt_angle_deg=0.25,
            tilt_cubic=0.0006,
            tilt_shift_nm_rad=(0.7, -0.4),
            tilt_shift_skew_nm_rad=(0.1, 0.15),
        ),
    ),
    "gold-foil": Scenario(  # set up with care, as its tolerances need
        specimen="gold",
        camera=Camera(anisotropy=0.0015, anisotropy_deg=40, pixel_size_error=0.002),
        knobs=Knobs(
            tilt_angle_deg=0.1, tilt_cubic=0.0003, tilt_shift_nm_rad=(-0.6, 0.3), tilt_shift_skew_nm_rad=(0.1, -0.1)
        ),
    ),
    "holey-film": replace(_GRID, sample=Sample(thickness_nm=15, hole_share=0.55)),
    "gold-grid": replace(
        _GRID,
        specimen="foil",
        frame_period_s=1.0,
        sample=Sample(thickness_nm=30, grain_nm=22, hole_pitch_nm=170),
        camera=replace(_GRID.camera, pixel_size_nm=0.45, dose_per_pixel=90),
        knobs=replace(_GRID.knobs, max_probe_tilt_mrad=14),
    ),
    "dirty-film": replace(_GRID, sample=Sample(dirt=5)),
    "beam-edge": replace(_GRID, beam=Beam(diameter_nm=170, offset_nm=(18, -9), walk_nm_rad=(350, 120))),
    "wide-camera": replace(_GRID, camera=replace(_GRID.camera, shape=(410, 576))),
}


def named_scenario(name: str) -> Scenario:
    """Returns the scenario of the lab with this name, with seed 0. An unknown name raises `BadInput`."""
    if name not in LABS:
        raise BadInput(f"there is no lab named {name!r}; the labs are {', '.join(LABS)}")
    return LABS[name]
