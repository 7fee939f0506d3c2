"""PNG and JPEG files. Their dots per inch are for a printer, so they state no pixel size."""

from __future__ import annotations

from pathlib import Path

import imagecodecs
import numpy as np
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile

from agent.files.image_file import Frames, ImageFile, checked_size, grey
from protocols.errors import BadInput

_PNG, _JPEG = b"\x89PNG", b"\xff\xd8"


def read_picture(path: Path) -> ImageFile:
    """Either format under either name. Pillow's classes are used directly, which skips its own size limit."""
    with path.open("rb") as file:
        mark = file.read(len(_PNG))
    if not mark.startswith((_PNG, _JPEG)):
        raise BadInput(f"{path}: is not a PNG or JPEG file, or its header is damaged; copy or export it again")
    is_png = mark == _PNG
    with PngImageFile(path) if is_png else JpegImageFile(path) as picture:
        shape = picture.height, picture.width
        checked_size(path, shape, np.dtype("u2" if picture.mode in ("L", "I;16") else "f4"))
        if getattr(picture, "n_frames", 1) > 1:
            raise BadInput(f"{path}: is an animation; save its frames as single images or as a TIFF stack")
        if is_png:
            picture.verify()
        else:  # a JPEG has no checksum, and an eighth of its size is quick to decode
            picture.draft(None, (1, 1))
            picture.load()

    def frames() -> Frames:
        if is_png:
            pixels = imagecodecs.png_decode(path.read_bytes())  # Pillow would cut 16-bit colour to 8 bits
        else:
            with JpegImageFile(path) as again:
                pixels = np.array(again if again.mode in ("L", "RGB") else again.convert("RGB"))
        yield pixels if pixels.ndim == 2 else grey(pixels)

    return ImageFile(path, 1, shape, frames)
