"""The virtual microscope as a driver."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from protocols import BadInput, Description, Driver, Mode, Optics
from protocols.arrays import Pixels
from sim.camera import Detector
from sim.clock import Clock
from sim.column import Column
from sim.drift import Drifting
from sim.imaging import Objective, specimen_shape
from sim.scenario import FRAME_PERIOD_S, Scenario
from sim.specimens import exit_wave
from sim.wavefront import Wavefront

_CAMERA_PIXEL_NM = 14_000.0


class VirtualMicroscope(Driver):
    """`truth`, `true_shift` and `set_aberrations` are for scoring and for scripts. None of them is on the wire."""

    def __init__(self, scenario: Scenario = Scenario(), truth_file: Path | None = None) -> None:  # noqa: B008 (frozen)
        self.scenario = scenario
        self.true_shift = 0j  # of the last frame's content, in nm: tilt, drift, vibration and jumps together
        camera = scenario.camera
        column, specimen, detector, drift = np.random.default_rng(scenario.seed).spawn(4)
        period_s = scenario.frame_period_s
        self._clock = Clock(period_s or FRAME_PERIOD_S, paced=scenario.paced and period_s > 0)
        self._column = Column(scenario, self._clock.settle_s, column)
        wave = exit_wave(scenario.specimen, specimen_shape(camera.shape), camera.pixel_size_nm, specimen)
        self._objective = Objective(wave, camera.shape)
        self._detector = Detector(camera, detector)
        self._drifting = Drifting(scenario.drift, drift)
        self._pixel_nm = camera.pixel_size_nm
        self._truth_file = truth_file
        self._write_truth()

    def describe(self) -> Description:
        return Description(
            name=f"virtual TEM ({self.scenario.preset})",
            mode=Mode(self.scenario.beam.voltage_kv, self._pixel_nm, round(_CAMERA_PIXEL_NM / self._pixel_nm)),
            knobs=self._column.limits,
            max_probe_tilt=self._column.max_probe_tilt,
            settle_s=self._clock.settle_s,
            cs_nm=self._column.cs_nm,
            calibrated=not self.scenario.miscalibrated,
        )

    def read(self) -> Optics:
        return self._column.optics

    def apply(self, optics: Optics) -> None:
        self._column.apply(optics, self.now())

    def expose(self) -> Pixels:
        time = self._clock.begin_frame()
        self._drifting.advance(time)
        wavefront = self._column.wavefront(time) + Wavefront.of(self._drifting.aberrations)
        tilt = self._column.tilt(time)
        position = self._drifting.stage + self._drifting.vibration()
        self.true_shift = wavefront.about(tilt).aberrations()["c11"] + position
        if self.read().blanked:
            pixels = self._detector.record(0.0)
        else:
            image = self._objective.image(wavefront, tilt, position, self.scenario.beam, self._pixel_nm)
            pixels = self._detector.record(image)
        self._clock.end_frame()
        return pixels

    def now(self) -> float:
        return self._clock.now()

    def wait(self, seconds: float) -> None:
        self._clock.wait(seconds)

    def release(self) -> None:
        self._write_truth()

    def truth(self) -> dict[str, complex]:
        """The effective aberrations in nm about the standing tilt, with no probe tilt."""
        wavefront = self._column.settled_wavefront() + Wavefront.of(self._drifting.aberrations)
        aberrations = wavefront.about(self._column.standing_tilt()).aberrations()
        del aberrations["c11"]
        return aberrations

    def set_aberrations(self, aberrations: Mapping[str, complex]) -> None:
        """Make `truth` give these values, and leave the others and the knobs as they are."""
        truth = self.truth()
        self._column.disturb({name: value - truth.get(name, 0) for name, value in aberrations.items()})

    def _write_truth(self) -> None:
        if self._truth_file is None:
            return
        partial = self._truth_file.parent / f"{self._truth_file.name}.partial"
        try:
            partial.write_text(json.dumps({name: [c.real, c.imag] for name, c in self.truth().items()}))
            partial.replace(self._truth_file)
        except OSError as error:
            raise BadInput(f"{self._truth_file}: cannot be written: {error.strerror}") from error
