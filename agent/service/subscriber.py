"""Stays connected to an agent's event socket, through its absences and restarts."""

from __future__ import annotations

import time
from collections.abc import Callable, Generator
from pathlib import Path

import zmq
from zmq.utils.monitor import parse_monitor_message

from protocols import Refused
from protocols.security import connect

POLL_MS = 100
PATIENCE_S = 1.0  # before saying that nothing answers
PING_MS, SILENCE_MS = 2000, 10_000  # an agent that is frozen or cut off closes no connection
MAX_MESSAGE_BYTES = 4 << 20  # a welcome is at most about 100 kB, and a preview 500 kB
PROMPT_S = 5.0  # a handshake that fails later than this timed out, on a frozen agent
MAX_REFUSALS = 3  # in a row; one alone can be an agent that died in mid-handshake
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL


def messages(
    address: str,
    keys: Path | None,
    say: Callable[[str], None],
    wanted: Callable[[], bool],
    request: Callable[[], bytes | None] = lambda: None,
) -> Generator[list[bytes], None, None]:
    """Every message that arrives while `wanted()`. Changes of the connection go to `say`.

    What `request()` returns is sent to the agent as a subscription, the only thing that such a socket can send.
    """
    refusals, patient_until_s = 0, time.monotonic() + PATIENCE_S
    with zmq.Context() as context:
        while wanted():
            # A new socket each time, because ZeroMQ does not reconnect after a protocol error.
            with context.socket(zmq.SUB) as socket, socket.get_monitor_socket() as news:
                socket.maxmsgsize, socket.heartbeat_ivl, socket.heartbeat_timeout = (
                    MAX_MESSAGE_BYTES,
                    PING_MS,
                    SILENCE_MS,
                )
                socket.subscribe(b"")
                admitted, ended, connected_s = False, 0, time.monotonic()
                try:
                    connect(socket, address, keys)
                    while wanted():
                        if admitted and (topic := request()):
                            socket.subscribe(topic)
                            socket.unsubscribe(topic)
                        if socket.poll(POLL_MS):  # first, so that an agent's last words come before its absence
                            yield socket.recv_multipart()
                        elif ended:
                            break
                        while not ended and news.poll(0):
                            change = parse_monitor_message(news.recv_multipart())["event"]
                            if change == zmq.EVENT_CONNECTED:
                                connected_s = time.monotonic()
                            admitted |= change == zmq.EVENT_HANDSHAKE_SUCCEEDED
                            ended = change & (_REFUSED | zmq.EVENT_DISCONNECTED)
                        if admitted:
                            refusals, patient_until_s = 0, float("inf")
                        elif time.monotonic() > patient_until_s:
                            patient_until_s = float("inf")
                            say(f"No agent answers at {address} yet; waiting")
                finally:
                    socket.disable_monitor()
            if ended and admitted:
                say("The agent is gone; waiting for it")
            elif ended and time.monotonic() - connected_s < PROMPT_S:
                refusals += 1
            if refusals >= MAX_REFUSALS:
                raise Refused(
                    f"{address} does not let this monitor listen; check that it is the agent's --publish address, "
                    "and pass --keys with the monitor's folder if, and only if, the agent has keys"
                )
