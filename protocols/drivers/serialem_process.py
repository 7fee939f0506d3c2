"""SerialEM's official client, in a child process: it holds the GIL while it waits, and waits without a limit."""

from __future__ import annotations

import atexit
import importlib
import multiprocessing
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np

from protocols.errors import BadInput, Busy, MicroscopeError, Unreachable

CALL_WAIT_S = 120.0  # longer than any exposure and its readout
Command: TypeAlias = tuple[Any, ...]  # a function's name, then its arguments


class Stopped(Exception):
    """The script was ended by someone else, and SerialEM removes the probe tilt."""

    def __init__(self, cause: str = "the operator pressed STOP in SerialEM") -> None:
        super().__init__(cause)


class ClientProcess:
    """A call may take `CALL_WAIT_S`, or `timeout_s()` if that is longer."""

    def __init__(self, host: str, port: int, timeout_s: Callable[[], float] = lambda: 0.0) -> None:
        self._server, self._timeout_s = (port, host), timeout_s
        self._child: tuple[multiprocessing.process.BaseProcess, Any] | None = None

    def call(self, *command: Any) -> Any:
        try:
            pipe = self._start()
            pipe.send(command)
            if not pipe.poll(wait_s := max(CALL_WAIT_S, self._timeout_s())):
                raise TimeoutError(f"no reply in {wait_s:.0f} s; look for a message box in SerialEM")
            outcome = pipe.recv()
        except (OSError, EOFError) as error:
            self.close()
            raise Unreachable(f"SerialEM's client failed in {command[0]}: {str(error) or 'it exited'}") from error
        if isinstance(outcome, Unreachable | Stopped):
            self.close()  # the client would go on believing that its script is running, and so join someone else's
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def close(self) -> None:
        """SerialEM ends external control when its client disconnects."""
        if self._child:
            (process, pipe), self._child = self._child, None
            process.kill()
            process.join()
            pipe.close()
            atexit.unregister(self.close)

    def _start(self) -> Any:
        if not self._child:
            context = multiprocessing.get_context("spawn")
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, self._server), daemon=True)
            process.start()
            theirs.close()
            self._child = process, ours
            atexit.register(self.close)
        return self._child[1]


def _serve(pipe: Any, server: tuple[int, str]) -> None:
    # Ctrl-C and a service manager signal the whole group, and the bridge still needs us to remove the tilt.
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    with suppress(EOFError, OSError):
        while True:
            pipe.send(_run(pipe.recv(), server))


def _run(command: Command, server: tuple[int, str]) -> Any:
    name, *arguments = command
    try:
        serialem = importlib.import_module("serialem")
    except ImportError as error:
        return BadInput(f"SerialEM's Python client cannot be imported ({error}); see docs/how-to/serialem.md")
    try:
        serialem.ConnectToSEM(*server)  # does nothing while connected
    except serialem.SEMmoduleError:
        return Unreachable(
            f"SerialEM does not answer at {server[1]}:{server[0]}; start it with the property EnableExternalPython 1"
        )
    try:
        result = getattr(serialem, name)(*arguments)
        return np.array(result) if name == "bufferImage" else result
    except Exception as raised:
        # bufferImage sets its error and reports success, which Python wraps in a SystemError.
        cause = raised.__cause__ or raised
        if isinstance(cause, serialem.SEMexited):
            return None if name == "Exit" and "STOP" not in str(cause) else Stopped()
        if isinstance(cause, serialem.SEMmoduleError) and "busy" in str(cause):
            return Busy("SerialEM is busy with a task or a script")
        kind = Unreachable if isinstance(cause, serialem.SEMmoduleError) and "socket" in str(cause) else MicroscopeError
        return kind(f"SerialEM failed in {name}: {cause}")
