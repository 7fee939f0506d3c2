"""The one TOML config. Every default lives here; every key carries its unit."""

from __future__ import annotations

import re
from datetime import time
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from protocols.errors import BadInput
from protocols.microscope import MAX_FRAMES, Knob, KnobLimit
from protocols.settings import NonNegative, Section, load_settings, settings_text

FrameCount = Annotated[int, Meta(ge=1, le=MAX_FRAMES)]
TiltMrad = Annotated[float, Meta(ge=0.001, le=100)]
# Bounded so that squares and ratios of any two stay well inside float64.
Size = Annotated[float, Meta(ge=1e-9, le=1e9)]
SizeOrZero = Annotated[float, Meta(ge=0, le=1e9)]
DefocusNm = Annotated[float, Meta(ge=-1e5, le=1e5)]
FINEST_A, COARSEST_A = 0.3, 100.0
ResolutionA = Annotated[float, Meta(ge=FINEST_A, le=COARSEST_A)]
Percent = Annotated[float, Meta(ge=0, le=50)]

_DAY_MINUTES = 24 * 60


class Model(Section, frozen=True):
    # the highest order of aberration that is reported or designed for; Cs needs 4
    order: Annotated[int, Meta(ge=2, le=9)] = 4
    drift_order: Annotated[int, Meta(ge=0, le=9)] = 2  # 0 is no drift, 1 a velocity, 2 adds an acceleration, and so on


class Pattern(Section, frozen=True):
    frames: FrameCount = 60  # the length of a designed pattern, and of a run that only measures
    frame_period_s: Size = 0.1  # the time between frames in a design, or in a tilt table without times
    first_tilt_mrad: TiltMrad = 1.0  # the tilt limit at the first frame
    # the limit rises linearly to max_tilt_mrad over this many frames, unless the column is known from earlier ones.
    # With these three keys as they are, a run takes 2 frames, as it keeps each tilt's shift within the field of view
    ramp_frames: Annotated[int, Meta(ge=0, le=MAX_FRAMES)] = 6
    max_tilt_mrad: TiltMrad = 18.0  # the largest probe tilt; the microscope's own limit applies if it is smaller

    def __post_init__(self) -> None:
        if self.first_tilt_mrad > self.max_tilt_mrad:
            raise ValueError("first_tilt_mrad is larger than max_tilt_mrad")

    def limit(self, frame: int) -> float:
        """The largest tilt at this frame, in rad."""
        progress = min(1.0, frame / self.ramp_frames) if self.ramp_frames else 1.0
        return 1e-3 * (self.first_tilt_mrad + progress * (self.max_tilt_mrad - self.first_tilt_mrad))


class Prior(Section, frozen=True):
    """What is known before the first frame: one sigma of each real component.

    The sigmas of defocus, of the higher orders and of the instrument widen if the frames ask for it. A calibration
    replaces some.
    """

    c11_nm: Size = 10.0  # the image's position, in a design only
    c20_nm: Size = 3000.0  # defocus
    c22_nm: Size = 500.0  # astigmatism
    c31_nm: Size = 10_000.0  # coma, which is 3·B2
    c33_nm: Size = 1000.0  # threefold astigmatism
    c40_nm: Size = 300_000.0  # Cs about its nominal value; with none known, Cs starts as 1.5 ± 2 mm
    c42_nm: Size = 20_000.0  # star aberration
    c44_nm: Size = 20_000.0  # fourfold astigmatism
    higher_order_nm: Size = 1_000_000.0  # aberrations from order 5 up to model.order
    fifth_order_nm: SizeOrZero = 500_000.0  # fifth-order aberrations, if model.order is lower
    sixth_order_nm: SizeOrZero = 3_000_000.0  # sixth-order aberrations, if model.order is lower
    rotation_nm: Size = 100.0  # the angle between the tilts' axes and the camera's in rad, times c20_nm
    drift_nm_s: Size = 3.0  # the specimen's drift velocity
    drift_nm_s2: Size = 0.3  # the drift's acceleration
    drift_nm_s3: Size = 0.03  # each higher derivative of the drift, in its own unit
    # the error of the declared pixel size; if absent, 2 for the method `combined` and 0 for `shift`
    pixel_size_percent: Percent | None = None
    # half the difference in magnification between two directions; if absent, 0.5 for `combined` and 0 for `shift`
    anisotropy_percent: Percent | None = None
    knob_gain_percent: Percent = 4.0  # the error of each knob's effect, without a calibration
    # the tilts' skew, and their nonlinearity at 10 mrad; if absent, 0.05 and 0.15 for `combined`, and 0.015 for `shift`
    tilt_distortion_percent: Percent | None = None
    # the pivot error: the image shift that the tilt coils cause, per rad of tilt. If absent, `combined` takes 20, or 2
    # for the part that looks like astigmatism, and `shift` takes 0.25
    tilt_shift_nm: SizeOrZero | None = None
    # the difference between the defocus that contrast shows and the one that shifts show
    contrast_defocus_nm: SizeOrZero = 0.2


class Noise(Section, frozen=True):
    """The nominal noise of the shifts. A run starts from several times this, and learns the real level."""

    shift_nm: Size = 0.01  # one sigma of a shift along each axis, beyond the tracker's own error
    # the covariance `[[xx, xy], [xy, yy]]`, which replaces shift_nm
    covariance_nm2: tuple[tuple[Size, float], tuple[float, Size]] | None = None

    def __post_init__(self) -> None:
        (xx, xy), (yx, yy) = self.matrix()
        if xy != yx or xy * xy >= xx * yy:
            raise ValueError("covariance_nm2 must be symmetric and positive definite")

    def matrix(self) -> tuple[tuple[float, float], tuple[float, float]]:
        return self.covariance_nm2 or ((self.shift_nm**2, 0.0), (0.0, self.shift_nm**2))


class ProcessNoise(Section, frozen=True):
    """How fast each quantity wanders: one sigma after one second, growing with the square root of time."""

    c11_nm: SizeOrZero = 0.003  # the image's position
    c20_nm: SizeOrZero = 0.1  # defocus
    c22_nm: SizeOrZero = 0.05  # astigmatism
    c31_nm: SizeOrZero = 3.0  # coma
    drift_nm_s: SizeOrZero = 0.01  # the specimen's drift velocity


class Target(Section, frozen=True):
    # the defocus to reach; negative is underfocus, and at zero phase contrast vanishes
    defocus_nm: DefocusNm = -500.0


class Tolerance(Section, frozen=True):
    defocus_nm: Size = 3.0  # the largest allowed distance from the target defocus
    astigmatism_nm: Size = 2.0  # the largest allowed size of c22
    coma_nm: Size = 200.0  # the largest allowed size of c31, which is 3·B2
    # a run succeeds when all three are within tolerance with this probability
    confidence: Annotated[float, Meta(ge=0.5, le=0.999999)] = 0.995

    def by_name(self) -> dict[str, float]:
        return {"c20": self.defocus_nm, "c22": self.astigmatism_nm, "c31": self.coma_nm}


class Limits(Section, frozen=True):
    """The agent's own limits. The microscope's apply where they are tighter. A zero leaves that knob alone."""

    # the most frames in a run that corrects; it gives up early if a third of them would not reach the tolerances
    frames: FrameCount = 120
    defocus_step_nm: NonNegative = 1000.0  # the largest change of focus in one correction
    defocus_total_nm: NonNegative = 8000.0  # the largest change of focus in total
    stigmator_step_nm: NonNegative = 300.0  # the largest move of the stigmator in one correction
    stigmator_total_nm: NonNegative = 1500.0  # the largest move of the stigmator in total
    beam_tilt_step_mrad: NonNegative = 1.5  # the largest change of the standing beam tilt in one correction
    beam_tilt_total_mrad: NonNegative = 5.0  # the largest change of the standing beam tilt in total
    coma_step_nm: NonNegative = 10_000.0  # the largest move of an image corrector's coma knob in one correction
    coma_total_nm: NonNegative = 40_000.0  # the largest move of that knob in total
    dose_e_a2: Size | None = None  # the dose budget of a whole run or watch, in e/Å²; no limit if absent

    def by_knob(self) -> dict[Knob, KnobLimit]:
        """In nm and rad."""
        return {
            Knob.DEFOCUS: KnobLimit(self.defocus_step_nm, self.defocus_total_nm),
            Knob.STIGMATOR: KnobLimit(self.stigmator_step_nm, self.stigmator_total_nm),
            Knob.BEAM_TILT: KnobLimit(1e-3 * self.beam_tilt_step_mrad, 1e-3 * self.beam_tilt_total_mrad),
            Knob.COMA: KnobLimit(self.coma_step_nm, self.coma_total_nm),
        }


class Watch(Section, frozen=True):
    interval_s: SizeOrZero = 60.0  # the pause between measurements
    idle_s: SizeOrZero = 0.0  # measure only when nobody has used the microscope for this long
    # local times, such as "08:00-18:00", in which no measurement begins; they may run past midnight
    quiet_hours: tuple[str, ...] = ()
    keep_gb: Size | None = None  # delete the oldest recordings beyond this size; all are kept if absent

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


class CameraGain(Section, frozen=True):
    counts_per_electron: Size = 1.0  # the camera's gain, for the dose; at 1, the microscope's if it gives one


class Config(Section, frozen=True):
    """The settings of a config file, such as `Config(target=Target(-1200), limits=Limits(frames=12))`.

    A section that is passed counts whole, with its own defaults. The others are as if there were no config.
    """

    model: Model = Model()
    pattern: Pattern = Pattern()
    prior: Prior = Prior()
    noise: Noise = Noise()
    # without this table, a run takes the defaults and a design assumes no process noise
    process_noise: ProcessNoise | None = None
    # the weights of a design's cost, by state, such as `defocus`, `astigmatism`, `coma`, `c40` or `drift`. Without this
    # table they are equal. With it, a state that is not named gets the weight of `others`, or else zero
    weights: dict[str, SizeOrZero] | None = None
    target: Target = Target()
    tolerance: Tolerance = Tolerance()
    limits: Limits = Limits()
    watch: Watch = Watch()
    camera: CameraGain = CameraGain()


def require_resolution(resolution_a: float) -> float:
    if not FINEST_A <= resolution_a <= COARSEST_A:
        raise BadInput(f"--resolution-a is {resolution_a:g}; give it in Å, from {FINEST_A:g} to {COARSEST_A:g}")
    return resolution_a


def load_config(path: Path | None) -> Config:
    return Config() if path is None else load_settings(path, Config)


def to_toml(config: Config) -> str:
    return settings_text(config)
