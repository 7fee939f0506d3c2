"""MRC files. mrcfile gives the layouts; its reader is not used because it loads a compressed file whole."""

from __future__ import annotations

import bz2
import gzip
import math
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE, get_ext_header_dtype

from agent.files import stated
from agent.files.image_file import Frames, ImageFile, checked_size, grey, read_frames, require_bytes
from agent.files.packed import unpacked, unpacked_if_packed
from protocols.errors import BadInput
from protocols.microscope import MAX_FRAME_SIDE, MAX_FRAMES

RGB, FOUR_BIT = 16, 101
_TYPES = {0: "i1", 1: "i2", 2: "f4", 3: "c8", 4: "c8", 6: "u2", 7: "i4", 12: "f2", RGB: "u1", FOUR_BIT: "u1"}
_IMOD_STAMP, _IMOD_STAMP_OFFSET = 1146047817, 152
_IMOD_SIGNED_BYTES, _IMOD_PACKED_BYTES = 1, 16  # flags
_GZIP, _BZIP2 = b"\x1f\x8b\x08", b"BZh"


def read_mrc(path: Path) -> ImageFile:
    with _open(path) as file:
        raw = file.read(HEADER_DTYPE.itemsize)
        require_bytes(path, HEADER_DTYPE.itemsize, len(raw))
        order = _byte_order(path, raw)
        header = _header(raw, order)
        mode = int(header["mode"])
        dtype = np.dtype("u1" if mode == 0 and _bytes_are_unsigned(raw, order) else order + _TYPES[mode])
        count, (rows, columns) = checked_size(path, [int(header[n]) for n in ("nz", "ny", "nx")], dtype)
        stored = {RGB: (rows, columns, 3), FOUR_BIT: (rows, (columns + 1) // 2)}.get(mode, (rows, columns))
        offset = len(raw) + int(header["nsymbt"])
        needed = offset + count * math.prod(stored) * dtype.itemsize
        pixel_size, voltage = _thermo_conditions(file, header, order)
        require_bytes(path, needed, _length(path, file, needed))

    def frames() -> Frames:
        for frame in read_frames(_open(path), offset, count, stored, dtype):
            if mode == FOUR_BIT:
                frame = unpacked(frame)[:, :columns]
            yield grey(frame) if mode == RGB else frame

    # The main header first: programs that bin a stack update it, and copy the extended header unchanged.
    in_cell = _cell_pixel_size(header)
    image = ImageFile(
        path, count, (rows, columns), frames, in_cell if in_cell.value > 0 else pixel_size or in_cell, voltage
    )
    if mode != 0:
        return image
    titles = [label.decode("latin-1") for label in header["label"] if label.strip()]
    return unpacked_if_packed(image, titles, flagged=bool((_imod_flags(raw, order) or 0) & _IMOD_PACKED_BYTES))


def _open(path: Path) -> BufferedIOBase:
    with path.open("rb") as file:
        magic = file.read(3)
    if magic == _GZIP:
        return gzip.open(path)
    return bz2.open(path) if magic == _BZIP2 else path.open("rb")


def _length(path: Path, file: BufferedIOBase, needed: int) -> int:
    """The uncompressed length, counted no further than `needed`."""
    if isinstance(file, gzip.GzipFile):
        with path.open("rb") as packed:
            packed.seek(-4, 2)
            if int.from_bytes(packed.read(), "little") == needed % 2**32:  # the trailer saves unpacking it twice
                return needed
    if isinstance(file, gzip.GzipFile | bz2.BZ2File):
        return file.seek(needed)
    return path.stat().st_size


def _header(raw: bytes, order: str) -> Any:
    return np.frombuffer(raw, HEADER_DTYPE.newbyteorder(order))[0]


def _byte_order(path: Path, raw: bytes) -> str:
    """The order in which the header makes sense. Old files have no machine stamp, and some have a wrong one."""
    stamped_big = _header(raw, "<")["machst"][0] == 0x11
    headers = {order: _header(raw, order) for order in ("><" if stamped_big else "<>")}
    orders = [order for order, header in headers.items() if header["mode"] in _TYPES and header["nsymbt"] >= 0]
    if not orders:
        raise BadInput(f"{path}: is not an MRC file, or its header is damaged (no known mode); export it again")

    def oversized(order: str) -> bool:
        header = headers[order]
        return not (0 < header["nx"] <= MAX_FRAME_SIDE and 0 < header["nz"] <= MAX_FRAMES)

    return min(orders, key=oversized)


def _imod_flags(raw: bytes, order: str) -> int | None:
    stamp, flags = np.frombuffer(raw, order + "i4", 2, _IMOD_STAMP_OFFSET)
    return int(flags) if stamp == _IMOD_STAMP else None


def _bytes_are_unsigned(raw: bytes, order: str) -> bool:
    """MRC2014 says signed. IMOD and SerialEM flag it, and older programs wrote unsigned bytes."""
    if (flags := _imod_flags(raw, order)) is not None:
        return not flags & _IMOD_SIGNED_BYTES
    header = _header(raw, order)
    return bool(header["dmax"] > 127 or not (header["dmin"] < 0 or header["nversion"] >= 20140))


def _cell_pixel_size(header: Any) -> stated.Stated:
    x, y = (float(header["cella"][a]) / int(header[f"m{a}"]) if header[f"m{a}"] > 0 else math.nan for a in "xy")
    # mrcfile leaves the cell at zero until it is given a size. Programs that rewrite its files add their own label.
    by_mrcfile = header["nlabl"] == 1 and header["label"][0].startswith(b"Created by mrcfile.py")
    return stated.pixel_size(x, y, "Å", deliberate=by_mrcfile)


def _thermo_conditions(file: BufferedIOBase, header: Any, order: str) -> tuple[stated.Stated | None, ...]:
    """The pixel size and the voltage in an FEI1 or FEI2 extended header, which is in SI units."""
    layout = get_ext_header_dtype(header["exttyp"], order)
    if layout is None or header["nsymbt"] < layout.itemsize or len(raw := file.read(layout.itemsize)) < layout.itemsize:
        return None, None
    first = np.frombuffer(raw, layout)[0]
    x, y, volts = (float(first[name]) for name in ("Pixel size X", "Pixel size Y", "HT"))
    return stated.pixel_size(x, y, "m") if x else None, stated.voltage(volts / 1e3)
