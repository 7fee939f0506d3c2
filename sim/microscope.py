"""The virtual microscope as a driver."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from math import prod
from pathlib import Path
from time import monotonic
from typing import get_args

import numpy as np

from protocols import BadInput, Busy, Description, Driver, Knob, Mode, Optics
from protocols.arrays import Pixels, Reals
from protocols.stage_control import Area
from protocols.truth import write_truth
from sim.areas import View, patch_at
from sim.camera import Detector
from sim.clock import Clock
from sim.coils import CoilResponse
from sim.column import VirtualColumn
from sim.drift import Drifting
from sim.faults import OF_THE_LINK, Fault, Kind, active
from sim.grid import Grid
from sim.illumination import illumination
from sim.imaging import Objective, specimen_shape
from sim.scenario import FRAME_PERIOD_S, Scenario
from sim.tilted_stage import TiltedStage
from sim.wavefront import Wavefront

_CAMERA_PIXEL_NM = 14_000.0
_MAX_HEIGHT_NM = 1e6
_MAX_PAUSE_S = 1e7


class VirtualMicroscope(Driver):
    """A simulated TEM, with the methods of `Driver`.

    `move_stage`, `pass_time`, `truth`, `true_shift`, `response` and `set_aberrations` are for tests and scoring. None
    is on the wire.

    `apply` raises `Refused` beyond the probe tilt's limit or a knob's total, and for a knob that is not declared.
    Faults of the link need a `MicroscopeProcess`; without one, `claim` and `expose` raise `BadInput`.
    """

    def __init__(self, scenario: Scenario = Scenario(), truth_file: Path | None = None) -> None:  # noqa: B008 (frozen)
        self.scenario = scenario
        self.true_shift = 0j  # of the last frame's content, in nm: tilt, drift, vibration and jumps together
        self.exposures = 0
        self.on_restart: Callable[[], None] = lambda: None
        self.has_link = False  # something between it and its client makes the faults of the link
        self.enforces_limits = True  # a stand-in for a vendor's software has its own
        self._origin = Optics()
        column, self._specimen_seed, detector, drift = np.random.SeedSequence(scenario.seed).spawn(4)
        period_s = scenario.frame_period_s
        self._clock = Clock(
            period_s or FRAME_PERIOD_S, paced=scenario.paced and period_s > 0, real_pauses=scenario.real_pauses
        )
        self._column = VirtualColumn(scenario, self._clock.settle_s, np.random.default_rng(column))
        self._detector = Detector(scenario.camera, np.random.default_rng(detector))
        self._drifting = Drifting(scenario.drift, np.random.default_rng(drift))
        self._lock = threading.RLock()  # a test may move the stage while the server's thread exposes
        self._view = View()
        self._magnify(scenario.camera.pixel_size_nm)
        self._tilt = 0j  # the last frame's true one
        self._last_pixels: Pixels | None = None
        self._busy_until: dict[Fault, float] = {}
        self._truth_file = truth_file
        self._write_truth()

    def describe(self) -> Description:
        declared_nm = self._pixel_nm * (1 + self.scenario.camera.pixel_size_error)
        return Description(
            name=f"virtual TEM ({self.scenario.preset})",
            mode=Mode(self.scenario.beam.voltage_kv, declared_nm, round(_CAMERA_PIXEL_NM / declared_nm)),
            knobs=self._column.limits,
            max_probe_tilt=self._column.max_probe_tilt,
            settle_s=self._clock.settle_s,
            cs_nm=self._column.cs_nm,
            calibrated=not self.scenario.miscalibrated,
            image_shift_limit=self._column.image_shift_limit,
        )

    def read(self) -> Optics:
        return self._column.optics

    def apply(self, optics: Optics) -> None:
        with self._lock:
            if self.enforces_limits:
                self._column.require_within_limits(optics, self._origin)
            self._column.impair(self._active("stuck_knob"), self._active("reversed_knob"))
            self._column.apply(optics, self.now())

    def expose(self) -> Pixels:
        self._require_link()
        with self._lock:
            try:
                self._interfere()
                if self.busy():
                    raise Busy("the operator is using the microscope; try again when it is free")
                pixels = self._render(self._clock.begin_frame())
                if self._last_pixels is None or not self._active("stale_frame"):
                    self._last_pixels = pixels
                self._clock.end_frame()
                return self._last_pixels
            finally:
                self.exposures += 1

    def busy(self) -> bool:
        for fault in self._active("busy"):
            self._busy_until.setdefault(fault, monotonic() + fault.duration_s)
        return any(monotonic() < end for end in self._busy_until.values())

    def claim(self) -> None:
        self._require_link()
        self._origin = self.read()

    def now(self) -> float:
        with self._lock:
            return self._clock.now()

    def wait(self, seconds: float) -> None:
        with self._lock:
            self._clock.wait(seconds)

    def release(self) -> None:
        self._write_truth()

    def move_stage(self, height_nm: float = 0.0, area: Area = "usual") -> None:
        """Goes to a fresh area, which drifts anew. `height_nm` adds to the defocus, and is 0 at the start.

        An "empty" area has no specimen, and a "dirty" one has eight more crystals of ice.
        """
        if area not in get_args(Area):
            raise BadInput(f"there is no area {area!r}; the areas are {', '.join(get_args(Area))}")
        if not abs(height_nm) <= _MAX_HEIGHT_NM:
            raise BadInput(f"height_nm is {height_nm}; the stage reaches ±{_MAX_HEIGHT_NM:.0f} nm")
        with self._lock:
            self._drifting.advance(self.now())
            self._drifting.move_stage()
            self._column.height_nm = float(height_nm)
            self._view = View(self._view.stage_moves + 1, area)
            self._write_truth()

    def pass_time(self, seconds: float) -> None:
        """Lets this many simulated seconds pass at once. The stage drifts and the aberrations creep meanwhile."""
        if not 0 <= seconds <= _MAX_PAUSE_S:
            raise BadInput(f"seconds is {seconds}; give 0 to {_MAX_PAUSE_S:.0f}")
        with self._lock:
            self._clock.skip(seconds)
            self._drifting.advance(self.now())
            self._write_truth()

    def truth(self) -> dict[str, complex]:
        """Returns the effective aberrations in nm about the standing tilt, with no probe tilt.

        The defocus is that of the specimen's middle plane at the centre of the field. All are those at the present
        image shift.
        """
        return self._aberrations_about(self._column.standing_tilt())

    def response(self, knob: Knob) -> CoilResponse:
        """Returns what this knob really does."""
        return self._column.coils[knob].response

    def set_aberrations(self, aberrations: Mapping[str, complex]) -> None:
        """Makes `truth` give these values, in nm by name. The others and the knobs stay as they are."""
        truth = self.truth()
        self._column.disturb({name: value - truth.get(name, 0) for name, value in aberrations.items()})

    def _aberrations_about(self, tilt: complex) -> dict[str, complex]:
        wavefront = self._column.settled_wavefront() + Wavefront.of(self._drifting.aberrations)
        aberrations = wavefront.about(tilt).aberrations()
        del aberrations["c11"]
        return aberrations

    def _require_link(self) -> None:
        if not self.has_link and (kinds := OF_THE_LINK & {fault.kind for fault in self.scenario.fault}):
            raise BadInput(
                f"{', '.join(sorted(kinds))} can happen only on a network link, and this microscope has none; "
                "serve it with sim.MicroscopeProcess, the fixture start_microscope, or `tiltloop sim`"
            )

    def _active(self, kind: Kind) -> list[Fault]:
        return active(self.scenario.fault, kind, self.exposures)

    def _interfere(self) -> None:
        """What others do to the microscope just before this exposure."""
        if self._active("restart"):
            self.on_restart()
        for fault in self._active("stage_jump"):
            self._drifting.stage += fault.offset
        for fault in self._active("optics_change"):
            self._column.turn(fault.knob, fault.offset, self.now())
        pixel_nm = self.scenario.camera.pixel_size_nm / prod(f.factor for f in self._active("magnification_change"))
        if pixel_nm != self._pixel_nm:
            self._magnify(pixel_nm)

    def _magnify(self, pixel_nm: float) -> None:
        scenario, frame = self.scenario, self.scenario.camera.shape
        grid = self._grid = Grid.of(specimen_shape(frame), pixel_nm, scenario.beam, scenario.camera)
        self._draw(self._view)
        self._objective = Objective(grid, frame, scenario.beam, scenario.lens)
        self._stage = TiltedStage(scenario.sample, grid, frame) if scenario.sample.tilt_deg else None
        self._pixel_nm = pixel_nm

    def _draw(self, view: View) -> None:
        self._drawn, self._specimen = view, view.specimen(self.scenario, self._grid, self._specimen_seed)

    def _render(self, time: float) -> Pixels:
        self._drifting.advance(time)
        wavefront = self._column.wavefront(time) + Wavefront.of(self._drifting.aberrations)
        tilt = self._column.tilt(time)
        self._tilt = (self._tilt + tilt) / 2 if self._active("unsettled") else tilt
        position = self._drifting.stage + self._drifting.vibration() + self._column.coil_shift(self._tilt)
        shift = self.read().image_shift
        self._view = replace(self._view, patch=patch_at(shift))
        position -= shift - self._view.patch
        self.true_shift = wavefront.about(self._tilt).aberrations()["c11"] + position
        if self.read().blanked or self._active("blanked_beam"):
            return self._detector.record(0.0)
        lit = illumination(self.scenario.beam, self._objective.frame, self._grid.pixel_nm, self._tilt)
        if self._active("specimen_lost"):
            return self._detector.record(lit)
        if self._drawn != self._view:
            self._draw(self._view)
        return self._detector.record(lit * self._image(wavefront, position))

    def _image(self, wavefront: Wavefront, position: complex) -> Reals:
        tilt, objective = self._tilt, self._objective
        spectrum = self._specimen.expose(tilt)
        if self._stage:
            # The stage slides the specimen in its own plane. Only the probe tilt moves that plane's image.
            standing = self._column.standing_tilt()
            offset = self._column.coil_shift(tilt - standing) - wavefront.about(standing).aberrations()["c11"]
            wave = objective.wave(spectrum, self._stage.wavefront(wavefront, tilt, offset), tilt, position, whole=True)
            image = self._stage.image(wave, tilt)
        else:
            image = abs(objective.wave(spectrum, wavefront, tilt, position)) ** 2
        if self._specimen.foil:
            image += self._specimen.foil.ghosts(objective, wavefront, tilt, position)
        return image

    def _write_truth(self) -> None:
        if self._truth_file:  # a tilt that is left on counts, whatever its name
            with self._lock:
                write_truth(self._truth_file, self._aberrations_about(self._column.settled_tilt()))
