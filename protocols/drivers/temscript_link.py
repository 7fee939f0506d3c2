"""The connection to temscript, with its failures as tiltloop's errors."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from http.client import HTTPException, InvalidURL
from typing import Any

from protocols.errors import BadInput, MicroscopeError, Refused, Unreachable

CALL_WAIT_S = 120.0  # longer than any exposure and its readout


class Failed(MicroscopeError):
    """temscript answered with an error."""


class TemscriptLink:
    """With no `host`, the instrument of this PC. It is opened by the first call, since COM is bound to a thread.

    A call to a server may take `CALL_WAIT_S`, or `timeout_s()` if that is longer.
    """

    def __init__(self, host: str | None, port: int, timeout_s: Callable[[], float]) -> None:
        if host is not None and (not host or "/" in host or host.count(":") == 1):
            raise BadInput(f"host={host}: give the name or address of the microscope's PC alone, and the port as port=")
        self.local = host is None
        self._host, self._port, self._timeout_s = host, port, timeout_s
        self._microscope: Any = None
        self._illumination: Any = None

    def __call__(self, method: str, *arguments: Any) -> Any:
        """Calls a method of temscript's `Microscope` or `RemoteMicroscope`, and returns its result."""
        self._microscope = self._microscope or self._open()
        try:
            return getattr(self._microscope, method)(*arguments)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # its client leaves an error reply's socket open in them
            if self.local or not isinstance(error, OSError | HTTPException):
                raise Failed(f"temscript failed in {method}: {error}") from error
            self._microscope = None  # its client cannot go on after a broken exchange
            raise self._unreachable(error) from error

    def rotation_centre(self) -> complex:
        """Returns it in temscript's nominal rad, or 0 through a server."""
        return complex(*self._illumination.RotationCenter) if self.local else 0j

    def set_rotation_centre(self, tilt: complex) -> None:
        if not self.local:
            raise Refused("temscript's server cannot set the rotation centre")
        self._illumination.RotationCenter = (tilt.real, tilt.imag)

    def _open(self) -> Any:
        try:
            import temscript
        except ImportError as error:
            raise BadInput(
                f"temscript cannot be imported ({error}); install it with `pip install temscript`"
            ) from error
        if self.local:
            try:
                self._illumination = temscript.GetInstrument().Illumination
                return temscript.Microscope()
            except Exception as error:
                raise Unreachable(
                    f"temscript finds no microscope on this PC ({error}); to use its server, pass --option host=ADDRESS"
                ) from error
        try:  # JSON, because its other transport would unpickle whatever answers
            timeout_s = max(CALL_WAIT_S, self._timeout_s())
            return temscript.RemoteMicroscope((self._host, self._port), transport="JSON", timeout=timeout_s)
        except InvalidURL as error:
            raise BadInput(f"host={self._host!r} is not the name or address of a PC") from error
        except (OSError, HTTPException, KeyError, RuntimeError, ValueError) as error:
            raise self._unreachable(error) from error

    def _unreachable(self, error: Exception) -> Unreachable:
        return Unreachable(
            f"no temscript server of version 2 answers at {self._host}:{self._port} ({error}); "
            "start temscript-server on the microscope's PC"
        )
