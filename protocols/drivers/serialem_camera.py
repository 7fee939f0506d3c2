"""SerialEM's camera, with the operator's parameters for Record, Focus or Trial."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

from protocols.arrays import Pixels
from protocols.drivers.serialem_low_dose import NAMES, Area
from protocols.drivers.serialem_script import Script
from protocols.errors import FrameLost

TICK_S = 0.05  # SerialEM's clock moves in steps of 16 ms
STALE_S = 1.0  # an image that is stamped this long before its request is an earlier one
GAIN_NORMALISED = 2  # of SetProcessing


class _Timing(NamedTuple):
    stamp_s: float  # the end of the exposure, on SerialEM's clock
    age_s: float
    exposure_s: float


class SerialEMCamera:
    """If `continuous`, the camera is started once and runs until `stop`."""

    def __init__(self, script: Script, camera_set: Area, *, continuous: bool) -> None:
        self._script, self._set, self._continuous = script, camera_set, continuous
        self._prepared_in: int | None = None  # the number of the script
        self._streaming_in: int | None = None
        self._known_stamp_s = -math.inf  # of the newest image that has been accounted for
        self.exposure_time: float | None = None  # the middle of the last exposure, by `time.perf_counter`

    def expose(self) -> Pixels:
        script, asked = self._script, time.perf_counter()
        if self._prepared_in != script.number:
            self._prepare()
            self._prepared_in = script.number
        if self._streaming_in != script.number:
            script(NAMES[self._set])
        if self._continuous:
            self._streaming_in = script.number
            for _ in range(2):  # SerialEM does not allow for the readout, so the first may have begun too early
                script("WaitForNextFrame")
        buffer = "B" if self._continuous else "A"  # the stream overwrites A
        pixels: Pixels = script("bufferImage", buffer)
        self.exposure_time = None
        if timing := self._timing(buffer):
            earlier_s, self._known_stamp_s, now = self._known_stamp_s, timing.stamp_s, time.perf_counter()
            if timing.stamp_s == earlier_s or timing.age_s > now - asked + STALE_S:
                raise FrameLost(f"SerialEM took no new image: buffer {buffer} still holds an earlier one")
            if -TICK_S <= timing.age_s <= now - asked + TICK_S:
                self.exposure_time = now - timing.age_s - timing.exposure_s / 2
        return pixels

    def counts_per_electron(self) -> float | None:
        """Returns the gain of a camera that counts electrons, or else None."""
        counting = self._script.optional("ReportReadMode", self._set)
        halved, scaling = (counting and self._script.optional("ReportCountScaling")) or (0, 0)
        return scaling / (2 if halved else 1) if scaling > 1 else None  # SerialEM reports 1 where it does not know

    def stop(self) -> None:
        """Ends a stream of frames."""
        if self._streaming_in == self._script.number:
            self._streaming_in = None
            self._script("StopContinuous")
            self.age_of_operators_image()  # the stream's last frame is not the operator's

    def age_of_operators_image(self) -> float | None:
        """Returns the age in s of an image that someone else has taken since this was last asked, or None."""
        timing = self._timing("A")
        if timing is None or timing.stamp_s == self._known_stamp_s:
            return None
        self._known_stamp_s = timing.stamp_s
        return timing.age_s

    def _prepare(self) -> None:
        """SerialEM undoes all of this when the script ends."""
        script = self._script
        script("SetContinuous", self._set, int(self._continuous))  # a continuous set would wait for a person
        script("SetDoseFracParams", self._set, 0, 0, 0)  # a Falcon or a DE takes a movie if it is only told to align
        script("SetProcessing", self._set, GAIN_NORMALISED)
        if self._continuous:
            script("UseContinuousFrames", 1)

    def _timing(self, buffer: str) -> _Timing | None:
        if not (properties := self._script.optional("ImageProperties", buffer)):
            return None
        stamp_s, now_s = self._script.optional("GetVariable", "imageTickTime"), self._script.optional("ReportTickTime")
        if stamp_s is None or now_s is None:
            return None
        return _Timing(float(stamp_s), now_s - float(stamp_s), properties[3])
