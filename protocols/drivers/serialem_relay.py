# ruff: noqa: UP031, RUF005, SIM905
# mypy: ignore-errors
"""tiltloop's relay. It runs as a SerialEM script, and does a focus or an alignment for a running `tiltloop relay`.

From a regular script: CallScript NUMBER [focus|align] [area=F|T|R] [target_um=X] [skip_failed=1] [quiet=1]
From Python: import this file, and call run() with the same keywords.
"""

# SerialEM rewrites backslashes and calls of print in a script, and may run it with any Python from 2.7 on.
import hashlib
import hmac
import json
import os
import socket
import struct
import sys

ADDRESS = None
SECRET = None
DEFAULTS = {}

GREETING = b"tiltloop relay 1"
NONCE_BYTES = 16
SILENCE_S = 20.0  # tiltloop sends something every few seconds
MAX_TEXT_BYTES = 2**16
# All that tiltloop may ask of SerialEM.
COMMANDS = frozenset(
    """
    Focus Trial Record bufferImage ImageProperties ReportTickTime GetVariable
    SetDefocus SetObjectiveStigmator SetBeamTilt SaveBeamTilt RestoreBeamTilt GoToLowDoseArea SetDoseFracParams
    ReportDefocus ReportFocus ReportTargetDefocus ReportObjectiveStigmator ReportBeamTilt ReportImageShift
    ReportMag ReportHighVoltage ReportProbeMode ReportAlpha ReportProperty ISToSpecimenMatrix
    ReportCameraName ReportCurrentPixelSize ReportBinning ReportReadMode ReportCountScaling ReportDoseFracParams
    ReportLowDose ReportAxisPosition GetLowDoseAreaParams
    """.split()
)
NUMBERS = {"defocus_um": "tiltloopDefocus", "astigmatism_nm": "tiltloopAstigmatism", "coma_nm": "tiltloopComa"}


class Failure(Exception):
    pass


class Channel:
    """Messages that only a holder of the secret can make, each valid once. They are not encrypted."""

    def __init__(self, connection, secret, is_relay):
        self.connection, self.sent, self.received = connection, 0, 0
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        ours = os.urandom(NONCE_BYTES)
        connection.sendall(GREETING + ours)
        if self.read(len(GREETING)) != GREETING:
            raise Failure("the other end is not this version of tiltloop's relay")
        theirs = bytes(self.read(NONCE_BYTES))
        nonces = ours + theirs if is_relay else theirs + ours
        keys = [hmac.new(secret.encode(), role + nonces, hashlib.sha256).digest() for role in (b"relay", b"server")]
        self.our_key, self.their_key = keys if is_relay else keys[::-1]

    def send(self, message, pixels=b""):
        text = json.dumps(message).encode()
        head = struct.pack("<II", len(text), len(pixels)) + text
        signature = self.signature(self.our_key, self.sent, head, pixels)
        self.sent += 1
        for part in (head, pixels, signature) if pixels else (head + signature,):
            self.connection.sendall(part)

    def receive(self, max_pixel_bytes=0):
        sizes = bytes(self.read(8))
        text_bytes, pixel_bytes = struct.unpack("<II", sizes)
        if text_bytes > MAX_TEXT_BYTES or pixel_bytes > max_pixel_bytes:
            raise Failure("a message is too large")
        text, pixels = bytes(self.read(text_bytes)), self.read(pixel_bytes)
        expected = self.signature(self.their_key, self.received, sizes + text, pixels)
        if not hmac.compare_digest(bytes(self.read(len(expected))), expected):
            raise Failure("the two ends have different secrets; paste a new script from `tiltloop serialem-script`")
        self.received += 1
        return json.loads(text.decode()), pixels

    def signature(self, key, number, head, pixels):
        digest = hmac.new(key, struct.pack("<Q", number) + head, hashlib.sha256)
        digest.update(pixels)
        return digest.digest()

    def read(self, size):
        data, done = bytearray(size), 0
        while done < size:
            count = self.connection.recv_into(memoryview(data)[done:])
            if not count:
                raise Failure("the connection was closed")
            done += count
        return data


class Guest:
    """Runs commands in the caller's script, and keeps what it takes to leave that as it was."""

    def __init__(self, sem):
        self.sem, self.tilt_saved, self.before_exit = sem, False, []

    def call(self, name, *arguments):
        if name not in COMMANDS:
            raise Failure("the relay does not run %s" % name)
        values = getattr(self.sem, name)(*arguments)
        if name in ("SaveBeamTilt", "RestoreBeamTilt"):
            self.tilt_saved = name == "SaveBeamTilt"
        return values

    def answer(self, command):
        try:
            values = self.call(*command)
        except (self.sem.SEMerror, self.sem.SEMmoduleError, AttributeError, SystemError) as error:
            return {"error": str(getattr(error, "__cause__", None) or error)[:1000]}, b""
        if command[0] != "bufferImage":
            return {"values": values}, b""
        image = memoryview(values)
        return {"shape": image.shape, "type": image.format}, image.tobytes()

    def leave(self):
        """Returns what went wrong, in words."""
        problems = []
        for command in [["RestoreBeamTilt"]] * self.tilt_saved + self.before_exit[::-1]:
            try:
                self.call(*command)
            except self.sem.SEMerror as error:
                problems.append("%s failed afterwards: %s" % (command[0], error))
        return problems


def obey(guest, request):
    """Carries out tiltloop's commands until it sends the result."""
    connection = socket.create_connection(ADDRESS, SILENCE_S)
    try:
        channel = Channel(connection, SECRET, True)
        channel.send(request)
        while True:
            message = channel.receive()[0]
            if "result" in message:
                return message["result"]
            if "before_exit" in message:
                guest.before_exit.append(message["before_exit"])
            if "call" in message:
                channel.send(*guest.answer(message["call"]))
    finally:
        connection.close()


def failed(message):
    return {"ok": False, "status": "microscope_error", "message": message}


def stop(sem, request):
    if not hasattr(sem, "bufferImage"):
        return failed("SerialEM's module for Python 2.7 cannot fetch an image; run the relay with Python 3.4 or later")
    try:
        sem.StartTry(1)  # no message box, until EndTry
    except (AttributeError, sem.SEMerror):
        return failed("StartTry failed: the relay needs SerialEM 4.2 of March 2025 or later, and its Python module")
    guest = Guest(sem)
    try:
        result = obey(guest, request)
    except (Failure, OSError) as error:
        result = failed("no result from tiltloop at %s:%d (%s); is `tiltloop relay` running?" % (ADDRESS + (error,)))
    finally:
        problems = guest.leave()
        sem.EndTry()
    return failed("; ".join([result["message"]] + problems)) if problems else result


def publish(sem, result):
    """The variables are persistent, so that they reach the Navigator's next script. An unknown number is 0."""
    message = " ".join("".join(c if " " <= c <= "~" and c != "$" else " " for c in result["message"]).split())[:900]
    sem.SetFloatVariable("tiltloopOK", int(result["ok"]), 1)
    for key, name in NUMBERS.items():
        sem.SetFloatVariable(name, result.get(key) or 0, 1)
    sem.SetPersistentVar("tiltloopStatus", str(result["status"]))
    sem.SetPersistentVar("tiltloopMessage", str(message))
    return message


def run(action=None, **options):
    """Returns a dict of ok, status, message, defocus_um, astigmatism_nm and coma_nm. It also sets the variables."""
    import serialem as sem

    request = dict(DEFAULTS, **options)
    if action:
        request["action"] = action
    skip_failed, quiet = (str(request.pop(key, 0)) in ("1", "True") for key in ("skip_failed", "quiet"))
    if quiet:  # SerialEM cannot say whether it was on, so it stays on for the caller
        sem.SuppressReports()
    publish(sem, {"ok": False, "status": "interrupted", "message": "the relay was stopped"})
    result = stop(sem, request)
    sys.stdout.write("tiltloop: %s%s" % (publish(sem, result), chr(10)))
    sys.stdout.flush()
    if skip_failed and not result["ok"]:
        sem.SkipAcquiringNavItem()
    return result


if __name__ == "__main__":
    run(**dict(word.split("=", 1) if "=" in word else ("action", word) for word in globals().get("SEMargStrings", ())))
