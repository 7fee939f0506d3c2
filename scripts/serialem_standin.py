"""A stand-in for SerialEM's external Python socket, on loopback, with the virtual microscope behind it.

It speaks the few commands that `tiltloop bridge serialem` uses, and behaves as SerialEM's source does at commit
dfff4de7. Comments name the places there. Example: python scripts/serialem_standin.py --port 48888 --column jeol
"""

from __future__ import annotations

import argparse
import math
import socket
import struct
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from protocols import Driver

# Positions in SerialEM's MacroMasterList.h, which only ever grows at its end.
CODES = {
    "GetVariable": 4,
    "Exit": 8,
    "NoMessageBoxOnError": 43,
    "Record": 75,
    "ReportProperty": 195,
    "SetDefocus": 200,
    "SetBeamTilt": 244,
    "ReportBeamTilt": 246,
    "SetObjectiveStigmator": 250,
    "ReportObjectiveStigmator": 256,
    "SuppressReports": 257,
    "ReportTickTime": 282,
    "ReportMag": 297,
    "ReportDefocus": 300,
    "ReportAlpha": 307,
    "ReportProbeMode": 309,
    "ImageProperties": 342,
    "ReportHighVoltage": 412,
    "SetContinuous": 424,
    "SetDoseFracParams": 429,
    "UseContinuousFrames": 431,
    "StopContinuous": 432,
    "WaitForNextFrame": 435,
    "SetBeamBlank": 459,
    "ReportLowDose": 530,
    "SaveBeamTilt": 547,
    "RestoreBeamTilt": 548,
    "ReportBinning": 575,
    "ReportCurrentPixelSize": 578,
    "ReportCameraName": 620,
}
COMMAND, OK_TO_RUN, GET_IMAGE = 1, 3, 4
BUSY, STOP_PENDING = -9, -10
FAILED, NORMAL_EXIT, USER_STOP = 1, -123456, -234561
MRC_MODES = {"uint8": 0, "int16": 1, "float32": 2, "uint16": 6}
TILT_UNITS = {"thermo": 1e-3, "jeol": 0.6e-3}  # rad per mrad, and per percent of a made-up full scale
JEOL_STEP = 100 / 32768  # percent
STIGMATOR_NM = 8000.0  # made up, and not what the bridge assumes


class CommandError(Exception):
    """SerialEM reports it to the client, and the script goes on."""


class UserStop(Exception):
    """The operator pressed STOP during a command."""


@dataclass(frozen=True)
class RecordSettings:
    """The operator's Record parameters. A script's changes to them last until it ends."""

    continuous: bool = False
    save_frames: bool = False


@dataclass(frozen=True)
class Image:
    pixels: np.ndarray
    arrived: float


class StandIn:
    """The public attributes and methods play the operator and the faults, and count what SerialEM was made to do."""

    def __init__(self, microscope: Driver, column: str = "thermo", port: int = 0) -> None:
        self.microscope, self.column = microscope, column
        self.scripting = self.occupied = self.live_view = False
        self.stop_in: str | None = None
        self.fail_in: str | None = None
        self.refuse_s = 5.0  # PythonServer.cpp 311
        self.startup_s = 1.2  # of the camera, for each Record; CameraController.cpp 5712
        self.exposure_s, self.readout_s = 0.1, 0.05
        self.record = RecordSettings()
        self.low_dose, self.probe_mode = (0, -1), 1
        self.camera, self.binning = "stand-in camera", 4
        self.log: list[str] = []
        self.scripts = self.saved_movies = 0
        self.streaming_since: float | None = None
        self._stop_pending = self._closing = self._using_continuous = False
        self._record = self.record  # as the running script has changed it
        self._saved_tilts: dict[int, complex] = {}  # by probe mode
        self._other_modes_tilt = 0j
        self._buffers: dict[str, Image] = {}
        self._variables: dict[str, float] = {}
        self._last_change = -math.inf, microscope.read()  # its time, and the optics before it
        self._started = time.perf_counter()
        self._epoch = self._started - microscope.now()
        self._listener = socket.create_server(("127.0.0.1", port))
        self.port = self._listener.getsockname()[1]

    def press_stop(self) -> None:
        self._stop_pending, self.streaming_since = self.scripting, None
        self._end_script()

    def switch_probe_mode(self) -> None:
        """Each probe mode has a beam tilt of its own."""
        tilt, self._other_modes_tilt = self._other_modes_tilt, self._tilt()
        self.probe_mode = 1 - self.probe_mode
        self._set_tilt(tilt)

    def run(self) -> None:
        self._listener.settimeout(0.05)
        with self._listener:
            while not self._closing:
                with suppress(OSError), self._listener.accept()[0] as connection, connection.makefile("rb") as stream:
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    while len(size := stream.read(4)) == 4:
                        connection.sendall(self._answer(stream.read(struct.unpack("<i", size)[0] - 4)))
                self._end_script()  # MacroProcessor.cpp 1093

    def stop(self) -> None:
        self._closing = True

    def _begin_script(self) -> bool:
        """Live view does not count as busy. It is stopped, and not started again; MacroProcessor.cpp 1276, 1315."""
        if self.occupied:
            time.sleep(self.refuse_s)
            return False
        if self.live_view:
            self._buffers["A"] = Image(np.zeros((64, 64), np.uint16), time.perf_counter())
        self.scripts += 1
        self.scripting, self.live_view, self.streaming_since, self._stop_pending = True, False, None, False
        self._record, self._using_continuous, self._variables = self.record, False, {}
        return True

    def _end_script(self) -> None:
        """Restores the saved tilts, and leaves a stream of frames running; MacroProcessor.cpp 1889."""
        if not self.scripting:
            return
        if self.probe_mode in self._saved_tilts:
            self._set_tilt(self._saved_tilts.pop(self.probe_mode))
        self._other_modes_tilt = self._saved_tilts.pop(1 - self.probe_mode, self._other_modes_tilt)
        self.microscope.release()
        self.scripting = False

    def _answer(self, request: bytes) -> bytes:
        (operation,) = struct.unpack_from("<i", request)
        if operation == OK_TO_RUN:
            return _message(0, not self.scripting and self._begin_script())
        if not self.scripting and (self._stop_pending or not self._begin_script()):
            refusal, self._stop_pending = STOP_PENDING if self._stop_pending else BUSY, False
            return _message(refusal)
        if operation == GET_IMAGE:
            image = self._buffers[chr(ord("A") + struct.unpack_from("<2i", request)[1])].pixels
            layout = (MRC_MODES[image.dtype.name], image.strides[0], image.shape[1], image.shape[0], image.nbytes)
            return _message(0, *layout, 1) + image.tobytes()
        _, code, last, _ = struct.unpack_from("<4i", request)
        numbers = struct.unpack_from(f"<{last + 1}d", request, 16 + 4 * (last + 1))[1:] if last else ()
        text = request[16 + 12 * (last + 1) :].split(b"\0")[1].decode() if last else ""
        name = next((name for name in CODES if CODES[name] == code), f"command {code}")
        self.log.append(name)
        try:
            if name == self.stop_in:
                raise UserStop
            if name == self.fail_in or name not in CODES:
                raise CommandError(f"{name} failed")
            # Frames are stamped by the wall clock, so the specimen has to drift by it too.
            self.microscope.wait(max(0.0, time.perf_counter() - self._epoch - self.microscope.now()))
            self._act(name, numbers, text)
            return _report(self._reading(name, text), NORMAL_EXIT if name == "Exit" else 0)
        except CommandError as error:
            return _report((str(error),), FAILED)
        except UserStop:
            self.press_stop()
            self.stop_in, self._stop_pending = None, False
            return _report((), USER_STOP)

    def _act(self, name: str, numbers: tuple[float, ...], text: str) -> None:
        match name:
            case "Exit":
                self._end_script()
            case "SetBeamTilt":
                self._set_tilt(complex(*numbers))
            case "SaveBeamTilt":
                if self.probe_mode in self._saved_tilts:
                    raise CommandError("There is a second SaveBeamTilt without a RestoreBeamTilt")
                self._saved_tilts[self.probe_mode] = self._tilt()
            case "RestoreBeamTilt":
                if self.probe_mode not in self._saved_tilts:
                    raise CommandError("There is a RestoreBeamTilt, but beam tilt was not saved")
                self._set_tilt(self._saved_tilts.pop(self.probe_mode))
            case "SetDefocus":
                step = self._focus_step_um()
                self._set(defocus=1e3 * (step * round(numbers[0] / step) if self.column == "jeol" else numbers[0]))
            case "SetObjectiveStigmator":
                self._set(stigmator=complex(*numbers) * STIGMATOR_NM)
            case "SetBeamBlank":
                self._set(blanked=bool(numbers[0]))
            case "SetContinuous":
                self._record = replace(self._record, continuous=bool(numbers[1]))
            case "SetDoseFracParams":
                self._record = replace(self._record, save_frames=bool(numbers[2]))
            case "UseContinuousFrames":
                self._using_continuous = bool(numbers[0])
            case "StopContinuous":
                self.streaming_since = None
            case "Record":
                self._start_camera()
            case "WaitForNextFrame":
                self._next_frame()
            case "ImageProperties":
                if text not in self._buffers:
                    raise CommandError(f"There is no image in buffer {text}")
                self._variables["IMAGETICKTIME"] = round(self._buffers[text].arrived - self._started, 3)
            case "GetVariable" if text.upper() not in self._variables:
                raise CommandError(f"The variable {text} is not defined")

    def _reading(self, name: str, text: str) -> tuple[float | str, ...]:
        optics, mode, tilt = self.microscope.read(), self.microscope.describe().mode, self._tilt()
        rows, columns = self._buffers[text].pixels.shape if text in self._buffers else (0, 0)
        return {
            "ReportBeamTilt": (tilt.real, tilt.imag),
            "ReportDefocus": (optics.defocus / 1e3,),
            "ReportObjectiveStigmator": (optics.stigmator.real / STIGMATOR_NM, optics.stigmator.imag / STIGMATOR_NM),
            "ReportMag": (mode.magnification, 0, 0),
            "ReportHighVoltage": (mode.voltage_kv,),
            "ReportCurrentPixelSize": (mode.pixel_size_nm,),
            "ReportProbeMode": (self.probe_mode,),
            "ReportAlpha": (3 if self.column == "jeol" else -998,),
            "ReportLowDose": self.low_dose,
            "ReportProperty": (self._focus_step_um(),),
            "ReportCameraName": (self.camera,),
            "ReportBinning": (self.binning,),
            "ReportTickTime": (time.perf_counter() - self._started,),
            "ImageProperties": (columns, rows, self.binning, self.exposure_s, mode.pixel_size_nm, 3),
            "GetVariable": (self._variables.get(text.upper(), 0),),
        }.get(name, ())

    def _start_camera(self) -> None:
        self._set(blanked=False)  # EMscope.cpp 5669
        time.sleep(self.startup_s)
        if not self._record.continuous:
            self.saved_movies += self._record.save_frames
            self._expose(time.perf_counter(), "A")
            return
        self.streaming_since = time.perf_counter()
        while not self._using_continuous:  # for a person; MacroProcessor.cpp 1231
            if self._closing or not self.scripting:
                raise UserStop
            time.sleep(0.01)

    def _next_frame(self) -> None:
        """The first to arrive an exposure time from now, which may have begun earlier; CameraController.cpp 10795."""
        if self.streaming_since is None:
            raise CommandError("Continuous acquisition is not running")
        frames = math.ceil((time.perf_counter() - self.readout_s - self.streaming_since) / self.exposure_s)
        self._expose(self.streaming_since + max(frames, 0) * self.exposure_s, "B")
        self._buffers["A"] = Image(np.zeros_like(self._buffers["B"].pixels), time.perf_counter())  # soon overwritten

    def _expose(self, began: float, buffer: str) -> None:
        (changed_at, earlier), now = self._last_change, self.microscope.read()
        if began < changed_at:
            self.microscope.apply(earlier)
        pixels = np.ascontiguousarray(self.microscope.expose())
        if began < changed_at:
            self.microscope.apply(now)
        arrived = began + self.exposure_s + self.readout_s
        time.sleep(max(0.0, arrived - time.perf_counter()))
        self._buffers[buffer] = Image(pixels, arrived)

    def _focus_step_um(self) -> float:
        """JEOL's, which a Thermo column's properties hold too; EMscope.cpp 373, about_properties.htm 5420."""
        return 0.0058 if self.microscope.describe().mode.voltage_kv > 200 else 0.002

    def _tilt(self) -> complex:
        optics = self.microscope.read()
        return (optics.beam_tilt + optics.probe_tilt) / TILT_UNITS[self.column]

    def _set_tilt(self, value: complex) -> None:
        if self.column == "jeol":
            value = complex(round(value.real / JEOL_STEP), round(value.imag / JEOL_STEP)) * JEOL_STEP
        self._set(probe_tilt=value * TILT_UNITS[self.column] - self.microscope.read().beam_tilt)

    def _set(self, **changes: complex) -> None:
        before = self.microscope.read()
        if (after := replace(before, **changes)) != before:
            self._last_change = time.perf_counter(), before
            self.microscope.apply(after)


def _message(*integers: int, tail: bytes = b"") -> bytes:
    return struct.pack(f"<{len(integers) + 1}i", 4 * len(integers) + 4 + len(tail), *integers) + tail


def _items(flags: list[int], numbers: list[float], texts: list[str]) -> bytes:
    packed = struct.pack(f"<{len(flags)}i{len(numbers)}d", *flags, *numbers)
    packed += b"".join(text.encode() + b"\0" for text in texts)
    return packed + bytes(4 - len(packed) % 4)


def _report(values: tuple[float | str, ...], error: int = 0) -> bytes:
    numbers = [0 if isinstance(value, str) else value for value in values]
    tail = _items([isinstance(value, str) for value in values], numbers, [v for v in values if isinstance(v, str)])
    return _message(0, len(values) - 1, error, len(tail) // 4, tail=tail)


def main() -> None:
    from msgspec import structs

    from sim import VirtualMicroscope, named_scenario
    from sim.labs import LABS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=48888, help="0 picks a free one")
    parser.add_argument("--column", choices=TILT_UNITS, default="thermo")
    parser.add_argument("--lab", choices=LABS, default="cryo-300kv", help="its specimen, column and stage")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--miscalibrated", action="store_true", help="also rotate, skew and scale the knobs")
    parser.add_argument("--startup-s", type=float, default=1.2, help="the camera's delay before each Record")
    parser.add_argument("--truth-file", type=Path, help="the true aberrations, rewritten when a script ends")
    options = parser.parse_args()
    changes = {"seed": options.seed, "miscalibrated": options.miscalibrated, "paced": False}
    scenario = structs.replace(named_scenario(options.lab), frame_period_s=0.1, **changes)  # the stand-in sets the pace
    stand_in = StandIn(VirtualMicroscope(scenario, options.truth_file), options.column, options.port)
    stand_in.startup_s = options.startup_s
    print(f"listening on 127.0.0.1:{stand_in.port}", flush=True)
    with suppress(KeyboardInterrupt):
        stand_in.run()


if __name__ == "__main__":
    main()
