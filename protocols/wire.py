"""The messages of docs/protocol.md, and their translation to and from the words of `protocols.microscope`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, TypeAlias, TypeVar

import msgpack
import msgspec
from msgspec import Meta, Struct

from protocols.errors import Busy, FrameLost, MicroscopeError, NoLease, Refused, TiltloopError, Unreachable
from protocols.microscope import (
    MAX_FRAME_BYTES,
    MAX_FRAME_SIDE,
    Description,
    Frame,
    Knob,
    KnobLimit,
    Mode,
    Optics,
    Status,
)

VERSION = 1
MAX_HEADER_BYTES = 64 * 2**10
MAX_REPLY_BYTES = MAX_FRAME_BYTES + MAX_HEADER_BYTES
MAX_OUTSTANDING = 64  # commands that are sent and not yet answered
MAX_SETTLE_S = 60.0
MAX_TEXT = 1000
LEASE_S = 3.0  # leaves 2 s to remove the tilt, of the 5 s that a dead agent may leave it on
COMMANDS = ("set", "expose")  # the operations that are numbered and run in order
ERRORS: dict[str, type[MicroscopeError]] = {
    "refused": Refused,
    "busy": Busy,
    "frame_lost": FrameLost,
    "no_lease": NoLease,
    "unreachable": Unreachable,
    "failed": MicroscopeError,
}
UNITS = {"probe_tilt": "rad", "defocus": "nm", "stigmator": "nm", "beam_tilt": "rad", "coma": "nm", "image_shift": "nm"}

_HUGE = 1e15  # beyond any setting or clock; a bound also shuts out NaN and infinity
Real = Annotated[float, Meta(ge=-_HUGE, le=_HUGE)]
Size = Annotated[float, Meta(ge=0, le=_HUGE)]
Positive = Annotated[float, Meta(gt=0, le=_HUGE)]
Settle = Annotated[float, Meta(ge=0, le=MAX_SETTLE_S)]
Count = Annotated[int, Meta(ge=0, le=2**53)]
Side = Annotated[int, Meta(ge=1, le=MAX_FRAME_SIDE)]
Text = Annotated[str, Meta(max_length=MAX_TEXT)]
Point: TypeAlias = tuple[Real, Real]
PixelType = Literal[
    "uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float16", "float32", "float64"
]
Part: TypeAlias = bytes | memoryview
Header: TypeAlias = dict[str, Any]
T = TypeVar("T")


class Request(Struct, frozen=True):
    id: Count
    op: Text
    lease: Text = ""
    sequence: Count = 0


class Reply(Struct, frozen=True):
    id: Count | None
    instance: Text
    state: Literal["ok", "pending", "error"]
    error: Text = "failed"
    message: Text = ""


class Progress(Struct, frozen=True):
    """A heartbeat's reply: the last command that was queued, and the last that was answered."""

    accepted: Count
    finished: Count


class Exposure(Struct, frozen=True):
    probe_tilt_rad: Point
    settle_s: Settle | None = None


class ReadbackError(Struct, frozen=True):
    """What the server has found wrong with one knob's readback, and takes out. Both are sizes in the knob's units."""

    offset: Size = 0.0
    noise: Size = 0.0


class _Changes(Struct):
    probe_tilt_rad: Point | None = None
    defocus_nm: Real | None = None
    stigmator_nm: Point | None = None
    beam_tilt_rad: Point | None = None
    coma_nm: Point | None = None
    blanked: bool | None = None
    image_shift_nm: Point | None = None


class _Mode(Struct):
    voltage_kv: Positive
    pixel_size_nm: Positive
    magnification: Size
    name: Text = "TEM"
    camera: Text = ""
    binning: Size = 0.0


class _Limit(Struct):
    step: Size
    total: Size
    smallest: Size = 0.0


class _Description(Struct):
    name: Text
    mode: Header
    knobs: dict[str, _Limit]
    max_probe_tilt_rad: Size
    settle_s: Settle = 0.0
    cs_nm: Real | None = None
    calibrated: bool = False
    former_names: tuple[Text, ...] = ()
    reading_interrupts: bool = False
    counts_per_electron: Size | None = None
    details: dict[Text, tuple[Real, ...]] = {}


class _Status(Struct):
    optics: Header
    mode: Header
    controlled: bool
    busy: bool = False
    age_s: Size = 0.0


class _Frame(Struct):
    number: Count
    time_s: Real
    shape: tuple[Side, Side]
    dtype: PixelType
    optics: Header
    mode: Header


def pack(header: Mapping[str, Any]) -> bytes:
    return bytes(msgpack.packb({"version": VERSION, **header}, default=_builtin, unicode_errors="replace"))


def _builtin(value: Any) -> Any:
    """Drivers hand over NumPy scalars."""
    if not hasattr(value, "item"):
        raise TypeError(f"a {type(value).__name__} cannot be sent")
    return value.item()


def unpack(data: Part) -> Header:
    """A header's fields, not yet validated. No length that it claims can exceed its own size."""
    if len(data) > MAX_HEADER_BYTES:
        raise Refused(f"the header has {len(data)} bytes; the limit is {MAX_HEADER_BYTES}")
    try:
        header = msgpack.unpackb(data, max_array_len=1024, max_map_len=1024)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise Refused(f"the header is not valid msgpack: {error}") from error
    if not isinstance(header, dict):
        raise Refused("the header is not a msgpack map")
    return header


def require_version(header: Header) -> None:
    version = header.get("version")
    if type(version) is not int or version != VERSION:
        shown = version if type(version) is int else "none"
        raise Refused(f"protocol version {shown} met version {VERSION}; update the older side")


def parse(fields: object, kind: type[T]) -> T:
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError as error:
        raise Refused(f"malformed message: {error}") from error


def failure(error: Exception) -> Header:
    kind = next((name for name, kind in ERRORS.items() if isinstance(error, kind)), "failed")
    text = str(error) if isinstance(error, TiltloopError) else f"the driver failed: {type(error).__name__}: {error}"
    return {"state": "error", "error": kind, "message": text[:MAX_TEXT]}


def wire_name(field: str) -> str:
    return f"{field}_{UNITS[field]}" if field in UNITS else field


def encode_changes(changes: Mapping[str, Any]) -> Header:
    fields: Header = {}
    for name, value in changes.items():
        if name == "blanked":
            fields[name] = bool(value)
        elif name in UNITS:
            try:
                point = complex(value)
            except (TypeError, ValueError):
                raise Refused(f"{name} must be a number, or x + iy as a complex one, not {value!r:.60}") from None
            fields[wire_name(name)] = point.real if name == "defocus" and not point.imag else [point.real, point.imag]
        else:
            raise Refused(f"there is no setting {name!r}; the settings are {', '.join(UNITS)} and blanked")
    return fields


def decode_changes(fields: object) -> dict[str, Any]:
    parsed = parse(fields, _Changes)
    values = {name: getattr(parsed, wire_name(name)) for name in (*UNITS, "blanked")}
    return {name: complex(*v) if isinstance(v, tuple) else v for name, v in values.items() if v is not None}


def encode_optics(optics: Optics) -> Header:
    return encode_changes(vars(optics))


def decode_optics(fields: object) -> Optics:
    values = decode_changes(fields)
    if "probe_tilt" not in values:
        raise Refused("malformed message: the optics lack probe_tilt_rad")
    return Optics(**values)


def _decode_mode(fields: Header) -> Mode:
    return Mode(**msgspec.structs.asdict(parse(fields, _Mode)))


def encode_description(description: Description) -> Header:
    fields = dict(vars(description))
    fields["max_probe_tilt_rad"] = fields.pop("max_probe_tilt")
    knobs = {wire_name(Knob(knob).value): vars(limit) for knob, limit in description.knobs.items()}
    if shift := fields.pop("image_shift_limit"):
        knobs[wire_name("image_shift")] = vars(shift)
    return fields | {"mode": vars(description.mode), "knobs": knobs}


def decode_description(fields: object) -> Description:
    it = parse(fields, _Description)
    limits = {name: KnobLimit(limit.step, limit.total, limit.smallest) for name, limit in it.knobs.items()}
    knobs = {knob: limits[name] for knob in Knob if (name := wire_name(knob.value)) in limits}
    rest: dict[str, Any] = msgspec.structs.asdict(it)
    rest |= {"mode": _decode_mode(it.mode), "knobs": knobs, "image_shift_limit": limits.get(wire_name("image_shift"))}
    return Description(max_probe_tilt=rest.pop("max_probe_tilt_rad"), **rest)


def encode_status(status: Status) -> Header:
    return vars(status) | {"optics": encode_optics(status.optics), "mode": vars(status.mode)}


def decode_status(fields: object) -> Status:
    it = parse(fields, _Status)
    return Status(decode_optics(it.optics), _decode_mode(it.mode), it.controlled, it.busy, it.age_s)


def encode_frame(frame: Frame) -> tuple[Header, Part]:
    import numpy as np

    pixels = np.asarray(frame.pixels)
    if pixels.ndim != 2 or not pixels.size or pixels.dtype.kind not in "uif":
        raise MicroscopeError(f"the driver's image is not a 2-D array of real numbers: {pixels.shape} {pixels.dtype}")
    if max(pixels.shape) > MAX_FRAME_SIDE or pixels.nbytes > MAX_FRAME_BYTES:
        raise MicroscopeError(
            f"a frame of {pixels.shape} exceeds {MAX_FRAME_SIDE} pixels a side or {MAX_FRAME_BYTES >> 20} MiB; bin it"
        )
    pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("<"))
    header = {"number": frame.number, "time_s": frame.time_s, "shape": pixels.shape, "dtype": pixels.dtype.name}
    return header | {"optics": encode_optics(frame.optics), "mode": vars(frame.mode)}, pixels.data.cast("B")


def decode_frame(fields: object, rest: Sequence[Part]) -> Frame:
    """The pixels are a view of the message."""
    import numpy as np

    it = parse(fields, _Frame)
    dtype = np.dtype(it.dtype).newbyteorder("<")
    expected, got = it.shape[0] * it.shape[1] * dtype.itemsize, len(rest[0]) if rest else 0
    if got != expected:
        raise FrameLost(f"frame {it.number} arrived with {got} of its {expected} bytes")
    pixels = np.require(np.frombuffer(rest[0], dtype).reshape(it.shape), requirements="A")
    return Frame(it.number, it.time_s, pixels, decode_optics(it.optics), _decode_mode(it.mode))
