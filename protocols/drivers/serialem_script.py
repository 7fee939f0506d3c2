"""The external script in which SerialEM runs a client's commands."""

from __future__ import annotations

from typing import Any

from protocols.drivers.serialem_process import ClientProcess, Stopped
from protocols.errors import Busy, MicroscopeError, Unreachable


class Script:
    """A script begins with its first command, and that stops the operator's live view for good.

    It ends with `exit`, the operator's STOP or a lost connection. SerialEM then restores the saved beam tilt and the
    Record parameters, so whatever relies on those holds only while `number` stays the same.
    """

    def __init__(self, client: ClientProcess) -> None:
        self._client = client
        self._running = False
        self.number = 0  # of the script that is running, or else of the next

    def __call__(self, *command: Any) -> Any:
        """Takes a command's name and arguments, and returns what it reports. Raises `Stopped` after STOP."""
        try:
            if not self._running:
                self._client.call("NoMessageBoxOnError")
                self._running = True
                self._client.call("SuppressReports")
            return self._client.call(*command)
        except (Busy, Unreachable, Stopped):
            self._ended()
            raise

    def optional(self, *command: Any) -> Any:
        """As a call, but returns None if the command fails, as one does that an older SerialEM lacks."""
        try:
            return self(*command)
        except (Busy, Unreachable):
            raise
        except MicroscopeError:
            return None

    def exit(self) -> None:
        if self._running:
            self._ended()
            try:
                self._client.call("Exit")
            except (Stopped, MicroscopeError):
                self._client.close()

    def _ended(self) -> None:
        self._running, self.number = False, self.number + 1
