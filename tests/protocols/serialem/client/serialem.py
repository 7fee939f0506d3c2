"""Behaves as SerialEM's compiled client does, for the calls that the bridge and the relay make.

To test against the real one, set SERIALEM_CLIENT to the folder that holds it.
"""

import runpy
import socket
import struct
from pathlib import Path
from types import SimpleNamespace

# A script that SerialEM runs has only this folder on its path.
wire = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[4] / "scripts/serialem_standin/wire.py")))


class SEMerror(Exception):
    pass


class SEMmoduleError(Exception):
    pass


class SEMexited(Exception):
    pass


_server = _stream = None
_initialised = False


def ConnectToSEM(port, host="127.0.0.1"):
    global _server, _stream
    _server = port, host
    try:
        if not _stream:
            with socket.create_connection((host, port)) as connection:
                _stream = connection.makefile("rwb")
    except OSError as error:
        raise SEMmoduleError("Error connecting to Server socket") from error


def ScriptIsInitialized():
    global _initialised
    _initialised = True


def _exchange(*integers, tail=b""):
    """A client that another has evicted connects again, and knows nothing of what it missed."""
    global _stream
    for _ in range(2):
        ConnectToSEM(*_server)
        try:
            _stream.write(wire.message(*integers, tail=tail))
            _stream.flush()
            reply = _stream.read(struct.unpack("<i", _stream.read(4))[0] - 4)
            break
        except (OSError, struct.error):
            _stream = None
    else:
        raise SEMmoduleError("Error receiving from Server socket")
    if code := struct.unpack_from("<i", reply)[0]:
        _stream = None
        raise SEMexited("User STOP") if code == wire.STOP_PENDING else SEMmoduleError("SerialEM is now busy")
    return reply[4:]


def bufferImage(name):
    try:
        mode, _, width, height, size, _ = struct.unpack("<6i", _exchange(wire.GET_IMAGE, ord(name) - ord("A"), 0))
    except SEMexited as error:
        raise SystemError("returned a result with an exception set") from error
    kind = next(letter for letter, number in wire.MRC_MODES.items() if number == mode)
    return memoryview(_stream.read(size)).cast(kind, (height, width))


def __getattr__(name):
    if name not in wire.COMMANDS:
        raise AttributeError(name)
    return lambda *arguments: _command(*wire.COMMANDS[name], arguments)


def _command(code, kinds, arguments):
    global _initialised
    if not _initialised and _exchange(wire.OK_TO_RUN) == bytes(4):
        raise SEMmoduleError("SerialEM is busy and not ready to run a script")
    _initialised = True
    types = [{"s": str, "i": int, "d": (int, float)}[kind] for kind in kinds.lower()]
    if not (sum(map(str.isupper, kinds)) <= len(arguments) <= len(kinds) and all(map(isinstance, arguments, types))):
        raise TypeError(f"the arguments {arguments} do not fit {kinds}")
    numbers = [0, *(0 if isinstance(argument, str) else argument for argument in arguments)]
    items = wire.items([int(number) for number in numbers], numbers, ["", *map(str, arguments)])
    reply = _exchange(wire.COMMAND, code, len(arguments), len(items) // 4, tail=items)
    last, error, _ = struct.unpack_from("<3i", reply)
    count = last + 1
    fields, texts = struct.unpack_from(f"<{count}i{count}d", reply, 12), iter(reply[12 + 12 * count :].split(b"\0"))
    values = tuple(next(texts).decode() if fields[index] else fields[count + index] for index in range(count))
    if error == wire.FAILED:
        raise SEMerror(values[0] if values else "No message from command error")
    if error:
        _initialised = False
        raise SEMexited("Normal exit" if error == wire.NORMAL_EXIT else "User STOP")
    return values[0] if count == 1 else values or None
