"""A stand-in for SerialEM's external Python socket, on loopback, with the virtual microscope behind it.

It speaks the few commands that `tiltloop bridge serialem` uses, as PythonServer.cpp in SerialEM's source does.
Example: python scripts/serialem_standin.py --port 48888 --column jeol
"""

from __future__ import annotations

import argparse
import socket
import struct
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from protocols import Driver

# Positions in SerialEM's MacroMasterList.h, which only ever grows at its end.
CODES = {
    "Exit": 8,
    "NoMessageBoxOnError": 43,
    "SuppressReports": 257,
    "Record": 75,
    "SetDefocus": 200,
    "SetBeamTilt": 244,
    "SetObjectiveStigmator": 250,
    "SetBeamBlank": 459,
    "ReportBeamTilt": 246,
    "ReportDefocus": 300,
    "ReportObjectiveStigmator": 256,
    "ReportMag": 297,
    "ReportHighVoltage": 412,
    "ReportCurrentPixelSize": 578,
    "ReportProbeMode": 309,
    "ReportAlpha": 307,
    "ReportLowDose": 530,
}
COMMAND, OK_TO_RUN, GET_IMAGE = 1, 3, 4
BUSY, STOP_PENDING = -9, -10
FAILED, NORMAL_EXIT, USER_STOP = 1, -123456, -234561
MRC_MODES = {"uint8": 0, "int16": 1, "float32": 2, "uint16": 6}
TILT_UNITS = {"thermo": 1e-3, "jeol": 0.6e-3}  # rad per mrad, and per percent of a made-up full scale
JEOL_STEP = 100 / 32768  # percent
STIGMATOR_NM = 8000.0  # made up, and not what the bridge assumes


class StandIn:
    """`occupied`, `press_stop`, `stop_in`, `fail_in`, `record_s` and `low_dose` play the operator and the faults."""

    def __init__(self, microscope: Driver, column: str = "thermo", port: int = 0) -> None:
        self.microscope, self.column = microscope, column
        self.scripting = self.occupied = self._stop_pending = self._closing = False
        self.stop_in: str | None = None
        self.fail_in: str | None = None
        self.record_s = 0.0
        self.low_dose = (0, -1)
        self.log: list[str] = []
        self._image = np.zeros((0, 0), np.uint16)
        self._epoch = time.perf_counter() - microscope.now()
        self._listener = socket.create_server(("127.0.0.1", port))
        self.port = self._listener.getsockname()[1]

    def press_stop(self) -> None:
        self._stop_pending, self.scripting = self.scripting, False

    def run(self) -> None:
        self._listener.settimeout(0.05)
        with self._listener:
            while not self._closing:
                with suppress(OSError), self._listener.accept()[0] as connection, connection.makefile("rb") as stream:
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    while len(size := stream.read(4)) == 4:
                        connection.sendall(self._answer(stream.read(struct.unpack("<i", size)[0] - 4)))
                if self.scripting:
                    self.scripting = False
                    self.microscope.release()

    def stop(self) -> None:
        self._closing = True

    def _answer(self, request: bytes) -> bytes:
        (operation,) = struct.unpack_from("<i", request)
        if operation == OK_TO_RUN:
            granted = not (self.scripting or self.occupied)
            self.scripting |= granted
            self._stop_pending = False
            return _message(0, granted)
        if not self.scripting:
            if self._stop_pending or self.occupied:
                refusal, self._stop_pending = STOP_PENDING if self._stop_pending else BUSY, False
                return _message(refusal)
            self.scripting = True
        if operation == GET_IMAGE:
            image = self._image
            layout = (MRC_MODES[image.dtype.name], image.strides[0], image.shape[1], image.shape[0], image.nbytes)
            return _message(0, *layout, 1) + image.tobytes()
        _, code, last, _ = struct.unpack_from("<4i", request)
        arguments = struct.unpack_from(f"<{last + 1}d", request, 16 + 4 * (last + 1))[1:] if last else ()
        return self._command(next((name for name in CODES if CODES[name] == code), f"command {code}"), arguments)

    def _command(self, name: str, arguments: tuple[float, ...]) -> bytes:
        self.log.append(name)
        if name in ("Exit", self.stop_in):
            self.scripting, self.stop_in = False, None if name == self.stop_in else self.stop_in
            self.microscope.release()
            return _report((), NORMAL_EXIT if name == "Exit" else USER_STOP)
        if name == self.fail_in or name not in CODES:
            text = f"{name} failed".encode()
            return _message(
                0, 0, FAILED, 4 + len(text) // 4, tail=struct.pack(f"<id{len(text) // 4 * 4 + 4}s", 1, 0, text)
            )
        # The bridge stamps frames by the wall clock, so the specimen has to drift by it too.
        self.microscope.wait(max(0.0, time.perf_counter() - self._epoch - self.microscope.now()))
        if name.startswith("Set"):
            self._set(name, complex(*arguments))
        elif name == "Record":
            time.sleep(self.record_s)
            self._image = np.ascontiguousarray(self.microscope.expose())
        return _report(self._readings().get(name, ()))

    def _set(self, name: str, value: complex) -> None:
        optics = self.microscope.read()
        if name == "SetBeamTilt" and self.column == "jeol":
            value = complex(round(value.real / JEOL_STEP), round(value.imag / JEOL_STEP)) * JEOL_STEP
        changes = {
            "SetBeamTilt": {"probe_tilt": value * TILT_UNITS[self.column] - optics.beam_tilt},
            "SetDefocus": {"defocus": value.real * 1e3},
            "SetObjectiveStigmator": {"stigmator": value * STIGMATOR_NM},
            "SetBeamBlank": {"blanked": bool(value)},
        }
        self.microscope.apply(replace(optics, **changes[name]))

    def _readings(self) -> dict[str, tuple[float, ...]]:
        optics, mode = self.microscope.read(), self.microscope.describe().mode
        tilt = (optics.beam_tilt + optics.probe_tilt) / TILT_UNITS[self.column]
        return {
            "ReportBeamTilt": (tilt.real, tilt.imag),
            "ReportDefocus": (optics.defocus / 1e3,),
            "ReportObjectiveStigmator": (optics.stigmator.real / STIGMATOR_NM, optics.stigmator.imag / STIGMATOR_NM),
            "ReportMag": (mode.magnification, 0, 0),
            "ReportHighVoltage": (mode.voltage_kv,),
            "ReportCurrentPixelSize": (mode.pixel_size_nm,),
            "ReportProbeMode": (1,),
            "ReportAlpha": (3 if self.column == "jeol" else -998,),
            "ReportLowDose": self.low_dose,
        }


def _message(*integers: int, tail: bytes = b"") -> bytes:
    return struct.pack(f"<{len(integers) + 1}i", 4 * len(integers) + 4 + len(tail), *integers) + tail


def _report(values: tuple[float, ...], error: int = 0) -> bytes:
    count = len(values)
    tail = struct.pack(f"<{count}i{count}di", *[0] * count, *values, 0)
    return _message(0, count - 1, error, len(tail) // 4, tail=tail)


def main() -> None:
    from sim import Scenario, VirtualMicroscope

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=48888, help="0 picks a free one")
    parser.add_argument("--column", choices=TILT_UNITS, default="thermo")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--miscalibrated", action="store_true", help="also rotate, skew and scale the knobs")
    parser.add_argument("--truth-file", type=Path, help="the true aberrations, rewritten when a script ends")
    options = parser.parse_args()
    scenario = Scenario(seed=options.seed, miscalibrated=options.miscalibrated, paced=False)
    stand_in = StandIn(VirtualMicroscope(scenario, options.truth_file), options.column, options.port)
    print(f"listening on 127.0.0.1:{stand_in.port}", flush=True)
    with suppress(KeyboardInterrupt):
        stand_in.run()


if __name__ == "__main__":
    main()
