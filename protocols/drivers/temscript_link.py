"""The connection to temscript, with its failures as tiltloop's errors."""

from __future__ import annotations

import sys
import threading
import traceback
from collections.abc import Callable
from http.client import HTTPException, InvalidURL
from typing import Any

from protocols.errors import BadInput, MicroscopeError, Refused, Unreachable

CALL_WAIT_S = 120.0  # longer than any exposure and its readout


class Failed(MicroscopeError):
    """temscript answered with an error."""


class TemscriptLink:
    """With no `host`, the instrument of this PC. Each thread opens it anew, since COM is bound to a thread.

    A call to a server may take `CALL_WAIT_S`, or `timeout_s()` if that is longer.
    """

    def __init__(self, host: str | None, port: int, timeout_s: Callable[[], float]) -> None:
        if host is not None and (not host or "/" in host or host.count(":") == 1):
            raise BadInput(f"host={host}: give the name or address of the microscope's PC alone, and the port as port=")
        self.local = host is None
        self._host, self._port, self._timeout_s = host, port, timeout_s
        self._opened = threading.local()

    def __call__(self, method: str, *arguments: Any) -> Any:
        """Calls a method of temscript's `Microscope` or `RemoteMicroscope`, and returns its result."""
        microscope = self._microscope()
        try:
            return getattr(microscope, method)(*arguments)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # its client leaves an error reply's socket open in them
            if self.local or not isinstance(error, OSError | HTTPException):
                raise Failed(f"temscript failed in {method}: {error}") from error
            self._opened.microscope = None  # its client cannot go on after a broken exchange
            raise self._unreachable(error) from error

    def part(self, name: str) -> Any:
        """Returns the instrument's `Illumination` or `Projection`, which have properties that a server lacks."""
        if not self.local:
            raise Refused("temscript's server cannot set that; run the bridge on the microscope's PC")
        self._microscope()
        return getattr(self._opened.instrument, name)

    def _microscope(self) -> Any:
        if getattr(self._opened, "microscope", None) is None:
            self._opened.microscope = self._open()
        return self._opened.microscope

    def _open(self) -> Any:
        try:
            import temscript
        except ImportError as error:
            raise BadInput(
                f"temscript cannot be imported ({error}); install it with `pip install temscript`"
            ) from error
        if self.local:
            try:
                if com := sys.modules.get("temscript._com"):  # temscript does this only in the thread that imports it
                    com.initialize_com()
                self._opened.instrument = temscript.GetInstrument()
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
