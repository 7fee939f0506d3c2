"""The one TOML config. Every default lives here; every key carries its unit."""

from __future__ import annotations

import re
from datetime import time
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from protocols.microscope import MAX_FRAMES, Knob, KnobLimit
from protocols.settings import NonNegative, Section, load_settings, settings_text

FrameCount = Annotated[int, Meta(ge=1, le=MAX_FRAMES)]
TiltMrad = Annotated[float, Meta(ge=0.001, le=100)]
# Bounded so that squares and ratios of any two stay well inside float64.
Size = Annotated[float, Meta(ge=1e-9, le=1e9)]
SizeOrZero = Annotated[float, Meta(ge=0, le=1e9)]
Percent = Annotated[float, Meta(ge=0, le=50)]

_DAY_MINUTES = 24 * 60


class Model(Section, frozen=True):
    order: Annotated[int, Meta(ge=2, le=9)] = 4
    drift_order: Annotated[int, Meta(ge=0, le=9)] = 2


class Pattern(Section, frozen=True):
    frames: FrameCount = 60  # of a designed pattern, and of a run that only measures
    frame_period_s: Size = 0.1  # for design, and for tilt tables without times
    first_tilt_mrad: TiltMrad = 1.0
    ramp_frames: Annotated[int, Meta(ge=0, le=MAX_FRAMES)] = 6
    max_tilt_mrad: TiltMrad = 18.0

    def __post_init__(self) -> None:
        if self.first_tilt_mrad > self.max_tilt_mrad:
            raise ValueError("first_tilt_mrad is larger than max_tilt_mrad")

    def limit(self, frame: int) -> float:
        """The largest tilt at this frame, in rad."""
        progress = min(1.0, frame / self.ramp_frames) if self.ramp_frames else 1.0
        return 1e-3 * (self.first_tilt_mrad + progress * (self.max_tilt_mrad - self.first_tilt_mrad))


class Prior(Section, frozen=True):
    """One sigma per real component. Also the state's normalisation."""

    c11_nm: Size = 10.0
    c20_nm: Size = 3000.0
    c22_nm: Size = 500.0
    c31_nm: Size = 10_000.0
    c33_nm: Size = 1000.0
    c40_nm: Size = 300_000.0  # about the nominal Cs
    c42_nm: Size = 100_000.0
    c44_nm: Size = 100_000.0
    higher_order_nm: Size = 1_000_000.0  # up to model.order
    fifth_order_nm: SizeOrZero = 100_000.0  # beyond model.order
    sixth_order_nm: SizeOrZero = 3_000_000.0  # likewise
    rotation_nm: Size = 100.0  # the tilts' angle, times c20_nm
    drift_nm_s: Size = 3.0
    drift_nm_s2: Size = 0.3
    drift_nm_s3: Size = 0.03  # and every higher derivative, in its own unit
    pixel_size_percent: Percent | None = None  # if absent, 2 where contrast is used, and 0 for shifts alone
    anisotropy_percent: Percent | None = None  # likewise, 0.7 and 0
    knob_gain_percent: Percent = 4.0
    tilt_distortion_percent: Percent = 0.015  # the tilts' skew, and their nonlinearity at 10 mrad
    tilt_shift_nm: SizeOrZero = 0.25  # image shift per rad of tilt that no aberration causes
    contrast_defocus_nm: SizeOrZero = 0.4  # by which the defocus of contrast may differ from that of shifts


class Noise(Section, frozen=True):
    """Where the estimate of the shifts' noise starts. A run goes on to learn it."""

    shift_nm: Size = 0.01
    covariance_nm2: tuple[tuple[Size, float], tuple[float, Size]] | None = None  # replaces shift_nm

    def __post_init__(self) -> None:
        (xx, xy), (yx, yy) = self.matrix()
        if xy != yx or xy * xy >= xx * yy:
            raise ValueError("covariance_nm2 must be symmetric and positive definite")

    def matrix(self) -> tuple[tuple[float, float], tuple[float, float]]:
        return self.covariance_nm2 or ((self.shift_nm**2, 0.0), (0.0, self.shift_nm**2))


class ProcessNoise(Section, frozen=True):
    """Random walks: one sigma after one second, growing with the square root of time."""

    c11_nm: SizeOrZero = 0.003
    c20_nm: SizeOrZero = 0.1
    c22_nm: SizeOrZero = 0.05
    c31_nm: SizeOrZero = 3.0
    drift_nm_s: SizeOrZero = 0.01


class Target(Section, frozen=True):
    defocus_nm: Annotated[float, Meta(ge=-1e5, le=1e5)] = -500.0  # not zero, where phase contrast vanishes


class Tolerance(Section, frozen=True):
    defocus_nm: Size = 3.0
    astigmatism_nm: Size = 2.0
    coma_nm: Size = 200.0
    confidence: Annotated[float, Meta(ge=0.5, le=0.999999)] = 0.995  # that all three are within, to stop

    def by_name(self) -> dict[str, float]:
        return {"c20": self.defocus_nm, "c22": self.astigmatism_nm, "c31": self.coma_nm}


class Limits(Section, frozen=True):
    """The agent's own limits. The microscope's apply where they are tighter. A zero leaves that knob alone."""

    frames: FrameCount = 120
    defocus_step_nm: NonNegative = 1000.0
    defocus_total_nm: NonNegative = 8000.0
    stigmator_step_nm: NonNegative = 300.0
    stigmator_total_nm: NonNegative = 1500.0
    beam_tilt_step_mrad: NonNegative = 1.5
    beam_tilt_total_mrad: NonNegative = 5.0
    coma_step_nm: NonNegative = 10_000.0
    coma_total_nm: NonNegative = 40_000.0
    dose_e_a2: Size | None = None  # of a whole run or watch; no limit if absent

    def by_knob(self) -> dict[Knob, KnobLimit]:
        """In nm and rad."""
        return {
            Knob.DEFOCUS: KnobLimit(self.defocus_step_nm, self.defocus_total_nm),
            Knob.STIGMATOR: KnobLimit(self.stigmator_step_nm, self.stigmator_total_nm),
            Knob.BEAM_TILT: KnobLimit(1e-3 * self.beam_tilt_step_mrad, 1e-3 * self.beam_tilt_total_mrad),
            Knob.COMA: KnobLimit(self.coma_step_nm, self.coma_total_nm),
        }


class Watch(Section, frozen=True):
    interval_s: SizeOrZero = 60.0
    idle_s: SizeOrZero = 0.0  # for which nobody must have used the microscope before a measurement
    quiet_hours: tuple[str, ...] = ()  # such as "08:00-18:00", in local time
    keep_gb: Size | None = None  # of recordings; all are kept if absent

    def __post_init__(self) -> None:
        for hours in self.quiet_hours:
            _span(hours)

    def quiet_at(self, now: time) -> str | None:
        """Returns the quiet hours that this time of day lies in, if any. They may run past midnight."""
        for hours in self.quiet_hours:
            start, end = _span(hours)
            if (60 * now.hour + now.minute - start) % _DAY_MINUTES < (end - start) % _DAY_MINUTES:
                return hours
        return None


def _span(hours: str) -> tuple[int, int]:
    """In minutes after midnight."""
    clock = r"\s*([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)\s*"
    if match := re.fullmatch(f"{clock}[-–]{clock}", hours):
        start, end = (60 * int(match[at]) + int(match[at + 1]) for at in (1, 3))
        if (end - start) % _DAY_MINUTES:
            return start, end
    raise ValueError(f'quiet_hours: {hours!r} is not two different times of day; write it like "08:00-18:00"')


class Camera(Section, frozen=True):
    counts_per_electron: Size = 1.0


class Config(Section, frozen=True):
    model: Model = Model()
    pattern: Pattern = Pattern()
    prior: Prior = Prior()
    noise: Noise = Noise()
    process_noise: ProcessNoise | None = None  # if absent the filter takes the defaults, and a design assumes none
    weights: dict[str, SizeOrZero] | None = None  # of a design's cost, by state name; equal if absent
    target: Target = Target()
    tolerance: Tolerance = Tolerance()
    limits: Limits = Limits()
    watch: Watch = Watch()
    camera: Camera = Camera()


def load_config(path: Path | None) -> Config:
    return Config() if path is None else load_settings(path, Config)


def to_toml(config: Config) -> str:
    return settings_text(config)
