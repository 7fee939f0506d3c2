"""What a run or an estimate reports. These structs are the JSON documents, so their fields are public."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

import msgspec

from protocols import Knob, MicroscopeError, NoEstimate

Pair: TypeAlias = tuple[float, float]
Matrix: TypeAlias = tuple[Pair, Pair]  # [[xx, xy], [yx, yy]]
Outcome: TypeAlias = Literal["converged", "measured", "not_converged", "no_estimate", "interrupted", "microscope_error"]

USUAL_NAMES = {"c20": "defocus", "c22": "astigmatism", "c31": "coma"}


class Record(msgspec.Struct, frozen=True, kw_only=True):
    """Unknown fields are ignored on reading, so an older version opens a newer one's files."""


class Value(Record, frozen=True):
    """One aberration, with one sigma of each part."""

    re_nm: float
    im_nm: float
    sigma_re_nm: float
    sigma_im_nm: float

    @property
    def value(self) -> complex:
        return complex(self.re_nm, self.im_nm)

    @property
    def sigmas(self) -> complex:
        return complex(self.sigma_re_nm, self.sigma_im_nm)

    @property
    def sigma(self) -> float:
        """Along the less certain axis."""
        return max(self.sigma_re_nm, self.sigma_im_nm)


class FrameResult(Record, frozen=True):
    index: int
    time_s: float
    tilt_x_mrad: float
    tilt_y_mrad: float
    shift_x_nm: float | None = None
    shift_y_nm: float | None = None
    sigma_nm: float | None = None  # the tracker's own error, per axis
    residual_x_nm: float | None = None  # the shift minus the fitted model
    residual_y_nm: float | None = None
    peak: float = 0.0  # the normalised correlation with an earlier frame
    flagged: bool = False
    reason: str | None = None
    # In a result: the even aberrations about this frame's tilted beam, by the declared pixel size. They set its rings.
    ctf_nm: dict[str, Pair] | msgspec.UnsetType = msgspec.UNSET


class StoredFrame(FrameResult, frozen=True, kw_only=True):
    """A frame of a series of single images."""

    file: str


class KnobChange(Record, frozen=True):
    """A move of the knobs."""

    defocus_nm: float = 0.0
    stigmator_nm: Pair = (0.0, 0.0)
    beam_tilt_mrad: Pair = (0.0, 0.0)
    coma_nm: Pair = (0.0, 0.0)

    @staticmethod
    def of(moves: Mapping[Knob, complex]) -> KnobChange:
        return KnobChange(
            defocus_nm=moves.get(Knob.DEFOCUS, 0j).real,
            stigmator_nm=pair(moves.get(Knob.STIGMATOR, 0j)),
            beam_tilt_mrad=pair(1e3 * moves.get(Knob.BEAM_TILT, 0j)),
            coma_nm=pair(moves.get(Knob.COMA, 0j)),
        )

    def by_knob(self) -> dict[Knob, complex]:
        """Returns the moves in nm and rad."""
        return {
            Knob.DEFOCUS: complex(self.defocus_nm),
            Knob.STIGMATOR: complex(*self.stigmator_nm),
            Knob.BEAM_TILT: 1e-3 * complex(*self.beam_tilt_mrad),
            Knob.COMA: complex(*self.coma_nm),
        }

    def __str__(self) -> str:
        words = [f"defocus {self.defocus_nm:+z.1f} nm"] if self.defocus_nm else []
        for name, (x, y), unit, digits in (
            ("stigmator", self.stigmator_nm, "nm", 1),
            ("beam tilt", self.beam_tilt_mrad, "mrad", 3),
            ("coma", self.coma_nm, "nm", 0),
        ):
            if x or y:
                words.append(f"{name} ({x:+z.{digits}f}, {y:+z.{digits}f}) {unit}")
        return ", ".join(words) or "nothing"


class Correction(Record, frozen=True):
    after_frame: int  # the last frame that the decision rested on
    change: KnobChange  # in true units on the camera's axes
    taken_back: bool = False
    focus_step: bool = False  # its defocus leaves the target for a few frames, which tell it from errors of scale

    @property
    def key(self) -> tuple[int, bool]:
        """Stays the same when it is taken back, and sorts in the order of the moves."""
        return self.after_frame, not self.focus_step


class Proposal(Record, frozen=True):
    """The correction that a run would begin with."""

    change: KnobChange  # in true units on the camera's axes
    own_change: KnobChange  # the same in the microscope's own units


class Truth(Record, frozen=True):
    """The simulator's own distance from the target, in nm, by aberration name."""

    before: dict[str, float]
    after: dict[str, float]


class ShiftPosition(Record, frozen=True):
    """One image shift at which `image-shift` measured."""

    shift_um: Pair
    frames: int = 0
    compensated: bool = False  # the knobs stood where the earlier positions said that they should
    added: dict[str, Value] = {}  # c22 and c31 by its own frames, beyond those of the first good position
    passed_over: str | None = None  # the reason


class ImageShift(Record, frozen=True):
    """What `image-shift` found, besides its two matrices."""

    extent_um: float
    positions: list[ShiftPosition]  # after a success, the last one is the check
    beam_tilt_sigma_mrad_per_um: Matrix | None = None
    stigmator_sigma_nm_per_um: Matrix | None = None
    added_nm_per_um: dict[str, tuple[Pair, Pair]] = {}  # c22 and c31, for a shift along x and for one along y
    sigma_nm: dict[str, float] = {}  # of what the matrices leave of them at the extent, in the worst direction
    serialem_line: str | None = None  # for SerialEM's settings file
    serialem_comparison: str | None = None
    file: str | None = None  # where it is kept


class Result(Record, frozen=True):
    status: Outcome
    message: str
    method: str = "shift"
    aberrations: dict[str, Value] = {}  # at the last frame; empty when there is no reliable estimate
    initial_aberrations: dict[str, Value] = {}  # before the first correction, given all frames
    frames: list[FrameResult] = []
    corrections: list[Correction] = []
    left_changed: KnobChange | None = None  # in the microscope's own units; None for a file
    drift_nm_s: Pair | None = None
    rotation_nm: float | None = None
    noise_nm2: tuple[Pair, Pair] | None = None  # of the shifts, beyond the tracker's own error
    voltage_kv: float | None = None
    pixel_size_nm: float | None = None
    sources: dict[str, str] = {}  # where voltage_kv and pixel_size_nm came from
    warnings: list[str] = []
    # By aberration, 0 to 1: the share of the information from the frames' contrast. The rest is from image shifts.
    contrast_share: dict[str, float] = {}
    instrument: list[str] = []  # sentences on what was learned of the instrument
    cause: str | None = None  # of a failure, as a name that a program can compare
    dose_e_a2: float | None = None  # of all exposures, in e/Å²; None for a file
    proposed: Proposal | None = None  # of a dry run
    confirmed: bool = False  # frames after the last correction showed that it is within tolerance
    beam_tilt_mrad: float | None = None  # the remaining coma as a tilt; None where Cs is unknown or corrected
    coma_limit_a: float | None = None  # the resolution at which that coma is a phase error of π/4
    # By row and column of the tiles that cover the frame, 0 to 1: what each was worth against the best one.
    tile_weights: list[list[float]] = []
    is_stop: bool = False  # of a collection, from `focus`
    # Of `image-shift`: what to add to each knob for a shift (x, y), in the microscope's own units and axes.
    beam_tilt_mrad_per_um: Matrix | msgspec.UnsetType = msgspec.UNSET
    stigmator_nm_per_um: Matrix | msgspec.UnsetType = msgspec.UNSET
    image_shift: ImageShift | msgspec.UnsetType = msgspec.UNSET
    calibration_frames: int | msgspec.UnsetType = msgspec.UNSET  # of a demo that calibrates first; not in `frames`
    truth: Truth | msgspec.UnsetType = msgspec.UNSET

    @property
    def exit_code(self) -> int:
        if self.status in ("converged", "measured"):
            return 0
        return MicroscopeError.exit_code if self.status == "microscope_error" else NoEstimate.exit_code


def pair(point: complex) -> Pair:
    return float(point.real), float(point.imag)


def target_nm(name: str, target_defocus_nm: float) -> float:
    """Where an aberration should be."""
    return target_defocus_nm if name == "c20" else 0.0


def distances(aberrations: Mapping[str, complex], target_defocus_nm: float) -> dict[str, float]:
    """From the target, in nm."""
    return {name: abs(aberrations[name] - target_nm(name, target_defocus_nm)) for name in USUAL_NAMES}


def to_json(document: object, enc_hook: Callable[[Any], object] | None = None) -> bytes:
    """As it is printed and saved: indented, with a last newline."""
    return msgspec.json.format(msgspec.json.encode(document, enc_hook=enc_hook)) + b"\n"
