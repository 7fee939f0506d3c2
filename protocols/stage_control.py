"""A second socket of a simulated microscope, on which a test moves the stage and lets time pass.

A request is one JSON object on a ZeroMQ REQ socket. The reply is `{}`, or `{"error": "the cause"}`.
"""

from __future__ import annotations

import json
from typing import Literal, TypeAlias

from protocols.errors import BadInput, Unreachable

Area: TypeAlias = Literal["usual", "empty", "dirty"]
ANNOUNCEMENT = "stage control on "
_WAIT_S = 120.0  # an exposure that is under way has to end first


class StageControl:
    """The client of `tiltloop sim --stage-control`. Each method returns when the simulator has done it."""

    def __init__(self, address: str) -> None:
        self.address = address

    @classmethod
    def announced_in(cls, log: str) -> StageControl:
        """`log` is what the simulator has printed."""
        return cls(log.partition(ANNOUNCEMENT)[2].partition("\n")[0].strip())

    def move_stage(self, height_nm: float = 0.0, area: Area = "usual") -> None:
        self._ask(op="move_stage", height_nm=float(height_nm), area=area)

    def pass_time(self, seconds: float) -> None:
        self._ask(op="pass_time", seconds=float(seconds))

    def _ask(self, **request: object) -> None:
        import zmq

        from protocols import security

        with zmq.Context() as context, context.socket(zmq.REQ) as socket:
            security.connect(socket, self.address)
            socket.send(json.dumps(request).encode())
            if not socket.poll(round(1e3 * _WAIT_S)):
                raise Unreachable(f"no simulator answers at {self.address}; start it with --stage-control")
            if cause := json.loads(socket.recv()).get("error"):
                raise BadInput(cause)
