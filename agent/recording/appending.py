"""A file that only grows by whole records."""

from __future__ import annotations

import os
import secrets
from contextlib import suppress
from pathlib import Path

from protocols.replacing import replace_file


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


def write_whole(path: Path, content: bytes) -> None:
    """Makes or replaces a file, with its folder. No reader sees half of it, whoever else writes it at the same time."""
    draft = path.with_suffix(f".{secrets.token_hex(4)}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        replace_file(draft, path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        raise


def write_new(path: Path, content: bytes) -> None:
    """The whole file, on the disk, or no file."""
    file = AppendOnly(path)
    try:
        file.append(content)
    finally:
        file.close()
        if file.broken:
            path.unlink()
