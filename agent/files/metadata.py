"""The voltage and the pixel size of a stack: from the option, else the .mdoc, else the header. Never a guess."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from agent.files.images import Stack
from agent.files.mdoc import Sidecar, find_sidecar, read_sidecar
from agent.files.stated import Stated, agree
from agent.files.timestamps import BadTimestamp, elapsed_seconds
from protocols.arrays import Reals
from protocols.errors import BadInput


@dataclass(frozen=True)
class Conditions:
    voltage_kv: float
    pixel_size_nm: float
    sources: dict[str, str]  # "option", "mdoc" or "header", by the name of the field
    times_s: Reals | None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Quantity:
    name: str
    option: str
    unit: str
    low: float
    high: float

    def possible(self, value: float) -> bool:
        return self.low <= value <= self.high


# Wider than any TEM, and narrow enough to catch volts, metres and a printer's 72 dots per inch.
_VOLTAGE = _Quantity("voltage", "--kv", "kV", 5, 3000)
_PIXEL_SIZE = _Quantity("pixel size", "--pixel-size-nm", "nm", 0.0005, 500)
_CS = _Quantity("Cs", "--cs-mm", "mm", -1, 20_000)  # from an overcorrected column to a Lorentz lens


def require_possible(voltage_kv: float | None, pixel_size_nm: float | None, cs_mm: float | None) -> None:
    """Of the values that a user gave."""
    for quantity, value in ((_VOLTAGE, voltage_kv), (_PIXEL_SIZE, pixel_size_nm), (_CS, cs_mm)):
        if value is not None and not quantity.possible(value):
            span = f"{quantity.low:g} to {quantity.high:g} {quantity.unit}"
            raise BadInput(f"{quantity.option} {value:g} is not the {quantity.name} of a TEM; give {span}")


def imaging_conditions(stack: Stack, voltage_kv: float | None, pixel_size_nm: float | None) -> Conditions:
    require_possible(voltage_kv, pixel_size_nm, None)
    paths = dict.fromkeys(path for file in stack.files if (path := find_sidecar(file.path)))
    sidecars = [read_sidecar(path) for path in paths]
    voltages = {
        "mdoc": [value for sidecar in sidecars for value in sidecar.voltages],
        "header": [file.voltage for file in stack.files if file.voltage],
    }
    pixel_sizes = {
        "mdoc": [value for sidecar in sidecars for value in sidecar.pixel_sizes],
        "header": [file.pixel_size for file in stack.files if file.pixel_size],
    }
    warnings: list[str] = []
    problems, values, sources = [], {}, {}
    for key, quantity, option, statements in (
        ("voltage_kv", _VOLTAGE, voltage_kv, voltages),
        ("pixel_size_nm", _PIXEL_SIZE, pixel_size_nm, pixel_sizes),
    ):
        try:
            values[key], sources[key] = _choose(quantity, option, statements, warnings)
        except BadInput as error:
            problems.append(str(error))
    if problems:
        raise BadInput(f"{stack.files[0].path}: {'. Also, '.join(problems)}")
    if sources["pixel_size_nm"] == "mdoc":
        _require_unbinned(stack, sidecars[0], values["pixel_size_nm"])
    times_s = _times(sidecars, len(stack), warnings)
    return Conditions(**values, sources=sources, times_s=times_s, warnings=tuple(warnings))


def _choose(
    quantity: _Quantity, option: float | None, statements: dict[str, list[Stated]], warnings: list[str]
) -> tuple[float, str]:
    remedy = f"pass {quantity.option}, in {quantity.unit}"
    if option is not None:
        return option, "option"
    usable = [(source, each) for source, said in statements.items() for each in said if quantity.possible(each.value)]
    if not usable:
        said = "; ".join(f"the {source} says {said[0].text}" for source, said in statements.items() if said)
        raise BadInput(f"the {quantity.name} is unknown ({said or 'no .mdoc or header states it'}): {remedy}")
    source, chosen = usable[0]
    if chosen.suspect:
        warnings.append(f"the {quantity.name} is the {source}'s {chosen.text}; if that is a placeholder, {remedy}")
    differing = next(((where, each) for where, each in usable if not agree(each.value, chosen.value)), None)
    if differing:
        where, other = differing
        if where == source:
            raise BadInput(
                f"the {quantity.name} changes from {chosen.text} to {other.text} in the {source}: "
                f"use frames of one setting or, if the {source} is wrong, {remedy}"
            )
        warnings.append(f"the {quantity.name} is the {source}'s {chosen.text}, but the {where} says {other.text}")
    return chosen.value, source


def _require_unbinned(stack: Stack, sidecar: Sidecar, pixel_size_nm: float) -> None:
    """Binning leaves the .mdoc behind with the old pixel size, which would scale every result."""
    in_header = stack.files[0].pixel_size
    if sidecar.image_shape is None or (in_header and agree(in_header.value, pixel_size_nm)):
        return
    rows, columns = sidecar.image_shape
    factor = round(rows / stack.shape[0])
    if factor > 1 and (rows // factor, columns // factor) == stack.shape:
        raise BadInput(
            f"{sidecar.path}: describes images of {columns} × {rows} pixels, {factor} times the size of these, "
            f"so they may have been binned: pass {_PIXEL_SIZE.option}"
        )


def _times(sidecars: list[Sidecar], frames: int, warnings: list[str]) -> Reals | None:
    """An .mdoc has whole seconds, so its times serve only if every frame has a later one than the last."""
    dates = [date for sidecar in sidecars for date in sidecar.dates]
    if not dates:
        return None
    problem = f"it has {len(dates)} for {frames} frames"
    if len(dates) == frames:
        try:
            times = np.array(elapsed_seconds(dates))
            if np.all(np.diff(times) > 0):
                return times
            problem = "they do not rise from each frame to the next"
        except BadTimestamp as error:
            problem = f"{dates[error.index][:40]!r} {error}"
    if frames > 1:
        warnings.append(f"the mdoc's times are not used: {problem}")
    return None
