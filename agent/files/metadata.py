"""The voltage and the pixel size of a stack: from the option, else the .mdoc, else the header. Never a guess."""

from __future__ import annotations

import math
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
MAX_ROUNDING = 0.02  # two decimals of 0.25 Å; a value that is further off was meant to differ
SUPER_RESOLUTION = (2, 4, 8)  # images this many times an .mdoc's size were sampled finer, since no crop enlarges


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
    warnings: list[str] = []

    def voltages() -> dict[str, list[Stated]]:
        return {
            "mdoc": [value for sidecar in sidecars for value in sidecar.voltages],
            "header": [file.voltage for file in stack.files if file.voltage],
        }

    def pixel_sizes() -> dict[str, list[Stated]]:
        in_headers = [file.pixel_size for file in stack.files if file.pixel_size]
        usable = next((each for each in in_headers if _PIXEL_SIZE.possible(each.value)), None)
        if usable and all(_is_rounded(each, usable) for sidecar in sidecars for each in sidecar.pixel_sizes):
            return {"header": in_headers}
        shape = stack.files[0].shape  # with any data bar
        return {
            "mdoc": [value for sidecar in sidecars for value in _resampled(sidecar, shape, usable, warnings)],
            "header": in_headers,
        }

    problems, values, sources = [], {}, {}
    for key, quantity, option, statements in (
        ("voltage_kv", _VOLTAGE, voltage_kv, voltages),
        ("pixel_size_nm", _PIXEL_SIZE, pixel_size_nm, pixel_sizes),
    ):
        try:
            values[key], sources[key] = (
                _choose(quantity, statements(), warnings) if option is None else (option, "option")
            )
        except BadInput as error:
            problems.append(str(error))
    if problems:
        raise BadInput(f"{stack.files[0].path}: {'. Also, '.join(problems)}")
    times_s = _times(sidecars, len(stack), warnings)
    return Conditions(**values, sources=sources, times_s=times_s, warnings=tuple(warnings))


def _choose(quantity: _Quantity, statements: dict[str, list[Stated]], warnings: list[str]) -> tuple[float, str]:
    remedy = f"pass {quantity.option}, in {quantity.unit}"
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


def _is_rounded(in_mdoc: Stated, exact: Stated) -> bool:
    """Whether it is the same value with fewer digits. Defocus goes as its square, so the digits matter."""
    # A header's float32 may lie on either side of a last 5.
    roundings = {float(f"{exact.value * side:.{digits}g}") for side in (1 - 1e-6, 1 + 1e-6) for digits in range(1, 6)}
    return in_mdoc.value in roundings - {exact.value} and math.isclose(in_mdoc.value, exact.value, rel_tol=MAX_ROUNDING)


def _resampled(sidecar: Sidecar, shape: tuple[int, int], in_header: Stated | None, warnings: list[str]) -> list[Stated]:
    """The .mdoc's pixel sizes, for images of this shape. Binning leaves an .mdoc behind with the old size."""
    said = [each for each in sidecar.pixel_sizes if _PIXEL_SIZE.possible(each.value)]
    if not said or sidecar.image_shape is None:
        return sidecar.pixel_sizes
    # Sorted, since the images may have been turned by 90°.
    ratios = [old / new for old, new in zip(sorted(sidecar.image_shape), sorted(shape), strict=True)]
    header_nm = in_header.value if in_header else math.nan
    if any(agree(ratio, 1) for ratio in ratios) or agree(header_nm, said[0].value):
        return sidecar.pixel_sizes  # at most cropped
    sizes = "describes images of {1} × {0} pixels, but these are {3} × {2}".format(*sidecar.image_shape, *shape)
    factor = min(ratios)  # trimming only adds to a ratio
    if agree(header_nm, factor * said[0].value):
        factor = header_nm / said[0].value
    elif header_nm > 0 or not (ratios[0] == ratios[1] and 1 / factor in SUPER_RESOLUTION):
        header = f", and their header says {in_header.text}" if in_header and header_nm > 0 else ""
        raise BadInput(
            f"{sidecar.path.name} {sizes}{header}. Their pixel size is {said[0].value:.5g} nm if they were only "
            f"cropped or padded, and {factor * said[0].value:.5g} nm if only binned: pass {_PIXEL_SIZE.option}"
        )
    if (warning := f"the mdoc {sizes}, so its pixel size is multiplied by {factor:.4g}") not in warnings:
        warnings.append(warning)
    return [Stated(float(f"{factor * each.value:.7g}"), f"{each.text} × {factor:.4g}") for each in said]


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
