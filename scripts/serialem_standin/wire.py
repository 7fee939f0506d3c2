"""What passes over SerialEM's Python sockets."""

from __future__ import annotations

import struct

# Each command's position in SerialEM's MacroMasterList.h, which only ever grows at its end, and its arguments:
# s for text, d for a number and i for a whole one, in capitals where required.
COMMANDS = {
    "SetPersistentVar": (3, "SS"),
    "GetVariable": (4, "S"),
    "Exit": (8, "ds"),
    "EndTry": (30, ""),
    "NoMessageBoxOnError": (43, "i"),
    "Focus": (71, ""),
    "Trial": (73, ""),
    "Record": (75, ""),
    "ReportComaVsISmatrix": (130, ""),
    "ReportProperty": (195, "S"),
    "SetDefocus": (200, "D"),
    "ResetDefocus": (211, ""),
    "ReportTargetDefocus": (240, ""),
    "SetBeamTilt": (244, "DD"),
    "ReportBeamTilt": (246, ""),
    "SetImageShift": (247, "DDdi"),
    "ReportImageShift": (249, ""),
    "SetObjectiveStigmator": (250, "DD"),
    "ReportObjectiveStigmator": (256, ""),
    "SuppressReports": (257, "i"),
    "ISToSpecimenMatrix": (271, "I"),
    "ReportTickTime": (282, ""),
    "ReportMag": (297, ""),
    "ReportMagIndex": (298, ""),
    "ReportDefocus": (300, ""),
    "ReportFocus": (301, ""),
    "ReportPercentC2": (303, ""),
    "ReportAlpha": (307, ""),
    "ReportSpotSize": (308, ""),
    "ReportProbeMode": (309, ""),
    "ImageProperties": (342, "s"),
    "Echo": (349, "s"),
    "ReportHighVoltage": (412, ""),
    "SetContinuous": (424, "SI"),
    "SetProcessing": (425, "SI"),
    "SetDoseFracParams": (429, "SIiiii"),
    "UseContinuousFrames": (431, "I"),
    "StopContinuous": (432, ""),
    "WaitForNextFrame": (435, "ii"),
    "ReportCountScaling": (450, ""),
    "SetBeamBlank": (459, "I"),
    "SkipAcquiringNavItem": (496, ""),
    "GoToLowDoseArea": (525, "S"),
    "ReportAxisPosition": (529, "S"),
    "ReportLowDose": (530, ""),
    "SaveBeamTilt": (547, ""),
    "RestoreBeamTilt": (548, ""),
    "SetFloatVariable": (554, "SDi"),
    "ReportBinning": (575, "S"),
    "ReportReadMode": (576, "S"),
    "ReportCurrentPixelSize": (578, "S"),
    "ReportCameraName": (620, "I"),
    "ReportIfNavAcquiring": (705, ""),
    "ReportC2ApSizeForScaling": (780, ""),
    "StartTry": (785, "i"),
    "GetLowDoseAreaParams": (806, "SS"),
    "ReportDoseFracParams": (829, "S"),
}
COMMAND, OK_TO_RUN, GET_IMAGE = 1, 3, 4
BUSY, STOP_PENDING = -9, -10
FAILED, NORMAL_EXIT, USER_STOP = 1, -123456, -234561
MRC_MODES = {"B": 0, "h": 1, "f": 2, "H": 6}  # by the letter of the pixels' type


def message(*integers: int, tail: bytes = b"") -> bytes:
    return struct.pack(f"<{len(integers) + 1}i", 4 * len(integers) + 4 + len(tail), *integers) + tail


def items(flags: list[int], numbers: list[float], texts: list[str]) -> bytes:
    packed = struct.pack(f"<{len(flags)}i{len(numbers)}d", *flags, *numbers)
    packed += b"".join(text.encode() + b"\0" for text in texts)
    return packed + bytes(4 - len(packed) % 4)


def report(values: tuple[float | str, ...], error: int = 0) -> bytes:
    numbers = [0 if isinstance(value, str) else value for value in values]
    tail = items([isinstance(value, str) for value in values], numbers, [v for v in values if isinstance(v, str)])
    return message(0, len(values) - 1, error, len(tail) // 4, tail=tail)


def read_command(request: bytes) -> tuple[str, list[float | str]]:
    _, code, last, _ = struct.unpack_from("<4i", request)
    name = next((name for name in COMMANDS if COMMANDS[name][0] == code), f"command {code}")
    if not last or name not in COMMANDS:
        return name, []
    numbers = struct.unpack_from(f"<{last + 1}d", request, 16 + 4 * (last + 1))[1:]
    texts = request[16 + 12 * (last + 1) :].split(b"\0")[1:]
    kinds = COMMANDS[name][1].lower()
    return name, [texts[at].decode() if kinds[at] == "s" else numbers[at] for at in range(last)]
