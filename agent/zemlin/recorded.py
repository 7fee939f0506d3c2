"""A second opinion on a recorded run, from the Thon rings in its frames."""

from __future__ import annotations

from itertools import groupby

import numpy as np

from agent.recording import Recording
from agent.results import Result, Value
from agent.zemlin.diffractogram import diffractogram
from agent.zemlin.tableau import NO_RINGS, SIGN_ASSUMED, Tableau, spread_out
from protocols import NoEstimate, Optics
from protocols.aberrations import wavelength_nm

MAX_FRAMES = 8  # at each end of the run: they give coma to about 50 nm, and more would slow the report
GIVE_UP_AFTER = 4  # frames without rings, if none had any


def measure_recording(recording: Recording) -> Result:
    """The column under the first settings of the knobs and, if they moved, under the last. Raises NoEstimate.

    Each end is solved alone, so neither rests on what a knob was meant to do.
    """
    if (cs_nm := recording.setup.cs_nm) is None:
        raise NoEstimate("the microscope declared no Cs, which the Zemlin method needs")
    optics = [each.optics for each in recording.observations(with_pixels=False)]
    stretches = [list(indices) for _, indices in groupby(range(len(optics)), lambda k: _knobs(optics[k]))]
    if not stretches:
        raise NoEstimate("the recording has no frames")
    by_shifts = recording.result or Result("no_estimate", "")
    ends = [("after the corrections" if len(stretches) > 1 else "", stretches[-1], by_shifts.aberrations)]
    if len(stretches) > 1:
        ends.insert(0, ("before the corrections", stretches[0], by_shifts.initial_aberrations))
    bad = {frame.index for frame in recording.frames if frame.flagged}
    found: list[dict[str, Value]] = []
    warnings, failures = [], []
    for when, indices, known in ends:
        tilts = {k: optics[k].probe_tilt for k in indices if recording.keeps(k) and k not in bad}
        try:
            tableau = _tableau(recording, tilts, cs_nm)
            solution = tableau.solve(assume_overfocus="c20" in known and known["c20"].re_nm > 0)
        except NoEstimate as error:
            failures.append(error)
            found.append({})
            note = "no Thon rings were found" if str(error) == NO_RINGS else str(error)
        else:
            found.append(solution.aberrations)
            borrowed = "the rings do not tell the sign of defocus, so it is taken from the shifts"
            note = "" if solution.sign_is_known else borrowed if "c20" in known else SIGN_ASSUMED
        if note:
            warnings.append(f"{when}, {note}" if when else note)
    if not any(found):
        raise failures[0]
    return Result(
        "measured" if found[-1] else "no_estimate",
        "from the Thon rings in the recorded frames",
        method="zemlin",
        aberrations=found[-1],
        initial_aberrations=found[0],
        warnings=warnings,
    )


def _knobs(optics: Optics) -> tuple[complex, ...]:
    """Rounded far below any correction, since a calibration's arithmetic leaves the last bits unsteady."""
    return tuple(np.round([optics.defocus, optics.stigmator, 1e6 * optics.beam_tilt, optics.coma], 3))


def _tableau(recording: Recording, tilts: dict[int, complex], cs_nm: float) -> Tableau:
    if not tilts:
        raise NoEstimate("no unflagged frame was kept")
    setup, tableau = recording.setup, Tableau(cs_nm, recording.config.prior)
    for tried, index in enumerate(spread_out(tilts, MAX_FRAMES), 1):
        if (pixels := recording.pixels(index)) is not None:
            tableau.add(diffractogram([pixels], setup.pixel_size_nm, wavelength_nm(setup.voltage_kv)), tilts[index])
        if tried == GIVE_UP_AFTER and not tableau.with_rings:
            break
    return tableau
