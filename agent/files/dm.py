"""Gatan DigitalMicrograph files. The optional ncempy reads the tags, which say where the pixels are."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ncempy.io.dm import fileDM

from agent.files import stated
from agent.files.image_file import ImageFile, plain_stack
from protocols.errors import BadInput

_TYPES = {1: "<i2", 2: "<f4", 6: "u1", 7: "<i4", 9: "i1", 10: "<u2", 11: "<u4", 12: "<f8"}
_THUMBNAIL = 23  # the data type of the colour preview


def read_dm(path: Path) -> ImageFile:
    tags = _tags(path)
    images = [
        found[1]
        for name, value in tags.items()
        if (found := re.fullmatch(r"(\.ImageList\.\d+)\.ImageData\.DataType", name)) and value != _THUMBNAIL
    ]
    if len(images) != 1 or tags[f"{images[0]}.ImageData.DataType"] not in _TYPES:
        raise BadInput(f"{path}: does not hold exactly one real image or stack; save that alone, or export it as MRC")
    data = f"{images[0]}.ImageData"
    sizes = [int(value) for name, value in tags.items() if name.startswith(f"{data}.Dimensions.")]  # x first
    dtype = np.dtype(_TYPES[tags[f"{data}.DataType"]])
    image = plain_stack(path, int(tags[f"{data}.Data.arrayOffset"]), sizes[::-1], dtype)
    if math.prod(sizes) * dtype.itemsize != tags[f"{data}.Data.arraySize"]:
        raise ValueError("its dimensions do not match its data")
    x, y = (float(tags.get(f"{data}.Calibrations.Dimension.{axis}.Scale", math.nan)) for axis in (1, 2))
    unit = str(tags.get(f"{data}.Calibrations.Dimension.1.Units", ""))
    volts = tags.get(f"{images[0]}.ImageTags.Microscope Info.Voltage")
    voltage = stated.voltage(float(volts) / 1e3) if isinstance(volts, np.number) else None
    return replace(image, pixel_size=stated.pixel_size(x, y, unit), voltage=voltage)


def _tags(path: Path) -> dict[str, Any]:
    if path.stat().st_size == 0:  # which cannot be mapped
        raise EOFError("it is empty")
    # From a memory map, a damaged length fails instead of being allocated. ncempy's 8-bit tag counters overflow.
    with np.errstate(over="ignore"), fileDM(path, on_memory=True) as file:
        return dict(file.allTags)
