"""What a microscope is to tiltloop. Lengths in nm, angles in rad, times in s; a point is x + iy."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from protocols.arrays import Pixels

MAX_FRAME_SIDE = 16384
MAX_FRAME_BYTES = 512 * 2**20
MAX_FRAMES = 100_000  # in one run or one file
RESOLUTION = 0.005  # of a knob's largest step, or of the largest tilt: a readback may be off by this much


class Knob(StrEnum):
    """A setting that corrects an aberration. Each value names a field of `Optics`."""

    DEFOCUS = "defocus"  # adds to c20
    STIGMATOR = "stigmator"  # adds to c22
    BEAM_TILT = "beam_tilt"  # the standing tilt, which adds 3·Cs·tilt to c31
    COMA = "coma"  # an image corrector's knob; adds to c31


@dataclass(frozen=True)
class Optics:
    """The settings of the column, not its aberrations. The beam is tilted by `beam_tilt + probe_tilt`.

    A complex value is x + iy. The units are nominal unless the microscope's `Description` says `calibrated`.
    """

    probe_tilt: complex = 0j  # rad
    defocus: float = 0.0  # nm
    stigmator: complex = 0j  # nm
    beam_tilt: complex = 0j  # rad
    coma: complex = 0j  # nm
    blanked: bool = False
    image_shift: complex = 0j  # nm at the specimen. It corrects nothing, and is put back when control ends

    def __getitem__(self, knob: Knob) -> complex:
        """Returns the setting of this knob, in nm or rad."""
        return complex(getattr(self, knob))


@dataclass(frozen=True)
class Mode:
    """The imaging conditions that a calibration or a run holds for.

    An empty `camera` and a `binning` of 0 mean that they are unknown, and match any other.
    """

    voltage_kv: float
    pixel_size_nm: float
    magnification: float
    name: str = "TEM"
    camera: str = ""
    binning: float = 0.0


@dataclass(frozen=True)
class KnobLimit:
    """How far a knob may move in one command, and in total from where it stood when control was taken.

    `smallest` is the step in which each axis of the knob moves, or 0 if it is continuous. All are in nm, or in rad
    for the beam tilt.
    """

    step: float
    total: float
    smallest: float = 0.0


@dataclass(frozen=True)
class Description:
    """What a microscope declares about itself."""

    name: str
    mode: Mode
    knobs: Mapping[Knob, KnobLimit]
    max_probe_tilt: float  # rad
    settle_s: float = 0.0  # the wait between a change of the optics and an exposure
    cs_nm: float | None = None  # the data sheet's value
    calibrated: bool = False  # the knobs are in true units on the camera's axes; otherwise their units are nominal
    former_names: tuple[str, ...] = ()  # under which stored calibrations and recordings may know this instrument
    reading_interrupts: bool = False  # reading disturbs the operator, so it is done only when a client insists
    image_shift_limit: KnobLimit | None = None  # None if the image cannot be shifted
    counts_per_electron: float | None = None  # the camera's gain, if the driver knows it
    details: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # a driver's own numbers, by its own names


@dataclass(frozen=True)
class Status:
    """The microscope as anyone may read it."""

    optics: Optics
    mode: Mode
    controlled: bool
    busy: bool = False
    age_s: float = field(default=0.0, compare=False)  # how long ago the optics and the mode were read


@dataclass(frozen=True)
class Frame:
    """One exposure, with the optics read back from the column when it was taken."""

    number: int  # counts the server's exposures
    time_s: float  # the middle of the exposure, on the microscope's clock
    pixels: Pixels
    optics: Optics
    mode: Mode


class Driver(ABC):
    """One instrument. The server calls it from one thread, and has checked every value against its limits.

    Raise `Busy` while the operator has the instrument, `FrameLost` for a failed exposure,
    and `MicroscopeError` for anything else.
    """

    call_timeout_s: float = 30.0  # a call that takes longer ends the agent's run

    @abstractmethod
    def describe(self) -> Description:
        """Returns the instrument as it is now. It is asked with every frame, to notice a change of mode."""

    @abstractmethod
    def read(self) -> Optics:
        """Returns the settings as the instrument reports them, in nm and rad."""

    @abstractmethod
    def apply(self, optics: Optics) -> None:
        """Goes to these absolute settings, in nm and rad."""

    @abstractmethod
    def expose(self) -> Pixels:
        """Takes one image and returns it, indexed [y, x]. It is sent without a copy, so never write to it again."""

    def apply_changes(self, optics: Optics, changed: Collection[str]) -> None:
        """Sets only the fields of `optics` that `changed` names. By default, `apply` sets them all."""
        self.apply(optics)

    def last_exposure_time(self) -> float | None:
        """Returns the middle of the last exposure in s, on any steady clock.

        None means the middle of the call to `expose`.
        """
        return None

    def busy(self) -> bool:
        """Returns whether the operator is using the instrument, so that no agent may take control."""
        return False

    def claim(self) -> None:  # noqa: B027 (optional)
        """An agent takes control. `release` follows, unless this raises."""

    def now(self) -> float:
        """Returns the time in s on the clock that stamps frames."""
        return time.perf_counter()

    def wait(self, seconds: float) -> None:
        """Waits this long for the column to settle."""
        time.sleep(seconds)

    def release(self) -> None:  # noqa: B027 (optional)
        """An agent's control has ended and the probe tilt and its image shift are gone: hand the instrument back."""

    def close(self) -> None:  # noqa: B027 (optional)
        """The server is stopping."""
