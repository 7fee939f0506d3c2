"""Everything that defines a virtual microscope. Every default lives here; every key carries its unit."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Literal, get_args

import msgspec
from msgspec import Meta

from protocols.settings import Section, load_settings, settings_text
from sim.faults import Fault

BuiltInSpecimen = Literal["gold", "carbon", "crystal", "vacuum"]
Preset = Literal["uncorrected", "corrected"]
MIN_SIDE, MAX_SIDE = 32, 4096
MAX_PERIOD_S = 10.0
FRAME_PERIOD_S = 0.1

Side = Annotated[int, Meta(ge=MIN_SIDE, le=MAX_SIDE)]
Amount = Annotated[float, Meta(ge=0, le=1e4)]
Rate = Annotated[float, Meta(ge=-1e4, le=1e4)]
Fraction = Annotated[float, Meta(ge=0, le=0.5)]
Length = Annotated[float, Meta(ge=-1e8, le=1e8)]


class Start(Section, frozen=True):
    """The true aberrations at the start, as a number or [re, im]. The seed draws those left out."""

    c20_nm: Length | None = None
    c22_nm: tuple[Length, Length] | None = None
    c31_nm: tuple[Length, Length] | None = None
    c33_nm: tuple[Length, Length] | None = None
    c40_nm: Length | None = None
    c42_nm: tuple[Length, Length] | None = None
    c44_nm: tuple[Length, Length] | None = None
    c51_nm: tuple[Length, Length] | None = None
    c60_nm: Length | None = None

    def given(self) -> dict[str, complex]:
        return {
            key.removesuffix("_nm"): complex(*value) if isinstance(value, tuple) else complex(value)
            for key, value in msgspec.structs.asdict(self).items()
            if value is not None
        }


class Beam(Section, frozen=True):
    voltage_kv: Annotated[float, Meta(ge=20, le=3000)] = 300.0
    convergence_mrad: Amount = 0.015  # one sigma of the source's angles, per axis
    focus_spread_nm: Amount = 5.0  # one sigma


class Camera(Section, frozen=True):
    shape: tuple[Side, Side] = (512, 512)  # rows, columns
    pixel_size_nm: Annotated[float, Meta(ge=0.01, le=100)] = 0.2
    dose_per_pixel: Amount = 30.0  # electrons in one frame, with no specimen
    gain_error: Fraction = 0.02  # rms of the fixed pattern
    hot_pixel_fraction: Fraction = 5e-5
    shot_noise: bool = True  # without it frames are float32, not uint16


class Drift(Section, frozen=True):
    stage_nm_s: Amount = 0.5  # at the start, in a seeded direction; it relaxes to half of that
    stage_wander_nm_s: Amount = 0.05  # rms of the velocity's random part
    vibration_nm: Amount = 0.010  # per frame and axis
    defocus_nm_s: Rate = 0.0
    defocus_walk_nm: Amount = 0.05  # random walks: one sigma after one second
    astigmatism_walk_nm: Amount = 0.03
    coma_walk_nm: Amount = 2.0


class Knobs(Section, frozen=True):
    gain_error: Fraction = 0.05
    hysteresis: Annotated[float, Meta(ge=0, le=5)] = 1.0  # in units of the typical lag
    image_jump: Amount = 1e-3  # nm of image shift per nm of defocus or stigmator


class Scenario(Section, frozen=True):
    seed: Annotated[int, Meta(ge=0)] = 0
    specimen: str = "gold"  # a BuiltInSpecimen, or the path of a micrograph
    preset: Preset = "uncorrected"
    miscalibrated: bool = False
    frame_period_s: Annotated[float, Meta(ge=0, le=MAX_PERIOD_S)] = FRAME_PERIOD_S  # 0: the default, unpaced
    paced: bool = True
    start: Start = Start()
    beam: Beam = Beam()
    camera: Camera = Camera()
    drift: Drift = Drift()
    knobs: Knobs = Knobs()
    fault: tuple[Fault, ...] = ()


def load_scenario(path: Path) -> Scenario:
    """Read a scenario file. A micrograph's path counts from the file's folder."""
    return _anchored(load_settings(path, Scenario), path.parent)


def to_toml(scenario: Scenario) -> str:
    """The text of a scenario file that means the same in any folder."""
    return settings_text(_anchored(scenario, Path.cwd()))


def _anchored(scenario: Scenario, folder: Path) -> Scenario:
    if scenario.specimen in get_args(BuiltInSpecimen):
        return scenario
    return msgspec.structs.replace(scenario, specimen=str(folder / scenario.specimen))
