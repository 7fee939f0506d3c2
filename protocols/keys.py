"""CURVE key folders. Each program has one; the files are ZeroMQ certificates."""

from __future__ import annotations

import os
import re
from pathlib import Path

from protocols.errors import BadInput
from protocols.settings import read_text

PUBLIC = "public.key"
SECRET = "secret.key"
SERVER = "server.key"  # the public key of the server that this program connects to
ALLOWED = "allowed"  # the public keys of the clients that may connect to this program
_KEY = r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"  # 32 bytes in Z85


def read_key(path: Path, kind: str = "public") -> bytes:
    from zmq.utils import z85

    if not path.is_file():
        raise BadInput(f"{path}: no such key file; pass one of the folders that `tiltloop keys` makes")
    match = re.search(rf"""^\s*{kind}-key\s*=\s*["']({_KEY})["']\s*$""", read_text(path), re.MULTILINE)
    try:
        z85.decode(key := match[1].encode() if match else b"?")
    except Exception as error:  # z85 raises ValueError, KeyError or struct.error
        raise BadInput(f"{path}: holds no {kind} key; copy it again, or make new ones with `tiltloop keys`") from error
    return key


def read_allowed(path: Path) -> set[bytes]:
    """The public keys in a folder of .key files, or in one such file."""
    files = [path] if path.is_file() else sorted(path.glob("*.key"))
    if not files:
        raise BadInput(f"{path}: lists no allowed client; put each client's public.key there as NAME.key")
    return {read_key(file) for file in files}


def add_program(root: Path, name: str, server: str | None) -> Path:
    """Make the folder `root/name` with a new key pair, and introduce it to the program in `root/server`."""
    import zmq

    if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,63}", name, re.ASCII):
        raise BadInput(f"{name!r} cannot name a key; use letters, digits, - and _")
    folder = root / name
    public, secret = zmq.curve_keypair()
    files = {folder / SECRET: {"public": public, "secret": secret}, folder / PUBLIC: {"public": public}}
    if server:
        files[folder / SERVER] = {"public": read_key(root / server / PUBLIC)}
        files[root / server / ALLOWED / f"{name}.key"] = {"public": public}
    require_absent(folder, *files)
    try:
        for path, keys in files.items():
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write("curve\n" + "".join(f'    {kind}-key = "{key.decode()}"\n' for kind, key in keys.items()))
    except OSError as error:
        raise BadInput(f"{error.filename or folder}: cannot be written: {error.strerror}") from error
    return folder


def require_absent(*paths: Path) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise BadInput(f"{path}: already exists, and keys are never overwritten; choose another folder or name")
