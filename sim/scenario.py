"""Everything that defines a virtual microscope. Every default lives here; every key carries its unit."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal, get_args

import msgspec
from msgspec import Meta

from protocols.settings import Section, read_toml, settings_text, validate
from sim.faults import Fault

BuiltInSpecimen = Literal["gold", "carbon", "crystal", "vacuum", "film", "islands", "stain", "ice", "foil"]
Preset = Literal["uncorrected", "corrected"]
MIN_SIDE, MAX_SIDE = 32, 4096
MAX_PERIOD_S = 10.0
FRAME_PERIOD_S = 0.1
WANDER_TIME_S = 60.0

Side = Annotated[int, Meta(ge=MIN_SIDE, le=MAX_SIDE)]
Amount = Annotated[float, Meta(ge=0, le=1e4)]
Rate = Annotated[float, Meta(ge=-1e4, le=1e4)]
Fraction = Annotated[float, Meta(ge=0, le=0.5)]
Length = Annotated[float, Meta(ge=-1e8, le=1e8)]
Size = Annotated[float, Meta(ge=0, le=1e8)]
RelativeError = Annotated[float, Meta(ge=-0.5, le=0.5)]
Degrees = Annotated[float, Meta(ge=-360, le=360)]
Matrix = tuple[tuple[Rate, Rate], tuple[Rate, Rate]]
Milliradians = Annotated[float, Meta(ge=0.1, le=100)]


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
        """Returns the aberrations that are set, in nm, by names such as "c20"."""
        return {
            key.removesuffix("_nm"): complex(*value) if isinstance(value, tuple) else complex(value)
            for key, value in msgspec.structs.asdict(self).items()
            if value is not None
        }


class Misalignment(Section, frozen=True):
    """The largest aberrations that the seed draws."""

    about_defocus_nm: Length = -500.0  # the defocus that the column should have
    defocus_nm: Size = 1500.0  # to either side of that
    astigmatism_nm: Size = 300.0
    coma_nm: Size = 10_000.0
    threefold_nm: Size = 500.0
    fourth_order_nm: Size = 20_000.0  # c42, and twice c44
    fifth_order_nm: Size = 200_000.0  # c51


class Sample(Section, frozen=True):
    """The specimen's thickness and stability, the stage's tilt, and the grid's holes and dirt."""

    thickness_nm: Annotated[float, Meta(ge=0.3, le=200)] | None = None  # if absent, what is usual for the specimen
    change_per_frame: Annotated[float, Meta(ge=0, le=1)] = 0.0  # the share of an amorphous film's power that is new
    tilt_deg: Annotated[float, Meta(ge=-70, le=70)] = 0.0
    tilt_azimuth_deg: Degrees = 0.0  # from x towards y: the direction in which the defocus rises
    grain_nm: Annotated[float, Meta(ge=1, le=1000)] = 10.0  # of the specimen "foil"
    hole_share: Annotated[float, Meta(ge=0, le=1)] = 0.0  # of the frame's width lies over one large hole, on the right
    # regular holes, half as wide as this; the pitch is rounded to fit the specimen's period
    hole_pitch_nm: Annotated[float, Meta(ge=1, le=1e5)] | None = None
    dirt: Annotated[int, Meta(ge=0, le=100)] = 0  # crystals of ice in the frame


class Lens(Section, frozen=True):
    """The objective lens, and what is in its back focal plane."""

    cs_nm: Length | None = None  # as declared; if absent, the preset's
    aperture_mrad: Milliradians | None = None  # the radius; if absent there is no aperture
    aperture_offset_mrad: tuple[Rate, Rate] = (0.0, 0.0)
    phase_plate_deg: Degrees = 0.0  # of the scattered wave; a positive shift adds to the contrast of underfocus


class Beam(Section, frozen=True):
    """The beam's voltage, its coherence and its edge."""

    voltage_kv: Annotated[float, Meta(ge=20, le=3000)] = 300.0
    convergence_mrad: Amount = 0.015  # one sigma of the source's angles, per axis
    focus_spread_nm: Amount = 5.0  # one sigma
    diameter_nm: Size | None = None  # if absent, the beam is much wider than the frame
    offset_nm: tuple[Length, Length] = (0.0, 0.0)  # of its centre from the frame's
    walk_nm_rad: tuple[Length, Length] = (0.0, 0.0)  # how far it moves per tilt: along the tilt, and across it
    fringe_nm: Amount = 3.0  # about the width of the first Fresnel fringe at its edge


class Camera(Section, frozen=True):
    """The camera's pixels, its dose and its defects."""

    shape: tuple[Side, Side] = (512, 512)  # rows, columns
    pixel_size_nm: Annotated[float, Meta(ge=0.01, le=100)] = 0.2
    dose_per_pixel: Amount = 30.0  # electrons in one frame, with no specimen
    gain_error: Fraction = 0.02  # rms of the fixed pattern
    hot_pixel_fraction: Fraction = 5e-5
    shot_noise: bool = True  # without it frames are float32, not uint16
    blur_px: Annotated[float, Meta(ge=0, le=10)] = 0.0  # one sigma of a scintillator's point spread
    anisotropy: Annotated[float, Meta(ge=0, le=0.2)] = 0.0  # the largest magnification over the smallest, minus 1
    anisotropy_deg: Degrees = 0.0  # the direction of the largest, from x towards y
    pixel_size_error: RelativeError = 0.0  # the declared size is too large by this share


class Drift(Section, frozen=True):
    """How the stage and the aberrations change with time."""

    stage_nm_s: Amount = 0.5  # after each move, in a seeded direction; it relaxes to half of that
    stage_wander_nm_s: Amount = 0.05  # rms of the velocity's random part
    vibration_nm: Amount = 0.010  # per frame and axis
    defocus_nm_s: Rate = 0.0
    defocus_walk_nm: Amount = 0.05  # random walks: one sigma after one second
    astigmatism_walk_nm: Amount = 0.03
    coma_walk_nm: Amount = 2.0
    wander_time_s: Amount = WANDER_TIME_S  # the correlation time of the velocity's random part
    astigmatism_nm_s: Amount = 0.0  # steady creep, each in a seeded direction
    coma_nm_s: Amount = 0.0


class Knobs(Section, frozen=True):
    """How the knobs and the tilt coils depart from ideal ones."""

    gain_error: Fraction = 0.05
    hysteresis: Annotated[float, Meta(ge=0, le=5)] = 1.0  # in units of the typical lag
    image_jump: Amount = 1e-3  # nm of image shift per nm of defocus or stigmator
    max_probe_tilt_mrad: Milliradians = 20.0
    focus_step_nm: Amount = 0.0  # the focus moves, and reads back, in multiples of this
    tilt_scale_error: RelativeError = 0.0  # every tilt is too large by this share,
    tilt_angle_deg: Degrees = 0.0  # is turned by this angle,
    tilt_cubic: Annotated[float, Meta(ge=-0.2, le=0.2)] = 0.0  # and at the probe tilt's limit falls short by this share
    tilt_shift_nm_rad: tuple[Length, Length] = (0.0, 0.0)  # image shift per tilt: along the tilt, and across it
    # a miscalibrated column's coils settle with 0.5 to 1.5 times this time constant; if absent, half a frame's period
    time_constant_s: Annotated[float, Meta(gt=0, le=60)] | None = None
    tilt_shift_skew_nm_rad: tuple[Length, Length] = (0.0, 0.0)  # more image shift: this, as x + iy, times conj(tilt)
    focus_gain_error: Fraction | None = None  # the focus knob's own gain_error, unless miscalibrated


class ImageShift(Section, frozen=True):
    """The image shift, and what it adds to the column. A matrix is [[xx, xy], [yx, yy]], for a shift (x, y)."""

    reach_nm: Annotated[float, Meta(ge=0, le=1e6)] = 0.0  # the declared total limit; with 0 there is no image shift
    ignored_beyond_nm: Size | None = None  # the column stays where it is if asked for more, and says nothing
    beam_tilt_mrad_per_um: Matrix = ((0.21, -0.26), (0.29, 0.17))
    astigmatism_nm_per_um: Matrix = ((-9.0, 16.0), (4.0, 12.0))  # c22, besides that of the beam tilt


class Scenario(Section, frozen=True):
    """Everything that defines a virtual microscope. Its fields are the keys of a scenario file."""

    seed: Annotated[int, Meta(ge=0)] = 0
    specimen: str = "carbon"  # a BuiltInSpecimen, or the path of a micrograph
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
    misalignment: Misalignment = Misalignment()
    sample: Sample = Sample()
    lens: Lens = Lens()
    real_pauses: bool = True  # a real pause of over 1 s between frames passes on the simulator's clock too
    image_shift: ImageShift = ImageShift()


def load_scenario(path: Path, base: Scenario | None = None) -> Scenario:
    """Returns the scenario in the TOML file at `path`.

    Keys that it leaves out come from `base`. A micrograph's path counts from the file's folder.
    """
    table = read_toml(path)
    scenario = overridden(base or Scenario(), table, path)
    return _anchored(scenario, path.parent) if "specimen" in table else scenario


def overridden(base: Scenario, table: dict[str, Any], source: object) -> Scenario:
    """Return `base` with the keys of `table` replaced, one by one within each section. An error names `source`."""
    merged = msgspec.to_builtins(base)
    for key, value in table.items():
        both_sections = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = merged[key] | value if both_sections else value
    return validate(merged, Scenario, source)


def to_toml(scenario: Scenario) -> str:
    """The text of a scenario file that means the same in any folder."""
    return settings_text(_anchored(scenario, Path.cwd()))


def _anchored(scenario: Scenario, folder: Path) -> Scenario:
    if scenario.specimen in get_args(BuiltInSpecimen):
        return scenario
    return msgspec.structs.replace(scenario, specimen=str(folder / scenario.specimen))
