"""SerialEM's two Python sockets, and the life of a script. Each method in capitals is the command of that name."""

from __future__ import annotations

import select
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from protocols import Driver
from scripts.serialem_standin import wire
from scripts.serialem_standin.camera import Camera, Image, UserStop
from scripts.serialem_standin.column import SHIFT_TO_UM, CommandError
from scripts.serialem_standin.wrapper import wrapped

NAVIGATOR_STATES = {"idle": 0, "running": 1, "paused": 2, "script stopped": 8, "ended": 0}
PYTHON_WAIT_S = 600.0  # SerialEM itself waits without end


class StandIn(Camera):
    """The public attributes and methods play the operator and the faults, and count what SerialEM was made to do.

    `port` takes external programs. Scripts that SerialEM runs itself have a port of their own.
    """

    def __init__(self, microscope: Driver, column: str = "thermo", port: int = 0) -> None:
        super().__init__(microscope, column)
        self.occupied = self.live_view = self.resumable = False
        self.navigator = "idle"
        self.stop_in: str | None = None
        self.fail_in: str | None = None
        self.lacks: set[str] = set()  # commands that came after this version
        self.on_command: Callable[[str], None] = lambda name: None  # is called before each one runs
        self.refuse_s = 5.0  # PythonServer.cpp 311
        self.script_shift_limit_um: float | None = None  # of Script Controls
        self.python, self.modules = sys.executable, ""  # the program for Python scripts, and the client's folder
        self.process: subprocess.Popen[str] | None = None  # of the Python script that is running
        self.log: list[str] = []
        self.persistent: dict[str, float | str] = {}
        self.scripts = self.refusals = self.message_boxes = self.skipped_items = self.try_level = 0
        self.no_message_box = self.reports_suppressed = False
        self._external = self._stop_pending = self._closing = self._in_command = self._derailed = False
        self._last_reply, self._last_error = wire.report(()), ""
        self._epoch = self._started - microscope.now()
        self._listeners = [socket.create_server(("127.0.0.1", each)) for each in (port, 0)]
        self._current: list[socket.socket | None] = [None, None]
        self.port, self._internal_port = (listener.getsockname()[1] for listener in self._listeners)

    def press_stop(self) -> None:
        """Python is killed outright; MacroProcessor.cpp 1662."""
        self._stop_pending, self.streaming_since = self.scripting and self._external, None
        if process := self.process:
            process.kill()
            process.wait()
        self._end_script(completed=False)

    @contextmanager
    def script(self) -> Iterator[None]:
        """A script in SerialEM's own language. Inside it, call commands as methods, and `call_python`."""
        self._begin_script(external=False)
        try:
            yield
        finally:
            self._end_script(completed=True)

    def call_python(self, text: str, *arguments: str) -> str:
        """Runs a Python script to its end, and returns what it logged. If it fails, so does the calling script."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen([self.python], **pipes) as self.process:
            try:
                program = wrapped(text, arguments, self.modules, self._internal_port)
                logged = self.process.communicate(program, PYTHON_WAIT_S)[0]
            finally:
                self.process.kill()
        while self._in_command:
            time.sleep(0.005)
        failed, self.process = self.process.returncode, None
        if failed:
            self._end_script(completed=False)
        return logged

    def run(self) -> None:
        """A new connection closes the one before it; BaseServer.cpp 298."""
        threads = []
        with self._listeners[0], self._listeners[1]:
            while not self._closing:
                for listener in select.select(self._listeners, [], [], 0.02)[0]:
                    which, connection = self._listeners.index(listener), listener.accept()[0]
                    evicted, self._current[which] = self._current[which], connection
                    _hang_up(evicted)
                    threads.append(threading.Thread(target=self._serve, args=(connection, not which), daemon=True))
                    threads[-1].start()
        self._end_script(completed=False)
        for connection in self._current:
            _hang_up(connection)
        for thread in threads:
            thread.join()

    def stop(self) -> None:
        self._closing = True

    def Exit(self, _status=0, error=""):
        """From a called script, it ends the caller too."""
        if error:
            print(error, file=sys.stderr)
        self._end_script(completed=not error)

    def NoMessageBoxOnError(self, on=1):
        self.no_message_box = bool(on)

    def SuppressReports(self, on=1):
        self.reports_suppressed = bool(on)

    def StartTry(self, _quiet=0):
        self.try_level += 1

    def EndTry(self):
        self.try_level = max(0, self.try_level - 1)

    def GetVariable(self, name):
        if (value := (self.persistent | self.variables).get(name.upper())) is None:
            raise CommandError(f"The variable {name} is not defined")
        return value

    def SetPersistentVar(self, name, text):
        self.persistent[name.upper()] = text

    def SetFloatVariable(self, name, value, persistent=0):
        (self.persistent if persistent else self.variables)[name.upper()] = value

    def ReportIfNavAcquiring(self):
        return NAVIGATOR_STATES[self.navigator] > 0, NAVIGATOR_STATES[self.navigator]

    def SkipAcquiringNavItem(self):
        self.skipped_items += 1

    def _serve(self, connection: socket.socket, external: bool) -> None:
        with suppress(OSError), connection, connection.makefile("rb") as stream:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while len(size := stream.read(4)) == 4:
                request = stream.read(struct.unpack("<i", size)[0] - 4)
                connection.sendall(self._answer_external(request) if external else self._answer_internal(request))
        if external and self._current[0] is connection and self._external:  # whoever's it is; MacroProcessor.cpp 1093
            self._end_script(completed=False)

    def _grant_control(self) -> bool:
        """Live view, a stopped script and a paused Navigator do not count as busy; MacroProcessor.cpp 1276."""
        # The request clears a flag that a running Python script shares; PythonServer.cpp 306.
        self._derailed |= self.process is not None and not self._in_command
        if self.occupied or self.scripting:
            self.refusals += 1
            time.sleep(self.refuse_s)
            return False
        self._begin_script(external=True)
        return True

    def _begin_script(self, external: bool) -> None:
        """Live view is stopped, and not started again; MacroProcessor.cpp 1315. A stopped script is replaced."""
        if self.live_view:
            self._buffers["A"] = Image(np.zeros((64, 64), np.uint16), time.perf_counter())
        self.scripts += 1
        self.scripting, self._external, self.streaming_since, self.try_level = True, external, None, 0
        self.live_view = self.resumable = self.no_message_box = self.reports_suppressed = False
        self._using_continuous = self._stop_pending = self._derailed = False
        self.script_sets, self.variables = dict(self.sets), {}

    def _end_script(self, completed: bool) -> None:
        """It leaves a stream of frames running, and the image shift and the Low Dose area as they are."""
        if not self.scripting:
            return
        self._restore_saved()
        if self.navigator == "script stopped":  # it takes this script for its own; NavigatorDlg.cpp 11196
            self.navigator = "running" if completed or self.no_message_box else "ended"
        self.microscope.release()
        self.scripting = self._external = False

    def _answer_external(self, request: bytes) -> bytes:
        if struct.unpack_from("<i", request)[0] == wire.OK_TO_RUN:
            return wire.message(0, not self._external and self._grant_control())
        if not self._external and (self._stop_pending or not self._grant_control()):
            refusal, self._stop_pending = wire.STOP_PENDING if self._stop_pending else wire.BUSY, False
            return wire.message(refusal)
        return self._answer(request)

    def _answer_internal(self, request: bytes) -> bytes:
        if self._derailed:  # the command is dropped, and returns the values of the one before; MacroCommands.cpp 273
            self._derailed = False
            return self._last_reply
        self._in_command = True
        try:
            self._last_reply = self._answer(request) if self.scripting else wire.report((), wire.USER_STOP)
        finally:
            self._in_command = False
        return self._last_reply

    def _answer(self, request: bytes) -> bytes:
        if struct.unpack_from("<i", request)[0] == wire.GET_IMAGE:
            self.on_command("bufferImage")
            image = self._buffers[chr(ord("A") + struct.unpack_from("<2i", request)[1])].pixels
            layout = (wire.MRC_MODES[image.dtype.char], image.strides[0], image.shape[1], image.shape[0], image.nbytes)
            return wire.message(0, *layout, 1) + image.tobytes()
        name, arguments = wire.read_command(request)
        self.log.append(name)
        self.on_command(name)
        if name in self.lacks or not hasattr(self, name):  # which is only logged; MacroCommands.cpp 190
            return wire.report((), wire.FAILED)
        try:
            values = self._run(name, arguments)
        except CommandError as error:
            self.message_boxes += not (self.no_message_box or self.try_level)
            self._last_error = str(error)
            return wire.report((self._last_error,), wire.FAILED)
        except UserStop:
            self.press_stop()
            self.stop_in, self._stop_pending = None, False
            return wire.report((), wire.USER_STOP)
        if name != "Exit" and self._over_shift_limit():  # MacroCommands.cpp 473
            return wire.report((self._last_error,), wire.FAILED)
        return wire.report(values, wire.NORMAL_EXIT if name == "Exit" else 0)

    def _run(self, name: str, arguments: list[float | str]) -> tuple[float | str, ...]:
        if name == self.stop_in or not self.scripting:
            raise UserStop
        if name == self.fail_in:
            raise CommandError(f"{name} failed")
        # Frames are stamped by the wall clock, so the specimen has to drift by it too.
        self.microscope.wait(max(0.0, time.perf_counter() - self._epoch - self.microscope.now()))
        values = getattr(self, name)(*arguments)
        return () if values is None else values if isinstance(values, tuple) else (values,)

    def _over_shift_limit(self) -> bool:
        limit = self.script_shift_limit_um
        return limit is not None and np.linalg.norm(SHIFT_TO_UM @ self.ReportImageShift()[:2]) > limit


def _hang_up(connection: socket.socket | None) -> None:
    if connection:
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)
