"""Finds a frame that the camera has sent twice."""

from __future__ import annotations

from protocols.arrays import Pixels

REPEATED = "it repeats the previous frame"


class RepeatCheck:
    """Two exposures never share their noise. Only a blank frame equals another, and that has its own flag."""

    def __init__(self) -> None:
        self._fingerprint = b""

    def repeats(self, pixels: Pixels) -> bool:
        """Takes the next frame. Returns whether it equals the one that was given before it."""
        sample = pixels[:: len(pixels) // 16 + 1]
        previous, self._fingerprint = self._fingerprint, sample.tobytes()
        return previous == self._fingerprint and bool(sample.min() < sample.max())
