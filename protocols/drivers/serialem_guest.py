"""SerialEM through the relay, which runs inside someone else's script and must leave that as it was."""

from __future__ import annotations

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from protocols.drivers import serialem_relay
from protocols.drivers.serialem import SerialEM
from protocols.drivers.serialem_camera import SerialEMCamera
from protocols.drivers.serialem_low_dose import Area
from protocols.drivers.serialem_process import CALL_WAIT_S, Stopped
from protocols.drivers.serialem_script import OverShiftLimit, Script
from protocols.errors import MicroscopeError, Refused
from protocols.microscope import MAX_FRAME_BYTES, Description

Channel: Any = serialem_relay.Channel  # that file has no types, for the sake of old Pythons
HEARTBEAT_S = 2.0  # well within the silence after which the relay gives up and removes the probe tilt
GREETING_S = 5.0
GONE = "the relay has gone: someone pressed STOP in SerialEM, or the connection was lost"
SAVED_TILT = (
    "the calling script has saved a beam tilt, as every image shift with coma compensation does, and SerialEM would go "
    "back to it; call the relay before that, after RestoreBeamTilt, or as a pre-script of its own"
)


class RelayScript(Script):
    """The script of a relay that has connected. Raises `Stopped` unless the relay holds the `secret`.

    However the connection ends, the relay or SerialEM removes the probe tilt.
    """

    def __init__(self, connection: socket.socket, secret: str, timeout_s: float = 0.0) -> None:
        self._connection, self._sending, self._over = connection, threading.Lock(), ""
        connection.settimeout(GREETING_S)
        try:
            self._channel = Channel(connection, secret, False)
            self._channel.send({})  # from which a relay with another secret learns the cause
            self.request: object = self._channel.receive()[0]
        except (OSError, serialem_relay.Failure) as error:
            raise Stopped(str(error)) from error
        connection.settimeout(max(CALL_WAIT_S, timeout_s))

    @contextmanager
    def kept_alive(self) -> Iterator[None]:
        done = threading.Event()

        def beat() -> None:
            with suppress(Stopped):
                while not done.wait(HEARTBEAT_S):
                    self._send({})

        (thread := threading.Thread(target=beat, name="heartbeat", daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def finish(self, result: dict[str, Any]) -> None:
        """Hands over the result, if the relay is still there."""
        with suppress(Stopped):
            self._send({"result": result})

    def before_exit(self, *command: Any) -> None:
        self._send({"before_exit": command})

    def exit(self) -> None:
        """Exit would end the caller too, so the stop is given up."""
        self._over = "the probe mode has changed; the other mode's beam tilt is restored when the script ends"
        raise Stopped(self._over)

    def _call(self, *command: Any) -> Any:
        if self._over:
            raise Stopped(self._over)
        self._send({"call": command})
        try:
            reply, pixels = self._channel.receive(MAX_FRAME_BYTES)
        except (OSError, serialem_relay.Failure) as error:
            raise self._hang_up() from error
        if "error" in reply:
            raise MicroscopeError(f"SerialEM failed in {command[0]}: {reply['error']}")
        if "shape" in reply:
            return np.frombuffer(pixels, f"<{reply['type']}").reshape(reply["shape"])
        return tuple(values) if isinstance(values := reply["values"], list) else values

    def _send(self, message: dict[str, Any]) -> None:
        try:
            with self._sending:
                self._channel.send(message)
        except OSError as error:
            raise self._hang_up() from error

    def _hang_up(self) -> Stopped:
        self._over = GONE
        with suppress(OSError):
            self._connection.shutdown(socket.SHUT_RDWR)
        return Stopped(GONE)


class _GuestCamera(SerialEMCamera):
    def _prepare(self) -> None:
        """RestoreCameraSet would undo the caller's own changes too, so only what can be read is changed."""
        if (movie := self._script.optional("ReportDoseFracParams", self._set)) and any(movie[:3]):
            self._script.before_exit("SetDoseFracParams", self._set, *map(int, movie[:3]))
            self._script("SetDoseFracParams", self._set, 0, 0, 0)


class SerialEMGuest(SerialEM):
    """For one visit of a relay. `options` are those of `SerialEM`, and `name` takes the place of its own."""

    def __init__(self, script: RelayScript, name: str | None, **options: Any) -> None:
        self._relay, self._given_name = script, name
        super().__init__(**options)

    def describe(self) -> Description:
        found = replace(super().describe(), image_shift_limit=None)  # the caller's shift is not ours to move
        if not self._given_name:
            return found
        return replace(found, name=self._given_name, former_names=(found.name, *found.former_names))

    def busy(self) -> bool:
        return False  # the caller's own images are no reason to wait

    def claim(self) -> None:
        if self._claimed:
            return
        with self._scripting() as script:
            self._low_dose.enter()
            try:
                script("SaveBeamTilt")
            except OverShiftLimit:
                raise
            except MicroscopeError as error:
                raise Refused(SAVED_TILT) from error
            script("RestoreBeamTilt")
            self._operator_has_taken_an_image(0.0)
            self._tilt.read_probe(controlled=False)
            self._claimed = True

    def release(self) -> None:
        """The relay puts everything back when it gets the result."""

    def area_offset_nm(self) -> complex:
        """Returns the image shift from Record to the Low Dose area of this visit."""
        with self._scripting():
            return self._low_dose.offset_nm()

    def target_defocus_nm(self) -> float:
        """Returns the target of SerialEM's own autofocus."""
        with self._scripting() as script:
            return float(1e3 * script("ReportTargetDefocus"))

    def _script_and_camera(self, area: Area, continuous: bool) -> tuple[Script, SerialEMCamera]:
        return self._relay, _GuestCamera(self._relay, area, continuous=False)

    def _hand_back(self) -> None:
        pass

    def _obey_stop(self, cause: str) -> None:
        self._stopped = cause
        self._tilt.script_ended()
