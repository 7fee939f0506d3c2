"""Every socket is bound or connected here, so that none is opened to a network by accident."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zmq
from zmq.utils import z85

from protocols.address import Address, parse_address
from protocols.errors import BadInput
from protocols.keys import ALLOWED, SECRET, SERVER, read_allowed, read_key

log = logging.getLogger("tiltloop.security")


@dataclass(frozen=True)
class Security:
    keys: Path | None = None  # this program's key folder
    allow: Path | None = None  # the clients' public keys; by default the folder `allowed` in `keys`
    insecure: bool = False  # serve a network without keys

    def vet(self, address: str) -> tuple[Address, set[bytes]]:
        """The address and the allowed clients, or the reason not to bind."""
        where = parse_address(address, binding=True)
        if self.keys:
            read_key(self.keys / SECRET, "secret")
            return where, read_allowed(self.allow or self.keys / ALLOWED)
        if self.allow:
            raise BadInput("--allow needs --keys: without keys, clients cannot be told apart")
        if not (where.local or self.insecure):
            raise BadInput(
                f"{address} can be reached from other machines; make keys with `tiltloop keys` and pass --keys, "
                "or pass --insecure to let in anyone on the network"
            )
        return where, set()


LOOPBACK_ONLY = Security()


@contextmanager
def bind(socket: zmq.Socket[Any], address: str, security: Security = LOOPBACK_ONLY) -> Iterator[str]:
    """Secure and bind a server socket, yield its address with the real port, and close it at the end.

    With keys, the socket needs a `zmq.Context` in which no other socket is bound with keys.
    """
    with ExitStack() as stack:
        _bound_linger(socket)
        stack.callback(socket.close)
        where, allowed = security.vet(address)
        if security.keys:
            _identify(socket, security.keys)
            socket.curve_server = True
            socket.zap_domain = b"tiltloop"
            socket.zap_enforce_domain = True  # with no gatekeeper, let in nobody rather than everybody
            stack.enter_context(_gatekeeper(socket.context, allowed))
        elif not where.local:
            log.warning("%s is open to anyone on the network", address)
        socket.ipv6 = where.ipv6
        try:
            socket.bind(where.endpoint)
        except zmq.ZMQError as error:
            raise BadInput(
                f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}; choose another address"
            ) from error
        yield socket.getsockopt_string(zmq.LAST_ENDPOINT)


def connect(socket: zmq.Socket[Any], address: str, keys: Path | None = None) -> None:
    """Secure and connect a client socket."""
    _bound_linger(socket)
    where = parse_address(address, binding=False)
    if keys:
        _identify(socket, keys)
        socket.curve_serverkey = read_key(keys / SERVER)
    socket.ipv6 = where.ipv6
    try:
        socket.connect(where.endpoint)
    except zmq.ZMQError as error:
        raise BadInput(f"cannot connect to {address}: {zmq.strerror(error.errno or 0)}") from error


def _bound_linger(socket: zmq.Socket[Any]) -> None:
    if socket.linger == -1:  # the default, which waits for ever at exit for a peer that is gone
        socket.linger = 0


def _identify(socket: zmq.Socket[Any], keys: Path) -> None:
    socket.curve_secretkey = secret = read_key(keys / SECRET, "secret")
    socket.curve_publickey = zmq.curve_public(secret)


@contextmanager
def _gatekeeper(context: zmq.Context[Any], allowed: set[bytes]) -> Iterator[None]:
    """Answers ZeroMQ's authentication requests (RFC 27). pyzmq's own would start an event loop to do so."""
    handler: zmq.Socket[bytes] = zmq.Context.shadow(context.underlying).socket(zmq.REP)
    handler.linger = 0
    closing = threading.Event()

    def answer() -> None:
        while not closing.is_set():
            if handler.poll(50):
                version, request, _domain, _peer, _identity, mechanism, *key = handler.recv_multipart()
                known = mechanism == b"CURVE" and z85.encode(key[0]) in allowed
                handler.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])

    with handler:
        handler.bind("inproc://zeromq.zap.01")
        thread = threading.Thread(target=answer, name="gatekeeper", daemon=True)
        thread.start()
        try:
            yield
        finally:
            closing.set()
            thread.join()
