"""TIFF files, through tifffile."""

from __future__ import annotations

import logging
import re
import struct
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import tifffile

from agent.files.eer import COMPRESSIONS, event_movie
from agent.files.image_file import Frames, ImageFile, checked_size, grey, plain_stack, require_bytes
from agent.files.packed import unpacked_if_packed
from agent.files.tiff_tags import tiff_conditions
from protocols.errors import BadInput
from protocols.microscope import MAX_FRAMES

# tifffile logs damage and carries on with what is left. Here the same damage is found and refused.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_tiff(path: Path) -> ImageFile:
    with tifffile.TiffFile(path) as tiff:
        pages = [page.aspage() for page in islice(tiff.pages, MAX_FRAMES + 1)]
        if not pages:
            raise EOFError("it has no pages")
        if events := [page for page in pages if page.compression in COMPRESSIONS]:
            _require_whole(path, tiff, events)
            return event_movie(path, events, pages[0])
        pages = _without_preview([page for page in pages if not page.is_reduced] or pages)
        first: Any = pages[0]
        # tifffile itself saves a stack of three or four frames as the colour planes of one page.
        planes = first.shaped[0] if tiff.is_shaped else 1
        count, shape = checked_size(path, (len(pages) * planes, first.imagelength, first.imagewidth), first.dtype)
        _require_whole(path, tiff, pages)
        declared = _declared_frames(path, tiff, first, shape) if first.samplesperpixel == 1 else count
        indices = [page.index for page in pages]

        def frames() -> Frames:
            with tifffile.TiffFile(path) as again:
                for index in indices:
                    page: Any = again.pages[index]
                    pixels = page.asarray(maxworkers=1)
                    if planes > 1:
                        yield from pixels
                    else:
                        yield (
                            pixels if pixels.ndim == 2 else grey(pixels.transpose([page.axes.index(a) for a in "YXS"]))
                        )

        image = ImageFile(path, count, shape, frames)
        if declared > count:
            if count > 1 or not first.is_final:
                raise EOFError(f"it has {count} of the {declared} frames that its header names")
            # ImageJ gives a stack over 4 GiB one page, with the other frames straight after it.
            image = plain_stack(
                path, first.dataoffsets[0], (declared, *shape), first.dtype.newbyteorder(tiff.byteorder)
            )
        pixel_size, voltage = tiff_conditions(tiff, first)
        image = replace(image, pixel_size=pixel_size, voltage=voltage)
        if first.bitspersample != 8 or first.samplesperpixel != 1:
            return image
        # A title starts with its program's name and a colon. SerialEM's other lines name the gain reference and so on.
        return unpacked_if_packed(image, re.findall(r"(?m)^\w+: .*", first.description) or [first.description])


def _without_preview(pages: list[Any]) -> list[Any]:
    """Cameras save a picture for viewers before or after the data, and do not always mark it as a thumbnail."""
    for preview, rest in ((pages[0], pages[1:]), (pages[-1], pages[:-1])):
        alone = rest and _is_for_display(preview) and not any(map(_is_for_display, rest))
        if alone and preview.imagewidth < 2 * rest[0].imagewidth:  # or else the others are the thumbnails
            return rest
    return pages


def _is_for_display(page: Any) -> bool:
    return bool(page.samplesperpixel >= 3 or page.photometric == tifffile.PHOTOMETRIC.PALETTE)


def _require_whole(path: Path, tiff: Any, pages: list[Any]) -> None:
    for page in pages:
        if page.shape != pages[0].shape or page.imagedepth != 1:
            raise BadInput(f"{path}: page {page.index + 1} has the shape {page.shape}; save pages of one size, in 2-D")
        if page.compression not in COMPRESSIONS:  # events come as booleans
            checked_size(path, (page.imagelength, page.imagewidth), page.dtype)
        end = max(start + size for start, size in zip(page.dataoffsets, page.databytecounts, strict=True))
        require_bytes(path, end, tiff.filehandle.size)
        if page.compression == 1:
            require_bytes(path, page.size * page.bitspersample // 8, sum(page.databytecounts))
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    if struct.unpack(tiff.tiff.offsetformat, tiff.filehandle.read(tiff.tiff.offsetsize))[0]:
        raise EOFError(f"the page after page {len(pages)} is missing")


def _declared_frames(path: Path, tiff: Any, first: Any, shape: tuple[int, int]) -> int:
    """How many frames the file's description names. A stack along two axes, such as channel and time, is refused."""
    if imagej := tiff.imagej_metadata:
        axes = [int(imagej.get(axis, 1)) for axis in ("frames", "slices", "channels")]
        return max(checked_size(path, (*axes, *shape), first.dtype)[0], int(imagej.get("images", 1)))
    series = next((each for each in tiff.series if each.keyframe.index == first.index), None)
    return checked_size(path, series.get_shape(squeeze=True), first.dtype)[0] if series is not None else 1
