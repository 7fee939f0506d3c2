"""The script in which SerialEM runs a client's commands."""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any

from protocols.drivers.serialem_process import ClientProcess, Command, Stopped
from protocols.errors import Busy, MicroscopeError, Unreachable


class OverShiftLimit(MicroscopeError):
    """SerialEM then fails every command, after running it, and repeats the message of an earlier error."""

    def __init__(self) -> None:
        super().__init__(
            "SerialEM fails every command, as it does while the image shift is beyond the limit in its Script "
            "Controls; reset the image shift, or turn that limit off"
        )


class Script(ABC):
    """When a script ends, SerialEM restores the saved beam tilt and the camera sets.

    So whatever relies on those holds only while `number` stays the same.
    """

    number = 0  # of the script that is running, or else of the next

    def __call__(self, *command: Any) -> Any:
        """Takes a command's name and arguments, and returns what it reports. Raises `Stopped` after STOP."""
        try:
            return self._call(*command)
        except (Busy, Unreachable):
            raise
        except MicroscopeError as error:
            if type(error) is MicroscopeError and not self._answers():
                raise OverShiftLimit from error
            raise

    def optional(self, *command: Any) -> Any:
        """As a call, but returns None if the command fails, as one does that an older SerialEM lacks."""
        try:
            return self(*command)
        except (Busy, Unreachable, OverShiftLimit):
            raise
        except MicroscopeError:
            return None

    @abstractmethod
    def before_exit(self, *command: Any) -> None:
        """Has this command run when we leave, to put back what SerialEM would not. The latest runs first."""

    @abstractmethod
    def exit(self) -> None:
        """Leaves SerialEM to its operator."""

    @abstractmethod
    def _call(self, *command: Any) -> Any: ...

    def _answers(self) -> bool:
        try:
            self._call("ReportBeamTilt")
        except (Busy, Unreachable):
            raise
        except MicroscopeError:
            return False
        return True


class ExternalScript(Script):
    """It begins with its first command, and that stops the operator's live view for good.

    It ends with `exit`, the operator's STOP or a lost connection.
    """

    def __init__(self, client: ClientProcess) -> None:
        self._client = client
        self._running = False
        self._before_exit: list[Command] = []

    def before_exit(self, *command: Any) -> None:
        self._before_exit.append(command)

    def exit(self) -> None:
        with suppress(Stopped, MicroscopeError):
            while self._before_exit:
                self._call(*self._before_exit.pop())
        if self._running:
            self._ended()
            try:
                self._client.call("Exit")
            except (Stopped, MicroscopeError):
                self._client.close()

    def _call(self, *command: Any) -> Any:
        try:
            if not self._running:
                self._begin()
            return self._client.call(*command)
        except (Busy, Unreachable, Stopped):
            self._ended()
            raise

    def _begin(self) -> None:
        self._running = True
        if self._navigator_is_acquiring():
            # The Navigator may take this script for its own. After Exit or NoMessageBoxOnError it would then go on to
            # the next item. A lost connection leaves the stage where it is.
            self._client.close()
            raise Busy("SerialEM's Navigator is in an acquisition, which is paused or stopped")
        self._client.call("NoMessageBoxOnError")
        self._client.call("SuppressReports")

    def _navigator_is_acquiring(self) -> bool:
        try:
            return bool(self._client.call("ReportIfNavAcquiring")[0])
        except (Busy, Unreachable):
            raise
        except MicroscopeError:  # an older SerialEM cannot say
            return False

    def _ended(self) -> None:
        self._running, self._before_exit, self.number = False, [], self.number + 1
