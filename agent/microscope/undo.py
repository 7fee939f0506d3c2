"""Finds what an undo goes back to, in the journal or in a recording."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import takewhile
from pathlib import Path

from agent.microscope.controls import with_knobs
from agent.microscope.readback import knobs_astray
from agent.recording import Recording, journal, layout, open_recording
from agent.recording.numbered import numbered
from protocols import BadInput, Description, Knob, Mode, Optics

KINDS = {"run": "run", "calibration": "calibration", "focus": "stop"}


@dataclass(frozen=True)
class Undo:
    """What is known of past runs and stops. The optics are in the microscope's own units."""

    title: str
    instrument: str
    address: str | None
    mode: Mode
    before: Optics
    ends: tuple[
        Optics, ...
    ]  # where it left the knobs: several places if it was killed in a move or undone, none if unknown
    entries: tuple[Path, ...] = ()  # in the journal
    has_stops: bool = False
    changed_between: frozenset[Knob] = frozenset()  # by someone else, between two of them


def journal_undo(
    description: Description,
    address: str,
    warn: Callable[[str], None],
    *,
    since: datetime | None = None,
    one_stop: bool = False,
) -> Undo:
    """Returns this microscope's latest run with the stops after it, or all `since` a time, or its latest stop.

    Only what moved a knob counts. Raises `BadInput` if there is none.
    """
    chain: list[tuple[Path, journal.Entry]] = []  # the newest first
    changed: set[Knob] = set()
    for path, entry in journal.located(warn, since):
        if not (entry.moved and entry.is_of(description, address)):
            continue
        if one_stop and entry.kind != "focus":
            break
        if entry.undone and chain and not chain[-1][1].undone:  # what followed did not build on it
            if since or entry.kind == "focus":
                continue
            break
        gap = changed_since(description, chain[-1][1].before, entry.before, _ends(entry)) if chain else {}
        if not since and gap.keys() - {Knob.DEFOCUS}:
            warn(
                f"someone else changed the alignment before {_title(chain[-1][1])}, so nothing earlier is undone; "
                "--since with --force goes further back"
            )
            break
        chain.append((path, entry))
        changed.update(gap)
        if not since and (one_stop or entry.kind != "focus"):
            break
    if not chain:
        what = "stop since the last run" if one_stop else "run since then" if since else "run"
        raise BadInput(
            f"the journal in {journal.folder()} has no {what} that moved a knob of {description.name} at {address}"
        )
    paths, entries = zip(*chain, strict=True)
    first, stops = entries[-1], sum(entry.kind == "focus" for entry in entries[:-1])
    later = f"{len(entries) - 1} {'stop' if stops == len(entries) - 1 else 'change'}{'s' * (len(entries) > 2)}"
    return Undo(
        _title(first) + f" and the {later} after it" * (len(entries) > 1),
        first.instrument,
        first.address,
        first.mode,
        first.before,
        (*_ends(entries[0]), *(entry.before for entry in takewhile(lambda entry: entry.undone, entries))),
        paths,
        has_stops=bool(stops) or first.kind == "focus",
        changed_between=frozenset(changed),
    )


def recorded_undo(recording: Recording) -> Undo:
    """Returns what undoes a recording. For one of a watch, the later measurements' moves count as the watch's own."""
    folder, ends = recording.folder.resolve(), _recorded_ends(recording)
    watch = numbered(folder.parent) if folder.name.isdecimal() else []
    later = watch[watch.index(folder) + 1 :] if folder in watch else []
    for path in later:
        if ends and (path / layout.MANIFEST).exists():
            other = open_recording(path)
            offset = {knob: ends[0][knob] - other.optics_before[knob] for knob in Knob}
            ends = tuple(with_knobs(end, {k: end[k] + offset[k] for k in Knob}) for end in _recorded_ends(other))
    folders, then = {str(path) for path in (folder, *later)}, recording.description
    entries = tuple(path for path, entry in _entries_from(recording) if entry.recording in folders)
    return Undo("the run", then.name, recording.address, then.mode, recording.optics_before, ends, entries)


def changed_since(
    description: Description, now: Optics, before: Optics, ends: tuple[Optics, ...]
) -> dict[Knob, complex]:
    """Returns the moves since a run that went from `before` to one of `ends`. A knob that is back has none to lose."""
    astray = [knobs_astray(description, now, place) for place in (*ends, before)]
    return {knob: now[knob] - (*ends, before)[0][knob] for knob in Knob if all(knob in each for each in astray)}


def _title(entry: journal.Entry) -> str:
    return f"the {KINDS[entry.kind]} of {entry.time.astimezone():%Y-%m-%d %H:%M:%S}"


def _ends(entry: journal.Entry) -> tuple[Optics, ...]:
    return tuple(filter(None, (entry.after, entry.moving_to))) if entry.after else ()


def _entries_from(recording: Recording) -> Iterator[tuple[Path, journal.Entry]]:
    return journal.located(lambda _: None, recording.started.astimezone() - timedelta(minutes=1))


def _recorded_ends(recording: Recording) -> tuple[Optics, ...]:
    before = recording.optics_before
    if recording.result and (change := recording.result.left_changed):
        return (with_knobs(before, {knob: before[knob] + move for knob, move in change.by_knob().items()}),)
    path = str(recording.folder.resolve())
    return next((_ends(entry) for _, entry in _entries_from(recording) if entry.recording == path), ())
