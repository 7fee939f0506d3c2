"""The simulator's side of `protocols.stage_control`."""

from __future__ import annotations

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec
import zmq

from protocols import BadInput
from protocols.address import parse_address
from protocols.security import bind
from protocols.stage_control import ANNOUNCEMENT, Area
from sim.microscope import VirtualMicroscope

_POLL_MS = 100
_MAX_REQUEST_BYTES = 4096


class _MoveStage(msgspec.Struct, tag_field="op", tag="move_stage", forbid_unknown_fields=True):
    height_nm: float = 0.0
    area: Area = "usual"


class _PassTime(msgspec.Struct, tag_field="op", tag="pass_time", forbid_unknown_fields=True):
    seconds: float


@contextmanager
def serving_stage(microscope: VirtualMicroscope, address: str) -> Iterator[None]:
    """Answers at `address` from a thread, until the block ends."""
    if not parse_address(address, binding=True).local:
        raise BadInput(f"--stage-control {address}: it has no keys, so give a loopback address, as tcp://127.0.0.1:0")
    closing = threading.Event()

    def answer() -> None:
        while not closing.is_set():
            if socket.poll(_POLL_MS):
                socket.send_json(_outcome(microscope, socket.recv_multipart()[0]))

    with zmq.Context() as context:
        socket = context.socket(zmq.REP)
        socket.maxmsgsize = _MAX_REQUEST_BYTES
        with bind(socket, address) as bound:
            print(ANNOUNCEMENT + bound, flush=True)
            thread = threading.Thread(target=answer, name="stage control", daemon=True)
            thread.start()
            try:
                yield
            finally:
                closing.set()
                thread.join()


def _outcome(microscope: VirtualMicroscope, message: bytes) -> dict[str, str]:
    try:
        request = msgspec.convert(json.loads(message), _MoveStage | _PassTime)
        if isinstance(request, _MoveStage):
            microscope.move_stage(request.height_nm, request.area)
        else:
            microscope.pass_time(request.seconds)
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        return {"error": str(error)}
    return {}
