"""A standard stream that a background thread may be stuck on for ever."""

from __future__ import annotations

import io
import os
import select
import sys
from typing import TextIO

from agent.display.words import encodable


class Outlet(io.TextIOBase):
    """Writes to the file descriptor. A thread stuck inside `sys.stderr` would hold its lock and abort Python's exit."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._descriptor: int | None = None
        # A Windows console takes text, not bytes; a stream in memory has no descriptor.
        if not (sys.platform == "win32" and stream.isatty()):
            try:
                self._descriptor = stream.fileno()
            except (OSError, ValueError):
                self._descriptor = None

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._stream.encoding or "utf-8"

    def isatty(self) -> bool:
        return self._stream.isatty()

    def fileno(self) -> int:
        return self._stream.fileno()

    def write(self, text: str) -> int:
        spelled = encodable(text, self.encoding)
        if self._descriptor is None:
            self._stream.write(spelled)
            self._stream.flush()
            return len(text)
        rest = memoryview(spelled.encode(self.encoding))
        while rest:
            try:
                rest = rest[os.write(self._descriptor, rest) :]
            except BlockingIOError:  # the parent left the pipe non-blocking
                select.select([], [self._descriptor], [])
        return len(text)
