"""The relay as a script to paste into SerialEM, and the secret that it shares with its server."""

from __future__ import annotations

import os
import re
import secrets
from collections.abc import Mapping
from importlib.resources import files

from protocols import BadInput
from protocols.address import parse_address
from protocols.home import home
from protocols.settings import read_text

DEFAULT_RELAY_ADDRESS = "tcp://127.0.0.1:5575"
HEADER = "#!Python\n#ScriptName tiltloop\n"


def host_and_port(address: str, *, binding: bool) -> tuple[str, int]:
    """A port of 0 is any free one."""
    endpoint = parse_address(address, binding=binding)
    if endpoint.ipv6 or not endpoint.endpoint.startswith("tcp://"):
        raise BadInput(f"{address}: the relay needs a TCP address of IPv4, like {DEFAULT_RELAY_ADDRESS}")
    host, _, port = endpoint.endpoint.removeprefix("tcp://").rpartition(":")
    return "0.0.0.0" if host == "*" else host, 0 if port == "*" else int(port)


def secret() -> str:
    """Returns the secret in the user's home, which is made at its first use."""
    path = home() / "relay.key"
    try:
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(secrets.token_hex(32) + "\n")
    except OSError as error:
        raise BadInput(f"{path}: cannot be written: {error.strerror}; set TILTLOOP_HOME to another folder") from error
    if not re.fullmatch(r"[0-9a-f]{64}", text := read_text(path).strip()):
        raise BadInput(f"{path}: is damaged; delete it, and paste a new script from `tiltloop serialem-script`")
    return text


def relay_script(address: str, defaults: Mapping[str, str | int]) -> str:
    """Returns the script for a server at `address`. `defaults` are the arguments that its caller need not give."""
    source = (files("protocols.drivers") / "serialem_relay.py").read_text(encoding="ascii")
    source = re.sub(r"(?m)^# (ruff|mypy):.*\n", "", source)
    values = {"ADDRESS": host_and_port(address, binding=False), "SECRET": secret(), "DEFAULTS": dict(defaults)}
    return HEADER + re.sub(r"(?m)^(ADDRESS|SECRET|DEFAULTS) = .*", lambda it: f"{it[1]} = {values[it[1]]!r}", source)
