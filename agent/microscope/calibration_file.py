"""The calibration file: TOML that only ever grows, by one table for each calibration."""

from __future__ import annotations

import re
import tomllib
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import msgspec
import tomli_w
from msgspec import Meta

from agent.estimation.observation import Known
from agent.files.saving import check_output_path, save_bytes
from agent.microscope.response import MOST_UNEVEN, PROBE_TILT, Behaviour, LinearMap, Response
from protocols import BadInput, Description, Knob, Mode
from protocols.identity import instrument_mismatch
from protocols.settings import Positive, Section, read_text, read_toml, validate
from protocols.wire import Settle

VERSION = 2
DIGITS = 7
HEADER = f"""\
# What a microscope's knobs do, from `tiltloop calibrate`. For each mode, the last [[calibration]] counts.
# x and y: what one unit of the microscope's own does along that axis, as [x, y] on the camera, in true units.
# The focus scale is the trusted reference. Backlash and approach are in the microscope's own units.
version = {VERSION}
"""
# By key of the file: the filter's state, its number of parts, and the file's units per unit of the state.
_STATES = {
    "pixel_size_percent": ("pixel_size", 1, 100),
    "anisotropy_percent": ("anisotropy", 2, 100),
    "tilt_cubic_percent": ("tilt_cubic", 1, 100),
    "tilt_shift_nm": ("tilt_shift", 4, 1),
}
_TABLE = "\n[[calibration]]\n"

Gain = Annotated[float, Meta(ge=-1e6, le=1e6)]
Travel = Annotated[float, Meta(ge=0, le=1e6)]


class NotCalibrated(BadInput):
    """The file has nothing for the microscope as it is now."""


class _Gains(Section, frozen=True):
    x: tuple[Gain, Gain]
    y: tuple[Gain, Gain]
    error_percent: Annotated[float, Meta(ge=0, le=100)]

    def __post_init__(self) -> None:
        if self.gain.least < 1e-6 or self.gain.unevenness > MOST_UNEVEN:
            raise ValueError("x and y are not the two axes of a working knob; calibrate again")

    @property
    def gain(self) -> LinearMap:
        return LinearMap(complex(*self.x), complex(*self.y))


class Deflector(_Gains, frozen=True):
    backlash_mrad: Travel
    approach_mrad: Travel

    def response(self) -> Response:
        return Response(self.gain, self.error_percent / 100, 1e-3 * self.backlash_mrad, 1e-3 * self.approach_mrad)


class Multipole(_Gains, frozen=True):
    backlash_nm: Travel
    approach_nm: Travel

    def response(self) -> Response:
        return Response(self.gain, self.error_percent / 100, self.backlash_nm, self.approach_nm)


class Measured(Section, frozen=True):
    value: tuple[Gain, ...]
    sigma: tuple[Travel, ...]


class Imperfections(Section, frozen=True):
    """docs/reference/stored-files.md says what the parts of each are."""

    pixel_size_percent: Measured
    anisotropy_percent: Measured
    tilt_cubic_percent: Measured
    tilt_shift_nm: Measured

    def __post_init__(self) -> None:
        for key, (_, parts, _) in _STATES.items():
            if {len((each := getattr(self, key)).value), len(each.sigma)} != {parts}:
                raise ValueError(f"{key} needs {parts} number{'s' * (parts > 1)} in both value and sigma")

    def by_state(self) -> dict[str, Known]:
        return {
            name: Known(*([each / unit for each in numbers] for numbers in msgspec.structs.astuple(getattr(self, key))))
            for key, (name, _, unit) in _STATES.items()
        }


class Calibration(Section, frozen=True, omit_defaults=True):
    microscope: str
    voltage_kv: Positive
    magnification: float
    mode: str
    pixel_size_nm: Positive
    measured: datetime
    frames: int
    settle_s: Settle
    probe_tilt: Deflector
    beam_tilt: Deflector | None = None
    stigmator: Multipole | None = None
    coma: Multipole | None = None
    imperfections: Imperfections | None = None
    camera: str = ""  # this and the binning match any if they are not known
    binning: float = 0.0

    @staticmethod
    def of(description: Description, behaviour: Behaviour, frames: int) -> Calibration:
        mode = description.mode
        table = {
            "microscope": description.name,
            "voltage_kv": mode.voltage_kv,
            "magnification": mode.magnification,
            "mode": mode.name,
            "pixel_size_nm": mode.pixel_size_nm,
            "camera": mode.camera,
            "binning": mode.binning,
            "measured": datetime.now().astimezone().replace(microsecond=0),
            "frames": frames,
            "settle_s": _rounded(behaviour.settle_s or 0.0, 2),
        }
        knobs = {str(name): _table(name, response) for name, response in behaviour.responses.items()}
        if known := behaviour.instrument:
            knobs["imperfections"] = {
                key: {
                    part: [_rounded(unit * each, 4) for each in numbers] for part, numbers in vars(known[name]).items()
                }
                for key, (name, _, unit) in _STATES.items()
            }
        return msgspec.convert(table | knobs, Calibration)

    def behaviour(self) -> Behaviour:
        tables = {name: getattr(self, name, None) for name in (PROBE_TILT, *Knob)}
        responses = {name: table.response() for name, table in tables.items() if table}
        return Behaviour(responses, self.settle_s, self.imperfections.by_state() if self.imperfections else {})

    def holds_for(self, description: Description) -> bool:
        return not instrument_mismatch(self.microscope, self._mode(), description)

    def conditions(self) -> str:
        return _in_words(self.microscope, self._mode())

    def _mode(self) -> Mode:
        return Mode(self.voltage_kv, self.pixel_size_nm, self.magnification, self.mode, self.camera, self.binning)


class _File(Section, frozen=True):
    version: Annotated[int, Meta(ge=1)]
    calibration: tuple[Calibration, ...] = ()


@dataclass(frozen=True)
class Calibrations:
    path: Path
    entries: tuple[Calibration, ...]

    def matching(self, description: Description) -> Calibration:
        for entry in reversed(self.entries):
            if entry.holds_for(description):
                return entry
        held = "; ".join(dict.fromkeys(entry.conditions() for entry in self.entries)) or "nothing"
        raise NotCalibrated(
            f"{self.path}: has no calibration for {_in_words(description.name, description.mode)}. It has {held}. "
            f"Go back to such a mode, or add this one with `tiltloop calibrate --out {self.path}`"
        )


def load_calibrations(path: Path) -> Calibrations:
    table = read_toml(path)
    if "version" not in table:
        raise BadInput(f"{path}: is not a calibration file, as it has no version; `tiltloop calibrate` writes one")
    if isinstance(version := table["version"], int) and version > VERSION:
        raise BadInput(f"{path}: has format version {version} and this tiltloop reads up to {VERSION}; upgrade it")
    return Calibrations(path, validate(table, _File, path).calibration)


def require_addable(path: Path) -> str:
    """The text that a new calibration would be added to."""
    check_output_path(path, [], [".toml" if path.is_dir() else path.suffix.lower()])  # any name will do
    text = read_text(path).rstrip() + "\n" if path.is_file() else ""
    if not text.strip():
        return HEADER
    load_calibrations(path)
    try:
        tomllib.loads(text + _TABLE)
    except tomllib.TOMLDecodeError as error:
        raise BadInput(f"{path}: cannot be added to, as it does not use [[calibration]]; name a new file") from error
    return text


def add_calibration(path: Path, calibration: Calibration) -> None:
    """After all that the file holds, comments included."""
    lines = [_TABLE]
    fields = msgspec.to_builtins(calibration, builtin_types=[datetime])
    for key, value in sorted(fields.items(), key=lambda field: isinstance(field[1], dict)):  # TOML wants tables last
        if isinstance(value, dict):  # of numbers, which Python spells as TOML does; a pair stays on one line
            lines.append(f"\n[calibration.{key}]\n")
            lines += [f"{name} = {_inline(item)}\n" for name, item in value.items()]
        else:
            lines.append(tomli_w.dumps({key: value}))
    text = require_addable(path)
    if calibration.imperfections:  # an older tiltloop then asks for an upgrade, and not for a key to be removed
        text = re.sub(r"(?m)^(\s*version\s*=\s*)1\b", rf"\g<1>{VERSION}", text, count=1)
    save_bytes(path, (text + "".join(lines)).encode())


def _inline(item: object) -> str:
    if isinstance(item, dict):
        return "{ " + ", ".join(f"{name} = {_inline(each)}" for name, each in item.items()) + " }"
    return str(list(item) if isinstance(item, tuple) else item)


def _table(name: str, response: Response) -> dict[str, Any]:
    unit, factor = ("mrad", 1e3) if name in (PROBE_TILT, Knob.BEAM_TILT) else ("nm", 1.0)
    x, y = ((_rounded(axis.real), _rounded(axis.imag)) for axis in (response.gain.x, response.gain.y))
    return {
        "x": x,
        "y": y,
        "error_percent": _rounded(100 * response.error, 2),
        f"backlash_{unit}": _rounded(factor * response.backlash, 2),
        f"approach_{unit}": _rounded(factor * response.approach, 2),
    }


def _rounded(number: float, digits: int = DIGITS) -> float:
    return float(f"{number:.{digits}g}")


def _in_words(microscope: str, mode: Mode) -> str:
    return (
        f"{microscope} at {mode.voltage_kv:g} kV, magnification {mode.magnification:.0f}, mode {mode.name}, "
        f"{mode.pixel_size_nm:.5g} nm a pixel"
        + (f", camera {mode.camera}" if mode.camera else "")
        + (f", binning {mode.binning:g}" if mode.binning else "")
    )
