"""The calibration file: TOML that only ever grows, by one table for each calibration."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from math import hypot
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

VERSION = 3
WITHOUT_IMAGE_SHIFT = 2  # the version of a file that has no such table, so that earlier releases still read it
DIGITS = 7
HEADER = f"""\
# What a microscope's knobs do, from `tiltloop calibrate`. For each mode, the last [[calibration]] counts.
# x and y: what one unit of the microscope's own does along that axis, as [x, y] on the camera, in true units.
# The focus scale is the trusted reference. Backlash and approach are in the microscope's own units.
version = {WITHOUT_IMAGE_SHIFT}
"""
# By key of the file: the filter's state, its number of parts, and the file's units per unit of the state.
_States = Mapping[str, tuple[str, int, float]]
_STATES: _States = {
    "pixel_size_percent": ("pixel_size", 1, 100),
    "anisotropy_percent": ("anisotropy", 2, 100),
    "tilt_cubic_percent": ("tilt_cubic", 1, 100),
    "tilt_shift_nm": ("tilt_shift", 4, 1),
}
_SHIFT_STATES = {"tilt_mrad_per_um": ("shift_tilt", 4, 1e6), "astigmatism_nm_per_um": ("shift_c22", 4, 1e3)}
SHIFT_AGEING = 0.005  # one sigma of how the effects of an image shift may have changed since, as a share of them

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
        _require_parts(self, _STATES)


class _Entry(Section, frozen=True, omit_defaults=True, kw_only=True):
    """The conditions in which something was measured."""

    microscope: str
    voltage_kv: Positive
    magnification: float
    mode: str
    pixel_size_nm: Positive
    measured: datetime
    frames: int
    camera: str = ""  # this and the binning match any if they are not known
    binning: float = 0.0

    @property
    def in_mode(self) -> Mode:
        return Mode(self.voltage_kv, self.pixel_size_nm, self.magnification, self.mode, self.camera, self.binning)

    def holds_for(self, description: Description) -> bool:
        return not instrument_mismatch(self.microscope, self.in_mode, description)

    def conditions(self) -> str:
        return _in_words(self.microscope, self.in_mode)


class Calibration(_Entry, frozen=True, kw_only=True):
    settle_s: Settle
    probe_tilt: Deflector
    beam_tilt: Deflector | None = None
    stigmator: Multipole | None = None
    coma: Multipole | None = None
    imperfections: Imperfections | None = None

    @staticmethod
    def of(description: Description, behaviour: Behaviour, frames: int) -> Calibration:
        table = _conditions(description, frames) | {"settle_s": _rounded(behaviour.settle_s or 0.0, 2)}
        table |= {str(name): _table(name, response) for name, response in behaviour.responses.items()}
        if behaviour.instrument:
            table["imperfections"] = _by_key(behaviour.instrument, _STATES)
        return msgspec.convert(table, Calibration)

    def behaviour(self) -> Behaviour:
        tables = {name: getattr(self, name, None) for name in (PROBE_TILT, *Knob)}
        responses = {name: table.response() for name, table in tables.items() if table}
        return Behaviour(responses, self.settle_s, _by_state(self.imperfections, _STATES) if self.imperfections else {})


class ShiftCalibration(_Entry, frozen=True, kw_only=True):
    """What an image shift adds, in true units on the camera's axes."""

    extent_um: Positive
    tilt_mrad_per_um: Measured
    astigmatism_nm_per_um: Measured

    def __post_init__(self) -> None:
        _require_parts(self, _SHIFT_STATES)

    @staticmethod
    def of(description: Description, frames: int, extent_um: float, known: Mapping[str, Known]) -> ShiftCalibration:
        table = _conditions(description, frames) | _by_key(known, _SHIFT_STATES)
        return msgspec.convert(table | {"extent_um": extent_um}, ShiftCalibration)

    def by_state(self) -> dict[str, Known]:
        return {
            name: Known(each.value, [hypot(sigma, SHIFT_AGEING * hypot(*each.value)) for sigma in each.sigma])
            for name, each in _by_state(self, _SHIFT_STATES).items()
        }


class _File(Section, frozen=True):
    version: Annotated[int, Meta(ge=1)]
    calibration: tuple[Calibration, ...] = ()
    image_shift: tuple[ShiftCalibration, ...] = ()


@dataclass(frozen=True)
class Calibrations:
    path: Path
    entries: tuple[Calibration, ...]
    image_shifts: tuple[ShiftCalibration, ...] = ()

    def at_another_magnification(self, description: Description) -> Calibration | None:
        """The latest that differs from the present mode in that alone, unless the present mode has its own."""
        now = description.mode
        if any(entry.holds_for(description) for entry in self.entries):
            return None
        for entry in reversed(self.entries):
            then = replace(entry.in_mode, magnification=now.magnification, pixel_size_nm=now.pixel_size_nm, binning=0)
            if not instrument_mismatch(entry.microscope, then, description):
                return entry
        return None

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
    file = validate(table, _File, path)
    return Calibrations(path, file.calibration, file.image_shift)


def require_addable(path: Path, table: str = "calibration") -> str:
    """The text that a new calibration would be added to."""
    check_output_path(path, [], [".toml" if path.is_dir() else path.suffix.lower()])  # any name will do
    text = read_text(path).rstrip() + "\n" if path.is_file() else ""
    if not text.strip():
        return HEADER
    load_calibrations(path)
    try:
        tomllib.loads(f"{text}\n[[{table}]]\n")
    except tomllib.TOMLDecodeError as error:
        raise BadInput(f"{path}: cannot be added to, as it does not use [[{table}]]; name a new file") from error
    return text


def add_calibration(path: Path, calibration: Calibration | ShiftCalibration) -> None:
    """After all that the file holds, comments included."""
    table, version = ("calibration", 2) if isinstance(calibration, Calibration) else ("image_shift", 3)
    lines = [f"\n[[{table}]]\n"]
    fields = msgspec.to_builtins(calibration, builtin_types=[datetime])
    for key, value in sorted(fields.items(), key=lambda field: isinstance(field[1], dict)):  # TOML wants tables last
        if isinstance(value, dict):  # of numbers, which Python spells as TOML does; a pair stays on one line
            lines.append(f"\n[{table}.{key}]\n")
            lines += [f"{name} = {_inline(item)}\n" for name, item in value.items()]
        else:
            lines.append(tomli_w.dumps({key: value}))
    text = require_addable(path, table)
    if getattr(calibration, "imperfections", True):  # an older tiltloop then asks for an upgrade, not to remove a key
        text = re.sub(rf"(?m)^(\s*version\s*=\s*)[1-{version}]\b", rf"\g<1>{version}", text, count=1)
    save_bytes(path, (text + "".join(lines)).encode())


def _conditions(description: Description, frames: int) -> dict[str, Any]:
    mode = dict(vars(description.mode))
    now = datetime.now().astimezone().replace(microsecond=0)
    return {"microscope": description.name, "mode": mode.pop("name"), **mode, "measured": now, "frames": frames}


def _require_parts(table: Section, states: _States) -> None:
    for key, (_, parts, _) in states.items():
        if {len((each := getattr(table, key)).value), len(each.sigma)} != {parts}:
            raise ValueError(f"{key} needs {parts} number{'s' * (parts > 1)} in both value and sigma")


def _by_state(table: Section, states: _States) -> dict[str, Known]:
    return {
        name: Known(*([each / unit for each in numbers] for numbers in msgspec.structs.astuple(getattr(table, key))))
        for key, (name, _, unit) in states.items()
    }


def _by_key(known: Mapping[str, Known], states: _States) -> dict[str, Any]:
    return {
        key: {part: [_rounded(unit * each, 4) for each in numbers] for part, numbers in vars(known[name]).items()}
        for key, (name, _, unit) in states.items()
    }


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
