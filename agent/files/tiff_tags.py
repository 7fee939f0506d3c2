"""The pixel size and the voltage in a TIFF's tags. tifffile decodes the vendors' own."""

from __future__ import annotations

import re
from typing import Any
from xml.etree import ElementTree

from agent.files import stated
from agent.files.stated import Stated, number

_GATAN_UNIT, _GATAN_STEPS = 65003, (65009, 65010)
_THERMO_XML = 34683

Statements = tuple[Stated | None, Stated | None]  # the pixel size and the voltage


def tiff_conditions(tiff: Any, page: Any) -> Statements:
    """A program that resamples an image may copy the camera's tags unchanged, so ImageJ and OME come first."""
    by_vendors = [read(tiff, page) for read in (_thermo_xml, _thermo_text, _gatan, _olympus, _tvips)]
    resolution = _resolution(tiff, page)
    by_imagej = resolution if "unit" in (tiff.imagej_metadata or {}) and resolution and resolution.value > 0 else None
    sizes = [_ome(tiff), by_imagej, *(size for size, _ in by_vendors), resolution]
    return next(filter(None, sizes), None), next((voltage for _, voltage in by_vendors if voltage), None)


def _statements(x: object, y: object, unit: str, volts: object = None) -> Statements:
    size = stated.pixel_size(number(x), number(y), unit) if number(x) > 0 else None
    return size, stated.voltage(number(volts) / 1e3) if number(volts) > 0 else None


def _thermo_xml(_: Any, page: Any) -> Statements:
    """As Velox exports it."""
    text = page.tags.valueof(_THERMO_XML, "")
    try:
        root = ElementTree.fromstring(text.strip("\0 \r\n") if isinstance(text, str) else text.strip(b"\0 \r\n"))
    except (ElementTree.ParseError, AttributeError):  # absent, or another program's use of this private tag
        return None, None
    x, y = (root.find(f".//{{*}}BinaryResult/{{*}}PixelSize/{{*}}{axis}") for axis in "XY")
    volts = root.findtext(".//{*}Optics/{*}AccelerationVoltage")
    if x is None or y is None:
        return _statements(None, None, "", volts)
    return _statements(x.text, y.text, x.get("unit", "m"), volts)


def _thermo_text(tiff: Any, _: Any) -> Statements:
    sections = tiff.fei_metadata or {}
    scan, beam = (sections.get(name, {}) for name in ("Scan", "Beam"))
    return _statements(scan.get("PixelWidth"), scan.get("PixelHeight"), "m", beam.get("HV"))


def _gatan(tiff: Any, _: Any) -> Statements:
    tags = tiff.pages.first.tags
    x, y = map(tags.valueof, _GATAN_STEPS)
    unit = tags.valueof(_GATAN_UNIT)
    return _statements(x, y, unit) if isinstance(unit, str) else (None, None)


def _olympus(_: Any, page: Any) -> Statements:
    fields = page.tags.valueof("OlympusSIS")
    return (
        _statements(fields.get("pixelsizex"), fields.get("pixelsizey"), "m")
        if isinstance(fields, dict)
        else (None, None)
    )


def _tvips(_: Any, page: Any) -> Statements:
    if not isinstance(fields := page.tags.valueof("TVIPS"), dict):
        return None, None
    return _statements(fields.get("PixelSizeX"), fields.get("PixelSizeY"), "nm", fields.get("TemHighTension"))


def _ome(tiff: Any) -> Stated | None:
    pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels[@PhysicalSizeX]") if tiff.is_ome else None
    if pixels is None:
        return None
    x, y = (number(pixels.get(f"PhysicalSize{axis}")) for axis in "XY")
    return stated.pixel_size(x, y, pixels.get("PhysicalSizeXUnit", "µm"))


def _resolution(tiff: Any, page: Any) -> Stated | None:
    # A resolution is a fraction: pixels over units.
    ratios = [page.tags.valueof(f"{axis}Resolution") for axis in "XY"]
    if not all(ratio and ratio[0] for ratio in ratios):
        return None
    unit = (tiff.imagej_metadata or {}).get("unit") or {2: "inch", 3: "cm", 4: "mm", 5: "µm"}.get(page.resolutionunit)
    if unit is None:
        return None
    unescaped = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(unit))  # ImageJ's µ and Å
    x, y = (ratio[1] / ratio[0] for ratio in ratios)
    return stated.pixel_size(x, y, unescaped)
