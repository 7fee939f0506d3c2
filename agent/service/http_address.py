"""Where an HTTP server may listen."""

from __future__ import annotations

from protocols import BadInput
from protocols.address import parse_address


def http_address(option: str, where: str, *, insecure: bool) -> tuple[str, int]:
    """Returns the host and the port of an option's [HOST:]PORT. Beyond loopback it needs `insecure`."""
    host, _, port = where.strip().rpartition(":")
    try:
        address = parse_address(f"tcp://{host or '127.0.0.1'}:{port}", binding=True)
    except BadInput:
        raise BadInput(f"{option} {where!r} is not a port or HOST:PORT; write it like 9464") from None
    if not (address.local or insecure):
        raise BadInput(
            f"{option} {where} can be reached from other machines, and keys do not cover HTTP; "
            "give only the port, or pass --insecure to let anyone on the network read it"
        )
    host, _, port = address.endpoint.removeprefix("tcp://").rpartition(":")
    return host.replace("*", "0.0.0.0"), int(port.replace("*", "0"))
