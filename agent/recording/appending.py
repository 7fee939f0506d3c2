"""A file that only grows by whole records."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path


class AppendOnly:
    """Unbuffered, so what was appended survives a killed process. After one failure it takes nothing more."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        self._length = 0
        self.broken = False

    def append(self, record: bytes | memoryview) -> None:
        if self.broken:
            return
        try:
            self.overwrite(self._length, record)
        except OSError:
            self.broken = True
            with suppress(OSError):
                self._file.truncate(self._length)
            raise
        self._length += len(record)

    def overwrite(self, offset: int, content: bytes | memoryview) -> None:
        self._file.seek(offset)
        rest = memoryview(content)
        while rest:
            rest = rest[self._file.write(rest) :]

    def close(self) -> None:
        with self._file:
            os.fsync(self._file.fileno())


def write_new(path: Path, content: bytes) -> None:
    """The whole file, on the disk, or no file."""
    file = AppendOnly(path)
    try:
        file.append(content)
    finally:
        file.close()
        if file.broken:
            path.unlink()
