"""The journal of runs. Each entry is a small file that only its own agent writes, so agents can share a home.

Stops are many, so they have a folder for each day. They neither push a run out, nor have to list each other.
"""

from __future__ import annotations

import heapq
import secrets
import shutil
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, TypeAlias

import msgspec

from agent.recording.appending import write_whole
from agent.recording.manifest import decode_point, encode_point
from agent.results import USUAL_NAMES, Result, Value
from protocols import Description, Knob, Mode, Optics
from protocols.home import home

VERSION = 1
MAX_ENTRIES = 10_000  # a week of a watch at its default interval, in about 40 MB
STOP_DAYS = 14  # the stops of so many days with stops are kept; one takes 1.5 kB
UNFINISHED = "unfinished"
_STOPS = "stops"

Kind: TypeAlias = Literal["run", "calibration", "focus"]


class Entry(msgspec.Struct, frozen=True):
    """One run, calibration or stop. Its optics are in the microscope's own units, in nm and rad."""

    version: int
    kind: Kind
    time: datetime
    instrument: str
    mode: Mode
    before: Optics  # what an undo goes back to
    after: Optics | None = None  # where the agent last knew the knobs to be; None if it does not say
    moving_to: Optics | None = None  # the goal of a move that was not confirmed
    status: str = UNFINISHED
    message: str = ""
    aberrations: dict[str, Value] = {}
    initial_aberrations: dict[str, Value] = {}
    target_defocus_nm: float | None = None
    dose_e_a2: float | None = None
    recording: str | None = None
    address: str | None = None  # None for a driver in the agent's own process, and in the entries of early releases
    cs_nm: float | None = None  # nominal
    frames: int | None = None
    undone: bool = False

    def is_of(self, description: Description, address: str) -> bool:
        """Whether it may be from this microscope."""
        return self.instrument in (description.name, *description.former_names) and self.address in (None, address)

    @property
    def moved(self) -> bool:
        """Whether a knob may have been left changed."""
        ends = (self.after, self.moving_to or self.after)
        return any(end is None or end[knob] != self.before[knob] for end in ends for knob in Knob)


class EntryWriter:
    """Keeps one entry current on the disk. A failure is reported once, and never raised."""

    def __init__(self, entry: Entry, warn: Callable[[str], None]) -> None:
        self._entry, self._warn, self._warned = entry, warn, False
        day = f"{_STOPS}/{datetime.now(UTC):%Y-%m-%d}" if entry.kind == "focus" else ""
        self._path = folder() / day / f"{time.time_ns():020d}-{secrets.token_hex(4)}.json"
        self._lock = threading.Lock()  # a cancelled caller's write may still be under way
        self._update()

    def moving_to(self, goal: Optics) -> None:
        """Call before a move, with its goal in the microscope's own units."""
        self._update(moving_to=goal)

    def arrived(self, settings: Optics) -> None:
        """Call when the knobs are at these settings, in the microscope's own units."""
        self._update(after=settings, moving_to=None)

    def finish(self, status: str, message: str = "", result: Result | None = None) -> None:
        """Notes how it ended and, from a run's `result`, the aberrations and the dose."""
        found: dict[str, Any] = {}
        if result:
            for field in ("aberrations", "initial_aberrations"):
                found[field] = {name: value for name, value in getattr(result, field).items() if name in USUAL_NAMES}
            found |= {"dose_e_a2": result.dose_e_a2, "frames": len(result.frames)}
        self._update(status=status, message=message, **found)

    @property
    def finished(self) -> bool:
        return self._entry.status != UNFINISHED

    def _update(self, **fields: Any) -> None:
        with self._lock:
            self._entry = msgspec.structs.replace(self._entry, **fields)
            self._write()

    def _write(self) -> None:
        try:
            write_whole(self._path, msgspec.json.encode(self._entry, enc_hook=encode_point))
        except (OSError, UnicodeError) as error:
            if not self._warned:
                self._warned = True
                self._warn(
                    f"the journal in {self._path.parent} cannot be written ({getattr(error, 'strerror', error)}), "
                    "so `restore --last` cannot undo this; set TILTLOOP_HOME to a folder that can be written"
                )


@contextmanager
def journal_entry(
    kind: Kind,
    description: Description,
    before: Optics,
    warn: Callable[[str], None],
    **fields: Any,
) -> Iterator[EntryWriter]:
    """Writes an entry at once, so enter it before the first move. `fields` are further fields of `Entry`.

    `before` is in the microscope's own units. `warn` is called once if the journal cannot be written.
    An entry that was not finished inside the block ends as `done`, or as `failed` after an exception.
    """
    now = datetime.now().astimezone()
    entry = Entry(VERSION, kind, now, description.name, description.mode, before, cs_nm=description.cs_nm, **fields)
    writer = EntryWriter(entry, warn)
    with suppress(OSError):
        _prune(kind)
    try:
        yield writer
    except BaseException as error:
        if not writer.finished:
            writer.finish("failed", str(error))
        raise
    if not writer.finished:
        writer.finish("done")


def folder() -> Path:
    """Returns the journal's folder."""
    return home() / "journal"


def entries(unreadable: Callable[[str], None], since: datetime | None = None) -> Iterator[Entry]:
    """Yields the entries, the newest first. `unreadable` is told of each one that is damaged or of a later format."""
    return (entry for _, entry in located(unreadable, since))


def located(unreadable: Callable[[str], None], since: datetime | None = None) -> Iterator[tuple[Path, Entry]]:
    """Yields what `entries` does, each with its file."""
    try:
        stops = (path for day in _days() for path in _paths(day))
        for path in heapq.merge(_paths(folder()), stops, key=lambda path: path.name, reverse=True):
            if entry := _read(path, unreadable):
                if since and entry.time.astimezone() < since:
                    return
                yield path, entry
    except OSError as error:
        unreadable(f"{error.filename or folder()}: cannot be read: {error.strerror}")


def mark_undone(paths: Iterable[Path]) -> str | None:
    """Returns what went wrong, if anything."""
    try:
        for path in paths:
            write_whole(path, msgspec.json.encode(msgspec.json.decode(path.read_bytes()) | {"undone": True}))
    except (OSError, msgspec.DecodeError) as error:
        return f"the journal could not note that this is undone: {error}"
    return None


def _read(path: Path, unreadable: Callable[[str], None]) -> Entry | None:
    try:
        entry = msgspec.json.decode(path.read_bytes(), type=Entry, dec_hook=decode_point)
    except FileNotFoundError:  # another agent has just pruned it
        return None
    except (OSError, ValueError, msgspec.DecodeError, RecursionError) as error:
        unreadable(f"{path}: is damaged, or from a later tiltloop ({error})")
        return None
    if entry.version > VERSION:
        unreadable(f"{path}: has format version {entry.version}, and this tiltloop reads up to {VERSION}")
        return None
    return entry


def _prune(kind: Kind) -> None:
    if kind == "focus":
        for day in _days()[STOP_DAYS:]:
            shutil.rmtree(day)
    else:
        for path in _paths(folder())[MAX_ENTRIES:]:
            path.unlink(missing_ok=True)


def _days() -> list[Path]:
    return sorted((path for path in (folder() / _STOPS).glob("[0-9]???-??-??") if path.is_dir()), reverse=True)


def _paths(within: Path) -> list[Path]:
    if not within.exists():
        return []
    ours = (path for path in within.iterdir() if path.suffix == ".json" and path.name[:20].isdecimal())
    return sorted(ours, key=lambda path: path.name, reverse=True)
