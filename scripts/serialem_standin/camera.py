"""The commands of the camera. Each method in capitals is the command of that name."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from protocols import Driver
from scripts.serialem_standin.column import AREAS, Column, CommandError


class UserStop(Exception):
    """The operator pressed STOP during a command."""


@dataclass(frozen=True)
class CameraSet:
    continuous: bool = False
    fractionate: int = 0
    save_frames: int = 0  # several flags on some cameras
    align_frames: int = 0
    processing: int = 2  # gain-normalised
    binning: int = 4


@dataclass(frozen=True)
class Image:
    pixels: np.ndarray
    arrived: float


class Camera(Column):
    def __init__(self, microscope: Driver, column: str) -> None:
        super().__init__(microscope, column)
        self.startup_s = 1.2  # of the camera, for each exposure; CameraController.cpp 5712
        self.exposure_s, self.readout_s = 0.1, 0.05
        self.camera = "stand-in camera"
        self.count_scaling, self.divide_by_2 = 1, False  # a K3 has 32
        self.sets = dict.fromkeys(AREAS, CameraSet())  # the operator's
        self.script_sets = dict(self.sets)  # as the running script has changed them
        self.takes_no_image = self.scripting = False
        self.movies = self.raw_images = 0
        self.streaming_since: float | None = None
        self._using_continuous = False
        self._buffers: dict[str, Image] = {}
        self._started = time.perf_counter()

    def ReportCameraName(self, _number):
        return self.camera

    def ReportBinning(self, letter):
        return self.script_sets[letter].binning

    def ReportCurrentPixelSize(self, letter):
        """In Low Dose it is that of the set's own area, wherever the column is; MacroCommands.cpp 10591."""
        return self.microscope.describe().mode.pixel_size_nm / self._area(letter).zoom

    def ReportReadMode(self, _letter):
        return int(self.count_scaling > 1)

    def ReportCountScaling(self):
        return self.divide_by_2, self.count_scaling

    def ReportDoseFracParams(self, letter):
        found = self.script_sets[letter]
        return found.fractionate, found.save_frames, found.align_frames, 1, 0, 0.05

    def SetDoseFracParams(self, letter, *values):
        """What is left out stays as it is."""
        self._change(letter, **dict(zip(("fractionate", "save_frames", "align_frames"), values, strict=False)))

    def SetContinuous(self, letter, on):
        self._change(letter, continuous=bool(on))

    def SetProcessing(self, letter, processing):
        self._change(letter, processing=processing)

    def UseContinuousFrames(self, on):
        self._using_continuous = bool(on)

    def StopContinuous(self):
        self.streaming_since = None

    def Focus(self):
        self._start_camera("F")

    def Trial(self):
        self._start_camera("T")

    def Record(self):
        self._start_camera("R")

    def WaitForNextFrame(self):
        """The first to arrive an exposure time from now, which may have begun earlier; CameraController.cpp 10795."""
        if self.streaming_since is None:
            raise CommandError("Continuous acquisition is not running")
        frames = math.ceil((time.perf_counter() - self.readout_s - self.streaming_since) / self.exposure_s)
        self._expose(self.streaming_since + max(frames, 0) * self.exposure_s, "B")
        self._buffers["A"] = Image(np.zeros_like(self._buffers["B"].pixels), time.perf_counter())  # soon overwritten

    def ImageProperties(self, buffer):
        if (image := self._buffers.get(buffer)) is None:
            raise CommandError(f"There is no image in buffer {buffer}")
        self.variables["IMAGETICKTIME"] = round(image.arrived - self._started, 3)
        return *image.pixels.shape[::-1], self.ReportBinning("R"), self.exposure_s, self.ReportCurrentPixelSize("R"), 3

    def ReportTickTime(self):
        return time.perf_counter() - self._started

    def _change(self, letter: str, **changes: float) -> None:
        self.script_sets[letter] = replace(self.script_sets[letter], **changes)

    def _start_camera(self, letter: str) -> None:
        if self.low_dose:  # CameraController.cpp 5666
            self.GoToLowDoseArea(letter)
        self._set(blanked=False)  # EMscope.cpp 5669
        time.sleep(self.startup_s)
        if not (chosen := self.script_sets[letter]).continuous:
            # A Falcon takes a movie for either flag, whether or not it fractionates; CameraController.cpp 3643.
            self.movies += bool(chosen.save_frames or chosen.align_frames)
            self.raw_images += chosen.processing != 2
            if not self.takes_no_image:
                self._expose(time.perf_counter(), "A")
            return
        self.streaming_since = time.perf_counter()
        while not self._using_continuous:  # for a person; MacroProcessor.cpp 1231
            if not self.scripting:
                raise UserStop
            time.sleep(0.01)

    def _expose(self, began: float, buffer: str) -> None:
        (changed_at, earlier), now = self._last_change, self.microscope.read()
        if began < changed_at:
            self.microscope.apply(earlier)
        pixels = np.ascontiguousarray(self.microscope.expose() * (self.count_scaling // (1 + self.divide_by_2)))
        if began < changed_at:
            self.microscope.apply(now)
        arrived = began + self.exposure_s + self.readout_s
        time.sleep(max(0.0, arrived - time.perf_counter()))
        self._buffers[buffer] = Image(pixels, arrived)
