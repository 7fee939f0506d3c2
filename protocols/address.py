"""Addresses as people type them."""

from __future__ import annotations

import ipaddress
import re
from dataclasses import dataclass

from protocols.errors import BadInput

DEFAULT_ADDRESS = "tcp://127.0.0.1:5555"
_TCP = re.compile(r"tcp://(\*|[A-Za-z0-9][\w.-]*|\[[0-9A-Fa-f:.]+\]):(\*|\d{1,5})", re.ASCII)


@dataclass(frozen=True)
class Address:
    endpoint: str  # as ZeroMQ takes it
    local: bool  # no other machine can reach it
    ipv6: bool = False


def parse_address(text: str, *, binding: bool) -> Address:
    text = text.strip()
    if re.fullmatch(r"(ipc|inproc)://.+", text) and text.isprintable():
        return Address(text, local=True)
    match = _TCP.fullmatch(text)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise BadInput(f"{text!r} is not an address; write it like {DEFAULT_ADDRESS}")
    host = "127.0.0.1" if match[1].lower() == "localhost" else match[1]
    port = 0 if match[2] == "*" else int(match[2])
    if not binding and (host == "*" or not port):
        raise BadInput(f"cannot connect to {text}; give the server's host and port, like {DEFAULT_ADDRESS}")
    try:
        local = ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        local = False
    return Address(f"tcp://{host}:{port or '*'}", local, ipv6=host.startswith("["))
