"""Small pictures of the latest frame and its power spectrum, which are made only when someone asks for them."""

from __future__ import annotations

import secrets
import time
from threading import Lock
from typing import TYPE_CHECKING

import msgspec

from agent.events import EventStream, Prediction

if TYPE_CHECKING:
    from protocols.arrays import Pixels, Reals

REQUEST = b"preview "  # a subscription to this, followed by the id of the one that the subscriber has, asks for one
PERIOD_S = 0.5
TIME_SHARE = 0.05  # of one core, at most, however large the frames are
JPEG_QUALITY = 75


class Preview(msgspec.Struct, frozen=True, tag_field="event", tag="preview"):
    id: str
    frame: bytes  # JPEG
    spectrum: bytes  # JPEG, out to the Nyquist frequency
    contrast: bytes = b""  # JPEG, likewise: predicted on the left, measured on the right; empty without a prediction
    contrast_frame: int | None = None  # the frame that it is of


class Previews:
    """Call it for the newest preview, or None. It may block, so not on the control loop's thread."""

    def __init__(self, events: EventStream) -> None:
        self._events, self._lock = events, Lock()
        self._shown: Pixels | None = None
        self._predicted: Prediction | None = None
        self._preview: Preview | None = None
        self._due_s = 0.0

    def __call__(self) -> Preview | None:
        with self._lock:
            pixels, predicted = self._events.latest_pixels, self._events.latest_prediction
            changed = pixels is not self._shown or predicted is not self._predicted
            if pixels is not None and changed and time.monotonic() >= self._due_s:
                from agent.display.contrast import split_spectrum
                from agent.display.pictures import image, power_spectrum

                began_s, self._shown, self._predicted = time.thread_time(), pixels, predicted
                frame, spectrum = _jpeg(image(pixels)), _jpeg(power_spectrum(pixels, 0.5))
                contrast, index = (_jpeg(split_spectrum(predicted, 0.5)), predicted.index) if predicted else (b"", None)
                self._preview = Preview(secrets.token_hex(8), frame, spectrum, contrast, index)
                self._due_s = time.monotonic() + max(PERIOD_S, (time.thread_time() - began_s) / TIME_SHARE)
            return self._preview

    def hurry(self) -> None:
        """The run is over, so its last frame need not wait."""
        self._due_s = 0.0


def _jpeg(greys: Reals) -> bytes:
    from imagecodecs import jpeg8_encode

    return bytes(jpeg8_encode((255 * greys).round().astype("uint8"), level=JPEG_QUALITY))


class RemotePreviews:
    """Like `Previews`, for a monitor, which asks the agent for one only after a browser has asked."""

    def __init__(self) -> None:
        self.latest: Preview | None = None
        self._wanted, self._due_s = False, 0.0

    def __call__(self) -> Preview | None:
        self._wanted = True
        return self.latest

    def request(self) -> bytes | None:
        """Returns the subscription to send now, if any."""
        if not self._wanted or time.monotonic() < self._due_s:
            return None
        self._wanted, self._due_s = False, time.monotonic() + PERIOD_S
        return REQUEST + (self.latest.id.encode() if self.latest else b"")
