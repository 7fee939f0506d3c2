"""A recording's MRC stacks, which are valid files after every frame."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.utils import dtype_from_mode, mode_from_dtype

from agent.files.image_file import checked_size
from agent.recording import layout
from agent.recording.appending import AppendOnly
from protocols import BadInput
from protocols.arrays import Pixels

_HEADER = HEADER_DTYPE.newbyteorder("<")
_STORED_AS = {"int8": "i1", "uint8": "<u2", "int16": "<i2", "uint16": "<u2", "float16": "<f2"}  # the rest as float32


class StackWriter:
    def __init__(self, folder: Path, pixel_size_nm: float) -> None:
        self._folder, self._pixel_size_nm = folder, pixel_size_nm
        self._file: AppendOnly | None = None
        self._kind: object = None
        self._number = self._sections = 0

    def append(self, pixels: Pixels) -> tuple[int, int]:
        """Returns the number of the stack and the section in it."""
        with np.errstate(over="ignore"):
            stored = np.ascontiguousarray(pixels, _STORED_AS.get(pixels.dtype.name, "<f4"))
        if self._file is None or self._kind != (stored.shape, stored.dtype):
            self.close()
            self._kind, self._number, self._sections = (stored.shape, stored.dtype), self._number + 1, 0
            self._file = AppendOnly(self._folder / layout.stack_name(self._number))
            self._file.append(self._header(stored))
        self._file.append(stored.data.cast("B"))
        self._sections += 1
        self._file.overwrite(0, self._header(stored))
        return self._number, self._sections - 1

    def close(self) -> None:
        file, self._file = self._file, None
        if file:
            file.close()

    def _header(self, frame: Pixels) -> bytes:
        header = np.zeros((), _HEADER)
        rows, columns = frame.shape
        pixel_a = 10 * self._pixel_size_nm if self._number == 1 else 0  # unknown after a change of mode
        fields = {
            **{"nx": columns, "ny": rows, "nz": self._sections, "mx": columns, "my": rows, "mz": 1},
            **{"mode": mode_from_dtype(frame.dtype), "mapc": 1, "mapr": 2, "maps": 3, "cellb": (90, 90, 90)},
            **{"dmin": 0, "dmax": -1, "dmean": -2, "rms": -1},  # MRC2014's way to say "not computed"
            **{"map": b"MAP ", "machst": (0x44, 0x44, 0, 0), "nversion": 20141},
            "cella": (pixel_a * columns, pixel_a * rows, pixel_a),
        }
        for name, value in fields.items():
            header[name] = value
        return header.tobytes()


@dataclass(frozen=True)
class StoredStack:
    path: Path
    whole_sections: int  # by the file's length: the header of a cut recording may be behind or ahead
    shape: tuple[int, int]
    dtype: np.dtype[Any]

    def section(self, index: int) -> Pixels:
        size = self.shape[0] * self.shape[1]
        try:
            offset = _HEADER.itemsize + index * size * self.dtype.itemsize
            return np.fromfile(self.path, self.dtype, size, offset=offset).reshape(self.shape)
        except (OSError, ValueError) as error:
            raise BadInput(f"{self.path}: frame {index} cannot be read ({error}); copy the recording again") from error


def open_stored_stack(path: Path) -> StoredStack | None:
    """None if the file has been deleted, or ends inside its header."""
    try:
        if not path.is_file() or (length := path.stat().st_size - _HEADER.itemsize) < 0:
            return None
        header = np.fromfile(path, _HEADER, 1)[0]
        dtype = dtype_from_mode(header["mode"])
    except (OSError, ValueError) as error:
        raise BadInput(f"{path}: cannot be read ({error}); copy the recording again") from error
    if header["nsymbt"]:
        raise BadInput(f"{path}: was rewritten by another program; copy the recording again")
    _, shape = checked_size(path, (int(header["ny"]), int(header["nx"])), dtype)
    return StoredStack(path, length // (shape[0] * shape[1] * dtype.itemsize), shape, dtype)
