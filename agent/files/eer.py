"""The electron events of a Falcon camera, in a TIFF that tifffile decodes. They are counted on the camera's pixels."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from agent.files import stated
from agent.files.image_file import Frames, ImageFile, checked_size

COMPRESSIONS = (65000, 65001, 65002)
_ACQUISITION_XML = 65001


def event_movie(path: Path, pages: list[Any], first_page: Any) -> ImageFile:
    """`pages` are those with events. The file's `first_page` may be their sum, and has the metadata in any case."""
    count, shape = checked_size(path, (len(pages), *pages[0].shape), np.dtype("u1"))
    indices = [page.index for page in pages]

    def frames() -> Frames:
        with tifffile.TiffFile(path) as tiff:
            for index in indices:
                yield tiff.pages[index].asarray(maxworkers=1).astype(np.uint8)

    return ImageFile(path, count, shape, frames, _pixel_size(first_page), of_events=True)


def _pixel_size(page: Any) -> stated.Stated | None:
    try:
        root = ElementTree.fromstring(page.tags.valueof(_ACQUISITION_XML, b"").strip(b"\0 \r\n"))
    except ElementTree.ParseError:
        return None
    x, y = (root.find(f"item[@name='sensorPixelSize.{side}']") for side in ("width", "height"))
    if x is None or y is None:
        return None
    return stated.pixel_size(stated.number(x.text), stated.number(y.text), x.get("unit", "m"))
