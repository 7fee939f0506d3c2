"""temscript's real server on loopback, with the virtual microscope in place of a Thermo Fisher column.

Example: python scripts/temscript_standin.py --port 8080 --miscalibrated
"""

from __future__ import annotations

import argparse
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

from temscript import NullMicroscope
from temscript.server import MicroscopeHandler, MicroscopeServer

from protocols import Driver

STIGMATOR_NM = 8000.0  # made up, and not what the bridge assumes
FOCUS_NM = 4e5  # made up: the unit of the focus, which runs from −1 to 1
SHIFT_LIMIT_M = 8e-6  # made up: beyond it, the image shift stays as it is


class Column(NullMicroscope):
    """Takes temscript's units, and treats dark field as its `Microscope` does."""

    def __init__(self, microscope: Driver) -> None:
        super().__init__()
        self.microscope = microscope
        microscope.enforces_limits = False  # a column knows nothing of tiltloop's limits
        self.family, self.cameras = "TITAN", ["CCD"]
        self.stored_tilt = 0j  # of dark field, which tilts the beam only while it is on
        self.set_column_valves_open(True)
        self.set_screen_position("UP")
        self._epoch = time.perf_counter() - microscope.now()

    def get_family(self):
        return self.family

    def get_cameras(self):
        return dict.fromkeys(self.cameras, super().get_cameras()["CCD"])

    def get_camera_param(self, name):
        return super().get_camera_param("CCD" if name in self.cameras else None)

    def get_voltage(self):
        return self.microscope.describe().mode.voltage_kv

    def get_beam_tilt(self):
        tilt = self.microscope.read().probe_tilt
        return tilt.real, tilt.imag

    def set_beam_tilt(self, tilt):
        if any(tilt):
            self.set_dark_field_mode("CARTESIAN")
        self.stored_tilt = complex(*tilt)
        self.set_dark_field_mode("CARTESIAN" if any(tilt) else "OFF")

    def set_dark_field_mode(self, mode):
        super().set_dark_field_mode(mode)
        self._set(probe_tilt=0j if mode == "OFF" else self.stored_tilt)

    def get_defocus(self):
        return self.microscope.read().defocus / FOCUS_NM

    def set_defocus(self, value):
        self._set(defocus=value * FOCUS_NM)

    def get_objective_stigmator(self):
        value = self.microscope.read().stigmator / STIGMATOR_NM
        return value.real, value.imag

    def set_objective_stigmator(self, value):
        self._set(stigmator=complex(*value) * STIGMATOR_NM)

    def get_beam_blanked(self):
        return self.microscope.read().blanked

    def set_beam_blanked(self, mode):
        self._set(blanked=bool(mode))

    def acquire(self, *names):
        self._catch_up()
        return {name: self.microscope.expose() for name in names if name in self.cameras}

    def _set(self, **changes):
        self._catch_up()
        self.microscope.apply(replace(self.microscope.read(), **changes))
        self.microscope.release()  # which writes the truth file

    def _catch_up(self):
        """Frames are stamped by the wall clock, so the specimen has to drift by it too."""
        self.microscope.wait(max(0.0, time.perf_counter() - self._epoch - self.microscope.now()))


class Projection:
    """The properties that only a program on the microscope's PC can reach."""

    LensProgram = 1

    def __init__(self, column: Column) -> None:
        self._column, self._zero_nm = column, 0.0

    @property
    def Defocus(self):
        return 1e-9 * (self._column.microscope.read().defocus - self._zero_nm)

    @Defocus.setter
    def Defocus(self, metres):
        self._column._set(defocus=self._zero_nm + 1e9 * metres)

    @property
    def ImageBeamShift(self):
        shift = 1e-9 * self._column.microscope.read().image_shift
        return shift.real, shift.imag

    @ImageBeamShift.setter
    def ImageBeamShift(self, metres):
        if abs(complex(*metres)) <= SHIFT_LIMIT_M:
            self._column._set(image_shift=1e9 * complex(*metres))

    def ResetDefocus(self):
        self._zero_nm = self._column.microscope.read().defocus


class LocalInstrument:
    """Stands for `temscript.GetInstrument`, `temscript.Microscope` and `temscript._com` on the microscope's PC."""

    def __init__(self, microscope: Driver) -> None:
        self.column = Column(microscope)
        self.illumination, self.projection = SimpleNamespace(RotationCenter=(0.0, 0.0)), Projection(self.column)
        self._threads_with_com = {threading.current_thread()}  # the one that imports temscript

    def initialize_com(self):
        self._threads_with_com.add(threading.current_thread())

    def GetInstrument(self):
        return self._in_this_thread(SimpleNamespace(Illumination=self.illumination, Projection=self.projection))

    def Microscope(self):
        return self._in_this_thread(self.column)

    def _in_this_thread(self, target):
        if (owner := threading.current_thread()) not in self._threads_with_com:
            raise OSError("CoInitialize has not been called")

        class Interface:
            def __getattr__(self, name):
                if threading.current_thread() is not owner:
                    raise OSError("the interface was marshalled for a different thread")
                return getattr(target, name)

        return Interface()


class _Quiet(MicroscopeHandler):
    def log_message(self, *_):
        pass


class StandIn(MicroscopeServer):
    """Binds loopback only: temscript's own default is every interface."""

    def __init__(self, microscope: Driver, port: int = 0) -> None:
        super().__init__(("127.0.0.1", port), lambda: Column(microscope))
        self.RequestHandlerClass = _Quiet
        self.port = self.server_address[1]

    def run(self) -> None:
        with self:
            self.serve_forever(poll_interval=0.02)

    def stop(self) -> None:
        self.shutdown()


def main() -> None:
    from sim import Scenario, VirtualMicroscope

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8080, help="0 picks a free one")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--miscalibrated", action="store_true", help="also rotate, skew and scale the knobs")
    parser.add_argument("--truth-file", type=Path, help="the true aberrations, rewritten after each setting")
    options = parser.parse_args()
    scenario = Scenario(seed=options.seed, miscalibrated=options.miscalibrated, paced=False)
    stand_in = StandIn(VirtualMicroscope(scenario, options.truth_file), options.port)
    print(f"listening on 127.0.0.1:{stand_in.port}, {scenario.camera.pixel_size_nm} nm a pixel", flush=True)
    with suppress(KeyboardInterrupt):
        stand_in.run()


if __name__ == "__main__":
    main()
