"""Thermo Fisher's Velox .emd files, through the optional h5py. Each image is a group with its pixels and JSON."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import h5py

from agent.files import stated
from agent.files.image_file import Frames, ImageFile, checked_size
from protocols.errors import BadInput
from protocols.microscope import MAX_FRAME_BYTES

MAX_METADATA_BYTES = 1 << 22  # of one frame; Velox reserves 60,000


def read_velox(path: Path) -> ImageFile:
    with _open(path) as file:
        if "Data/Image" not in file:
            raise BadInput(
                f"{path}: holds no Velox image. It may be a spectrum, or Berkeley's format of the same suffix; "
                "export the images as MRC or TIFF"
            )
        group, metadata = _only_image(path, list(file["Data/Image"].values()))
        data = _checked(path, group["Data"])
        name, stacked = data.name, data.ndim == 3
        count, shape = checked_size(path, (*data.shape[2:], *data.shape[:2]), data.dtype)  # frames are the last axis
        if data.id.get_space_status() != h5py.h5d.SPACE_STATUS_ALLOCATED and not data.compression:
            raise EOFError("some of its frames were never written")

    def frames() -> Frames:
        with _open(path) as again:
            for index in range(count):
                yield again[name][:, :, index] if stacked else again[name][()]

    result = metadata.get("BinaryResult", {})
    x, y = (stated.number(result.get("PixelSize", {}).get(side)) for side in ("width", "height"))
    volts = stated.number(metadata.get("Optics", {}).get("AccelerationVoltage"))
    pixel_size = stated.pixel_size(x, y, str(result.get("PixelUnitX", ""))) if x > 0 else None
    return ImageFile(path, count, shape, frames, pixel_size, stated.voltage(volts / 1e3) if volts > 0 else None)


def _open(path: Path) -> Any:
    return h5py.File(path, "r", locking=False)  # network shares often refuse a lock


def _only_image(path: Path, groups: list[Any]) -> tuple[Any, dict[str, Any]]:
    """A Fourier transform that was saved beside the image is left out."""
    real = [(group, _metadata(path, group)) for group in groups if group["Data"].dtype.kind in "iuf"]
    results = [metadata.get("BinaryResult", {}) for _, metadata in real]
    images = [each for each, result in zip(real, results, strict=True) if result.get("PixelUnitX") != "1/m"] or real
    if len(images) != 1:
        detectors = ", ".join(sorted({str(result.get("Detector", "unnamed"))[:40] for result in results}))
        found = f"{len(images)} images, from {detectors}" if images else "only complex values"
        raise BadInput(f"{path}: holds {found}; export the one image or series to use as MRC or TIFF")
    return images[0]


def _metadata(path: Path, group: Any) -> dict[str, Any]:
    """Of the first frame: a column of bytes, padded with zeros."""
    if "Metadata" not in group:
        return {}
    text = _checked(path, group["Metadata"])[:MAX_METADATA_BYTES, 0].tobytes().partition(b"\0")[0]
    return dict(json.loads(text.decode(errors="replace") or "{}"))


def _checked(path: Path, data: Any) -> Any:
    """HDF5 unpacks a whole chunk to give any part of it, and can draw a dataset from other files."""
    if data.external or data.is_virtual or Path(data.file.filename) != path:
        raise BadInput(f"{path}: refers to data in other files; export the images as MRC or TIFF")
    if math.prod(data.chunks or ()) * data.dtype.itemsize > MAX_FRAME_BYTES:
        raise BadInput(
            f"{path}: is stored in blocks above the limit of {MAX_FRAME_BYTES >> 20} MiB; export it as MRC or TIFF"
        )
    return data
