"""Puts the knobs back to where they stood before a run, unless someone has changed them since."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

from agent.microscope.controls import Controls, with_knobs
from agent.microscope.readback import knobs_astray
from agent.recording import Recording, journal, layout, open_recording
from agent.recording.numbered import numbered
from agent.results import KnobChange
from protocols import BadInput, Description, Knob, Mode, Optics, Refused
from protocols.client import Client
from protocols.identity import instrument_mismatch

UNKNOWN_END = "it is not known where the run left the knobs, so changes made since then cannot be told from its own"


@dataclass(frozen=True)
class Undo:
    """What is known of a past run. The optics are in the microscope's own units."""

    title: str
    instrument: str
    mode: Mode
    before: Optics
    ends: tuple[Optics, ...]  # where it left the knobs: two places if it was killed during a move, none if unknown


def latest_undo(description: Description, warn: Callable[[str], None]) -> Undo:
    """Returns the journal's latest entry that moved a knob of this instrument. Raises `BadInput` if there is none."""
    for entry in journal.entries(warn):
        if entry.moved and entry.instrument in (description.name, *description.former_names):
            title = f"the {entry.kind} of {entry.time:%Y-%m-%d %H:%M:%S}"
            return Undo(title, entry.instrument, entry.mode, entry.before, _ends(entry))
    raise BadInput(f"the journal in {journal.folder()} has no run that moved a knob of {description.name}")


def recorded_undo(recording: Recording) -> Undo:
    """Returns what undoes a recording. For one of a watch, the later measurements' moves count as the watch's own."""
    folder, ends = recording.folder.resolve(), _recorded_ends(recording)
    watch = numbered(folder.parent) if folder.name.isdecimal() else []
    for path in watch[watch.index(folder) + 1 :] if folder in watch else []:
        if ends and (path / layout.MANIFEST).exists():
            later = open_recording(path)
            offset = {knob: ends[0][knob] - later.optics_before[knob] for knob in Knob}
            ends = tuple(with_knobs(end, {k: end[k] + offset[k] for k in Knob}) for end in _recorded_ends(later))
    then = recording.description
    return Undo("the run", then.name, then.mode, recording.optics_before, ends)


async def restore_optics(
    client: Client,
    past: Recording | Undo,
    *,
    force: bool = False,
    dry_run: bool = False,
    warn: Callable[[str], None] = lambda _: None,
) -> KnobChange:
    """Sets the knobs as they were before `past`, and returns that move in the microscope's own units.

    Raises `Refused` on another instrument or mode and, unless `force` is set, if a knob has been changed since.
    With `dry_run` it takes no control and moves nothing.
    """
    undo = past if isinstance(past, Undo) else recorded_undo(past)
    async with nullcontext() if dry_run else client.control():
        description, now = client.description, (await client.status()).optics
        if mismatch := instrument_mismatch(undo.instrument, undo.mode, description):
            raise Refused(f"cannot undo {undo.title}: {mismatch}")
        if not undo.ends:
            warn(UNKNOWN_END)
        elif changes := _changed_since(description, now, undo):
            changed = f"since {undo.title}, someone has moved {KnobChange.of(changes)}"
            if not (force or dry_run):
                raise Refused(f"{changed}; pass --force to overwrite that too")
            warn(f"{changed}; {'only --force would overwrite that' if dry_run else 'that is overwritten too'}")
        if dry_run:
            return KnobChange.of({knob: undo.before[knob] - now[knob] for knob in description.knobs})
        controls = Controls(client, now)
        await controls.go_to({knob: undo.before[knob] for knob in Knob})
        return KnobChange.of(controls.changed())


def _changed_since(description: Description, now: Optics, undo: Undo) -> dict[Knob, complex]:
    """A knob that is already back has no change to lose."""
    astray = [knobs_astray(description, now, place) for place in (*undo.ends, undo.before)]
    return {knob: now[knob] - undo.ends[0][knob] for knob in Knob if all(knob in each for each in astray)}


def _ends(entry: journal.Entry) -> tuple[Optics, ...]:
    return tuple(filter(None, (entry.after, entry.moving_to))) if entry.after else ()


def _recorded_ends(recording: Recording) -> tuple[Optics, ...]:
    before = recording.optics_before
    if recording.result and (change := recording.result.left_changed):
        return (with_knobs(before, {knob: before[knob] + move for knob, move in change.by_knob().items()}),)
    path = str(recording.folder.resolve())
    return next((_ends(entry) for entry in journal.entries(lambda _: None) if entry.recording == path), ())
