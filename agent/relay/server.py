"""Answers relays, one at a time. Each visit is one stop or one alignment, behind the bridge's own limits."""

from __future__ import annotations

import select
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, Literal

import msgspec

from agent.failures import in_words
from agent.relay.script import host_and_port, secret
from agent.relay.visit import Settings, measure_and_correct
from agent.results import Result
from protocols import BadInput, NoEstimate
from protocols.drivers.serialem_guest import RelayScript, SerialEMGuest
from protocols.drivers.serialem_low_dose import Area
from protocols.drivers.serialem_process import Stopped

WAKE_S = 0.1
MAX_MESSAGE = 4000  # characters, which fit in one message to the relay
MAX_CONNECTIONS = 32  # all but one of which are waiting, or are strangers


class Request(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The arguments of the calling script."""

    action: Literal["focus", "align"] = "focus"
    area: Area | None = None
    target_um: Annotated[float, msgspec.Meta(ge=-100, le=100)] | None = None  # by default, SerialEM's own target


class RelayServer:
    """Binds when it is made. `run` serves until `stop`, which any thread may call. `tell` gets a line a visit."""

    def __init__(self, address: str, settings: Settings, tell: Callable[[str], None]) -> None:
        self._settings, self._tell, self._secret = settings, tell, secret()
        try:
            self._listener = socket.create_server(host_and_port(address, binding=True))
        except OSError as error:
            raise BadInput(f"cannot listen on {address}: {error.strerror}; choose another address") from error
        self.address = "tcp://{}:{}".format(*self._listener.getsockname())
        self._turn, self._stopping = threading.Lock(), False

    def run(self) -> None:
        visits: dict[threading.Thread, socket.socket] = {}
        try:
            while not self._stopping:
                if select.select([self._listener], [], [], WAKE_S)[0]:
                    visits = {thread: connection for thread, connection in visits.items() if thread.is_alive()}
                    with suppress(OSError):
                        self._accept(visits)
        finally:
            self._listener.close()
            for thread, connection in visits.items():
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)  # upon which the relay removes the probe tilt
                thread.join()

    def stop(self) -> None:
        self._stopping = True

    def _accept(self, visits: dict[threading.Thread, socket.socket]) -> None:
        connection, (host, _) = self._listener.accept()
        if len(visits) >= MAX_CONNECTIONS:
            connection.close()
            return
        visits[thread := threading.Thread(target=self._visit, args=(connection, host), name="relay")] = connection
        thread.start()

    def _visit(self, connection: socket.socket, host: str) -> None:
        with connection:
            try:
                script = RelayScript(connection, self._secret, self._settings.timeout_s)
            except Stopped as refusal:
                self._tell(f"refused {host}: {refusal}")
                return
            with script.kept_alive(), self._turn:
                try:
                    answer = _answer(self._carry_out(script, host))
                except Exception as error:  # the acquisition goes on, and so must this server
                    answer = _failure(error)
                script.finish(answer)
            self._tell(f"{answer['status']}: {answer['message']}")

    def _carry_out(self, script: RelayScript, host: str) -> Result:
        try:
            request = msgspec.convert(script.request, Request, strict=False)
        except msgspec.ValidationError as error:
            raise BadInput(f"the relay takes focus or align, area=F, T or R, and target_um=NUMBER: {error}") from error
        settings = self._settings
        options = {**settings.options, "host": host} | ({"area": request.area} if request.area else {})
        guest = SerialEMGuest(script, settings.name, **options)
        guest.call_timeout_s = settings.timeout_s
        guest.claim()
        target_nm = guest.target_defocus_nm() if request.target_um is None else 1e3 * request.target_um
        return measure_and_correct(guest, settings, request.action, target_nm, guest.area_offset_nm())


def _answer(result: Result) -> dict[str, Any]:
    found = {name: each.value for name, each in result.aberrations.items()}
    return {
        "ok": result.exit_code == 0,
        "status": result.status,
        "message": "; ".join([result.message, *result.warnings])[:MAX_MESSAGE],
        "defocus_um": found["c20"].real / 1e3 if "c20" in found else None,
        "astigmatism_nm": abs(found["c22"]) if "c22" in found else None,
        "coma_nm": abs(found["c31"]) if "c31" in found else None,
    }


def _failure(error: Exception) -> dict[str, Any]:
    status = "no_estimate" if isinstance(error, NoEstimate) else "microscope_error"
    message = in_words(error)[:MAX_MESSAGE]
    return {"ok": False, "status": "bad_input" if isinstance(error, BadInput) else status, "message": message}
