"""The event stream. The terminal, logs, recordings and subscribers all consume these."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import msgspec

from agent.results import Correction, FrameResult, KnobChange, Outcome, Pair, Result, Value

if TYPE_CHECKING:
    from protocols.arrays import Pixels

log = logging.getLogger(__name__)

LISTED_FLAGS = 256


class _Event(msgspec.Struct, frozen=True, kw_only=True, tag_field="event"):
    number: int = 0  # counts the events of one agent, so a subscriber sees what it missed
    unix_time_s: float = 0.0


class Started(_Event, frozen=True, tag="started"):
    """A measurement begins. A watching agent starts many."""

    microscope: str
    max_frames: int
    target_defocus_nm: float
    tolerance_nm: dict[str, float]
    dose_budget_e_a2: float | None = None  # what is left of it for this measurement
    voltage_kv: float | None = None
    cs_nm: float | None = None  # the nominal value
    prior_nm: dict[str, float] = {}  # by aberration, its sigma before any frame
    is_stop: bool = False  # as in `Result`


class Tracked(_Event, frozen=True, tag="frame"):
    frame: FrameResult
    dose_e_a2: float | None = None  # of this measurement so far


class Flagged(_Event, frozen=True, tag="flag"):
    index: int
    reason: str


class Estimated(_Event, frozen=True, tag="estimate"):
    index: int
    aberrations: dict[str, Value]
    contrast_share: dict[str, float] = {}  # as in `Result`
    ctf_nm: dict[str, Pair] = {}  # of this frame, as in `FrameResult`
    tile_weights: list[list[float]] = []  # as in `Result`


class Corrected(_Event, frozen=True, tag="correction"):
    """A correction went out or, if it says `taken_back`, was undone."""

    correction: Correction


class Notice(_Event, frozen=True, tag="notice"):
    message: str
    cause: str | None = None  # if it is of a failure outside a measurement, which has no result
    recovered: bool = False  # that failure is over


class Finished(_Event, frozen=True, tag="finished"):
    status: Outcome
    message: str
    left_changed: KnobChange | None = None
    dose_e_a2: float | None = None
    instrument: list[str] = []  # as in `Result`
    result: Result | None = None  # without its frames, of which there may be very many
    frame_count: int = 0
    flag_count: int = 0
    flags: list[tuple[int, str]] = []  # the last flagged frames, with their reasons

    @staticmethod
    def of(result: Result) -> Finished:
        flags = [(frame.index, frame.reason or "") for frame in result.frames if frame.flagged]
        head = result.status, result.message, result.left_changed, result.dose_e_a2, result.instrument
        brief = msgspec.structs.replace(result, frames=[])
        return Finished(*head, brief, len(result.frames), len(flags), flags[-LISTED_FLAGS:])


Event: TypeAlias = Started | Tracked | Flagged | Estimated | Corrected | Notice | Finished
Consumer: TypeAlias = Callable[[Event], None]

encode_event = msgspec.json.Encoder().encode
decode_event: Callable[[bytes], Event] = msgspec.json.Decoder(Event).decode


def corrections_in(events: Iterable[Event]) -> list[Correction]:
    """Each as it last stood."""
    stated = (each.correction for each in events if isinstance(each, Corrected))
    latest = {each.key: each for each in stated}
    return [latest[key] for key in sorted(latest)]


@dataclass(frozen=True, eq=False)
class Prediction:
    """A frame, and what an estimate says of its contrast. `ctf_nm` is as in `FrameResult`."""

    index: int
    pixels: Pixels
    ctf_nm: Mapping[str, Pair]
    voltage_kv: float
    pixel_size_nm: float


class EventStream:
    """Numbers events and hands them to consumers, which must not block. One that fails is dropped, not fatal."""

    def __init__(self, consumers: Iterable[Consumer] = ()) -> None:
        self._consumers = list(consumers)
        self._count = 0
        self.latest_pixels: Pixels | None = None  # for views that show the frame, which read it in their own time
        self.latest_prediction: Prediction | None = None  # likewise, of the latest frame that has an estimate

    def subscribe(self, consumer: Consumer) -> None:
        self._consumers.append(consumer)

    def unsubscribe(self, consumer: Consumer) -> None:
        self._consumers = [each for each in self._consumers if each is not consumer]

    def emit(self, event: Event) -> Event:
        """Returns the event as it was sent, with its number and time."""
        event = msgspec.structs.replace(event, number=self._count, unix_time_s=time.time())
        self._count += 1
        if isinstance(event, Started) or (isinstance(event, Finished) and event.status == "no_estimate"):
            self.latest_prediction = None
        for consumer in list(self._consumers):
            try:
                consumer(event)
            except Exception as error:
                self._consumers.remove(consumer)
                log.warning("an event consumer failed and was dropped: %r", error)
        return event
