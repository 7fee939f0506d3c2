"""Opens a recording, whole or cut short."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from pathlib import Path

import msgspec

from agent.config import load_config
from agent.estimation.observation import Observation
from agent.events import Event, Flagged, Tracked, decode_event
from agent.recording import layout
from agent.recording.exposures import ExposureRow, read_exposures
from agent.recording.manifest import read_manifest
from agent.recording.stacks import open_stored_stack
from agent.results import FrameResult, Result
from protocols import BadInput
from protocols.arrays import Pixels


class Recording:
    """A recorded run, from `open_recording`.

    Its length is the number of exposures, lost ones included, up to the last whole frame.
    """

    def __init__(self, folder: Path) -> None:
        manifest = read_manifest(folder)
        self.folder = folder
        self.started = manifest.started
        self.setup = manifest.setup
        self.description = manifest.description
        self.address = manifest.address
        self.optics_before = manifest.optics_before
        self.config = load_config(folder / layout.CONFIG)
        self.result = _read_result(folder / layout.RESULT)  # None if the run was cut
        exposures = read_exposures(folder / layout.TILTS)
        numbers = {exposure.place[0] for exposure in exposures if exposure.place}
        self._stacks = {n: stack for n in numbers if (stack := open_stored_stack(folder / layout.stack_name(n)))}
        if not self._stacks:  # never kept, or deleted since to save room
            exposures = [replace(exposure, place=None) for exposure in exposures]
        self._exposures = list(takewhile(self._is_whole, exposures))
        self.has_pixels = any(exposure.place for exposure in self._exposures)

    def __len__(self) -> int:
        return len(self._exposures)

    def observations(self, *, with_pixels: bool = True) -> Iterator[Observation]:
        """Yields each exposure in order: its time in s, its optics in nm and rad, and its pixels if asked and kept."""
        for index, exposure in enumerate(self._exposures):
            yield replace(exposure.observation, pixels=self.pixels(index) if with_pixels else None)

    def keeps(self, index: int) -> bool:
        """Returns whether the recording holds the pixels of this exposure. Exposures count from 0."""
        return 0 <= index < len(self) and self._exposures[index].place is not None

    def pixels(self, index: int) -> Pixels | None:
        """Returns the image of this exposure, indexed [y, x], or None if it was lost or its pixels were not kept."""
        place = self._exposures[index].place if self.keeps(index) else None
        return self._stacks[place[0]].section(place[1]) if place else None

    def events(self) -> Iterator[Event]:
        """Yields the run's events in order. A cut last line and kinds that only a later version knows are left out."""
        path = self.folder / layout.EVENTS
        if not path.is_file():
            return
        with path.open("rb") as lines:
            for line in lines:
                try:
                    yield decode_event(line)
                except (msgspec.DecodeError, UnicodeDecodeError):
                    continue

    @cached_property
    def frames(self) -> list[FrameResult]:
        """Returns each frame's shift in nm and its flag: from the result or, for a cut run, as tracked live."""
        if self.result and self.result.frames:
            return self.result.frames
        frames: dict[int, FrameResult] = {}
        for event in self.events():
            if isinstance(event, Tracked):
                frames[event.frame.index] = event.frame
            elif isinstance(event, Flagged) and event.index in frames:
                frames[event.index] = msgspec.structs.replace(frames[event.index], flagged=True, reason=event.reason)
        return [frames[index] for index in sorted(frames) if index < len(self)]

    def _is_whole(self, exposure: ExposureRow) -> bool:
        if exposure.place is None:
            return True
        number, section = exposure.place
        return number in self._stacks and section < self._stacks[number].whole_sections


def open_recording(folder: Path) -> Recording:
    """Takes the folder of a recorded run, whole or cut short, and returns it. Raises `BadInput` if it is unreadable."""
    try:
        return Recording(folder)
    except OSError as error:
        raise BadInput(f"{error.filename or folder}: cannot be read: {error.strerror}") from error


def _read_result(path: Path) -> Result | None:
    if not path.exists():
        return None
    content = path.read_bytes()
    try:
        return msgspec.json.decode(content, type=Result)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        if not content.endswith(b"\n}\n"):  # killed while writing it
            return None
        raise BadInput(f"{path}: is damaged ({error}); delete it to open the rest of the recording") from error
