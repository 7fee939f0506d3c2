"""The journal of runs. Each entry is a small file that only its own agent writes, so agents can share a home."""

from __future__ import annotations

import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import msgspec

from agent.recording.manifest import decode_point, encode_point
from agent.results import USUAL_NAMES, Result, Value
from protocols import Description, Knob, Mode, Optics
from protocols.home import home

VERSION = 1
MAX_ENTRIES = 10_000  # a week of a watch at its default interval, in about 40 MB
UNFINISHED = "unfinished"


class Entry(msgspec.Struct, frozen=True):
    """One run or calibration. Its optics are in the microscope's own units, in nm and rad."""

    version: int
    kind: Literal["run", "calibration"]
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

    @property
    def moved(self) -> bool:
        """Whether a knob may have been left changed."""
        ends = (self.after, self.moving_to or self.after)
        return any(end is None or end[knob] != self.before[knob] for end in ends for knob in Knob)


class EntryWriter:
    """Keeps one entry current on the disk. A failure is reported once, and never raised."""

    def __init__(self, entry: Entry, warn: Callable[[str], None]) -> None:
        self._entry, self._warn, self._warned = entry, warn, False
        self._path = folder() / f"{time.time_ns():020d}-{secrets.token_hex(4)}.json"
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
            found["dose_e_a2"] = result.dose_e_a2
        self._update(status=status, message=message, **found)

    @property
    def finished(self) -> bool:
        return self._entry.status != UNFINISHED

    def _update(self, **fields: Any) -> None:
        with self._lock:
            self._entry = msgspec.structs.replace(self._entry, **fields)
            self._write()

    def _write(self) -> None:
        draft = self._path.with_suffix(".part")
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(msgspec.json.encode(self._entry, enc_hook=encode_point))
            draft.replace(self._path)
        except (OSError, UnicodeError) as error:
            with suppress(OSError):
                draft.unlink()
            if not self._warned:
                self._warned = True
                self._warn(
                    f"the journal in {self._path.parent} cannot be written ({getattr(error, 'strerror', error)}), "
                    "so `restore --last` cannot undo this; set TILTLOOP_HOME to a folder that can be written"
                )


@contextmanager
def journal_entry(
    kind: Literal["run", "calibration"],
    description: Description,
    before: Optics,
    warn: Callable[[str], None],
    **fields: Any,
) -> Iterator[EntryWriter]:
    """Writes an entry at once, so enter it before the first move. `fields` are further fields of `Entry`.

    `before` is in the microscope's own units. `warn` is called once if the journal cannot be written.
    An entry that was not finished inside the block ends as `done`, or as `failed` after an exception.
    """
    entry = Entry(VERSION, kind, datetime.now().astimezone(), description.name, description.mode, before, **fields)
    writer = EntryWriter(entry, warn)
    with suppress(OSError):
        for path in _paths()[MAX_ENTRIES:]:
            path.unlink(missing_ok=True)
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


def entries(unreadable: Callable[[str], None]) -> Iterator[Entry]:
    """Yields the entries, the newest first. `unreadable` is told of each one that is damaged or of a later format."""
    try:
        paths = _paths()
    except OSError as error:
        return unreadable(f"{folder()}: cannot be read: {error.strerror}")
    for path in paths:
        try:
            entry = msgspec.json.decode(path.read_bytes(), type=Entry, dec_hook=decode_point)
        except FileNotFoundError:  # another agent has just pruned it
            continue
        except (OSError, ValueError, msgspec.DecodeError, RecursionError) as error:
            unreadable(f"{path}: is damaged, or from a later tiltloop ({error})")
            continue
        if entry.version > VERSION:
            unreadable(f"{path}: has format version {entry.version}, and this tiltloop reads up to {VERSION}")
        else:
            yield entry
    return None


def _paths() -> list[Path]:
    if not folder().exists():
        return []
    ours = (path for path in folder().iterdir() if path.suffix == ".json" and path.name[:20].isdecimal())
    return sorted(ours, key=lambda path: path.name, reverse=True)
