"""Puts the knobs back to where they stood before a run, unless someone has changed them since."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import nullcontext

from agent.microscope.controls import Controls
from agent.microscope.undo import Undo, changed_since, recorded_undo
from agent.recording import Recording, journal
from agent.results import KnobChange
from protocols import Description, Knob, Optics, Refused
from protocols.client import Client
from protocols.identity import instrument_mismatch

UNKNOWN_END = "it is not known where the run left the knobs, so changes made since then cannot be told from its own"
FOCUS_STAYS = "the focus is left alone, as someone else has changed it too; --force puts it back as well"


async def restore_optics(
    client: Client,
    past: Recording | Undo,
    *,
    address: str | None = None,
    has_namesake: bool = False,
    force: bool = False,
    dry_run: bool = False,
    warn: Callable[[str], None] = lambda _: None,
) -> KnobChange:
    """Sets the knobs as they were before `past`, and returns that move in the microscope's own units.

    Raises `Refused` on another instrument, `address` or mode and, unless `force` is set, if a knob has been changed
    since. `has_namesake` says that another microscope may have this one's name. With `dry_run` it takes no control
    and moves nothing.
    """
    undo = past if isinstance(past, Undo) else await asyncio.to_thread(recorded_undo, past)
    async with nullcontext() if dry_run else client.control():
        description, now = client.description, (await client.status()).optics
        if mismatch := instrument_mismatch(undo.instrument, undo.mode, description):
            raise Refused(f"cannot undo {undo.title}: {mismatch}")
        if address and undo.address not in (None, address):
            raise Refused(f"cannot undo {undo.title}: it is from {undo.address}, and this is {address}; connect there")
        if has_namesake and not undo.address and not _is_as_left(description, now, undo):
            raise Refused(
                f"cannot undo {undo.title}: it does not say which of the microscopes named {description.name} it is "
                "from, and this one's knobs are not where it left them"
            )
        knobs = _knobs_to_restore(description, now, undo, warn, force=force, dry_run=dry_run)
        if dry_run:
            return KnobChange.of({knob: undo.before[knob] - now[knob] for knob in knobs})
        controls = Controls(client, now)
        await controls.go_to({knob: undo.before[knob] for knob in knobs})
    if problem := await asyncio.to_thread(journal.mark_undone, undo.entries):
        warn(problem)
    return KnobChange.of(controls.changed())


def _is_as_left(description: Description, now: Optics, undo: Undo) -> bool:
    return bool(undo.ends) and not changed_since(description, now, undo.before, undo.ends)


def _knobs_to_restore(
    description: Description, now: Optics, undo: Undo, warn: Callable[[str], None], *, force: bool, dry_run: bool
) -> list[Knob]:
    knobs, between = list(description.knobs), set(undo.changed_between)
    changes = changed_since(description, now, undo.before, undo.ends) if undo.ends else {}
    if not undo.ends:
        warn(UNKNOWN_END)
    if undo.has_stops and not force and Knob.DEFOCUS in between | changes.keys():  # as a collection does all night
        warn(FOCUS_STAYS)
        knobs.remove(Knob.DEFOCUS)
    moved = [str(KnobChange.of(lost))] if (lost := {knob: changes[knob] for knob in knobs if knob in changes}) else []
    moved += [f"the {knob.replace('_', ' ')}" for knob in knobs if knob in between - changes.keys()]
    if moved:
        changed = f"since {undo.title}, someone has moved {', '.join(moved)}"
        if not (force or dry_run):
            raise Refused(f"{changed}; pass --force to overwrite that too")
        warn(f"{changed}; {'only --force would overwrite that' if dry_run else 'that is overwritten too'}")
    return knobs
