"""Behaves as SerialEM's compiled client does, for the calls that the bridge makes.

To test against the real one, set SERIALEM_CLIENT to the folder that holds it.
"""

import socket
import struct

import numpy as np

from scripts import serialem_standin as protocol


class SEMerror(Exception):
    pass


class SEMmoduleError(Exception):
    pass


class SEMexited(Exception):
    pass


_stream = None
_initialised = False


def ConnectToSEM(port, host):
    global _stream
    try:
        _stream = _stream or socket.create_connection((host, port)).makefile("rwb")
    except OSError as error:
        raise SEMmoduleError("Error connecting to Server socket") from error


def _exchange(*integers, tail=b""):
    global _stream
    _stream.write(protocol._message(*integers, tail=tail))
    _stream.flush()
    reply = _stream.read(struct.unpack("<i", _stream.read(4))[0] - 4)
    if code := struct.unpack_from("<i", reply)[0]:
        _stream = None
        raise SEMexited("User STOP") if code == protocol.STOP_PENDING else SEMmoduleError("SerialEM is now busy")
    return reply[4:]


def bufferImage(name):
    try:
        mode, _, width, height, size, _ = struct.unpack("<6i", _exchange(protocol.GET_IMAGE, ord(name) - ord("A"), 0))
    except SEMexited as error:
        raise SystemError("returned a result with an exception set") from error
    dtype = next(name for name, number in protocol.MRC_MODES.items() if number == mode)
    return np.frombuffer(_stream.read(size), dtype).reshape(height, width)


def __getattr__(name):
    if name not in protocol.CODES:
        raise AttributeError(name)
    return lambda *arguments: _command(protocol.CODES[name], arguments)


def _command(code, arguments):
    global _initialised
    if not _initialised and _exchange(protocol.OK_TO_RUN) == bytes(4):
        raise SEMmoduleError("SerialEM is busy and not ready to run a script")
    _initialised = True
    numbers = [0, *(0 if isinstance(argument, str) else argument for argument in arguments)]
    items = protocol._items([int(number) for number in numbers], numbers, ["", *map(str, arguments)])
    reply = _exchange(protocol.COMMAND, code, len(arguments), len(items) // 4, tail=items)
    last, error, _ = struct.unpack_from("<3i", reply)
    count = last + 1
    fields, texts = struct.unpack_from(f"<{count}i{count}d", reply, 12), iter(reply[12 + 12 * count :].split(b"\0"))
    values = tuple(next(texts).decode() if fields[index] else fields[count + index] for index in range(count))
    if error == protocol.FAILED:
        raise SEMerror(values[0])
    if error:
        _initialised = False
        raise SEMexited("Normal exit" if error == protocol.NORMAL_EXIT else "User STOP")
    return values[0] if count == 1 else values or None
