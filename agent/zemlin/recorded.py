"""The Thon rings of a recorded run: as a second opinion on its shifts, or to replay its tableaus."""

from __future__ import annotations

import numpy as np
from msgspec.structs import replace

from agent.config import Config
from agent.estimation.observation import Setup
from agent.recording import Recording
from agent.results import Result, Value
from agent.zemlin.refusals import found_no_rings
from agent.zemlin.series import TableauSeries, measure_series
from agent.zemlin.settings import Settings
from agent.zemlin.tableau import SIGN_ASSUMED, Tableau, spread_out
from protocols import BadInput, Knob, NoEstimate
from protocols.aberrations import wavelength_nm
from tracker.rings.spectrum import MIN_SIDE, diffractogram

MAX_FRAMES = 8  # at each end of the run: they give coma to about 50 nm, and more would slow the report
GIVE_UP_AFTER = 4  # frames without rings, if none had any


def measure_recording(recording: Recording, setup: Setup | None = None) -> Result:
    """The column under the first settings of the knobs and, if they moved, under the last. Raises NoEstimate.

    Each end is solved alone, so neither rests on what a knob was meant to do, except in the last trims.
    `setup` replaces the recording's own.
    """
    setup = setup or recording.setup
    if (cs_nm := setup.cs_nm) is None:
        raise NoEstimate("the microscope declared no Cs, which the Zemlin method needs")
    settings = Settings(recording)
    if not (stretches := settings.stretches):
        raise NoEstimate("the recording has no frames")
    by_shifts = recording.result or Result("no_estimate", "")
    ends = [("after the corrections" if len(stretches) > 1 else "", settings.near_last(), by_shifts.aberrations)]
    if len(stretches) > 1:
        ends.insert(0, ("before the corrections", stretches[0], by_shifts.initial_aberrations))
    found: list[dict[str, Value]] = []
    warnings, failures = [], []
    for when, indices, known in ends:
        try:
            tableau = _tableau(recording, settings, indices, setup, cs_nm)
            solution = tableau.solve(assume_overfocus="c20" in known and known["c20"].re_nm > 0)
        except NoEstimate as error:
            failures.append(error)
            found.append({})
            note = "no Thon rings were found" if found_no_rings(error) else str(error)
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
        voltage_kv=setup.voltage_kv,
        pixel_size_nm=setup.pixel_size_nm,
        warnings=warnings,
    )


def last_tableau(recording: Recording, setup: Setup | None = None) -> TableauSeries:
    """The frames under the last setting of the knobs."""
    return _series(recording, Settings(recording).stretches[-1], setup or recording.setup)


def replay_tableaus(recording: Recording, config: Config, setup: Setup) -> Result:
    """What `tiltloop run --method zemlin` measured, from its frames."""
    if setup.cs_nm is None:
        raise BadInput(f"{recording.folder}: the microscope declared no Cs, which Thon rings need; pass --cs-mm")
    tableaus = (_series(recording, indices, setup) for indices in Settings(recording).stretches)
    results = [measure_series(each, setup.cs_nm, config.prior, own_tilts=True)[0] for each in tableaus]
    frames = [replace(frame, index=k) for k, frame in enumerate(frame for each in results for frame in each.frames)]
    return replace(results[-1], initial_aberrations=results[0].aberrations, frames=frames)


def _series(recording: Recording, indices: list[int], setup: Setup) -> TableauSeries:
    """A frame that was lost or known to be bad counts as blank."""
    exposures = list(recording.observations(with_pixels=False))
    pixels = [None if exposures[k].problem else recording.pixels(k) for k in indices]
    blank = np.zeros(next((each.shape for each in pixels if each is not None), (MIN_SIDE, MIN_SIDE)))
    return TableauSeries(
        [blank if each is None else each for each in pixels],
        [exposures[k].optics.probe_tilt for k in indices],
        [exposures[k].time_s for k in indices],
        setup.voltage_kv,
        setup.pixel_size_nm,
    )


def _tableau(recording: Recording, settings: Settings, indices: list[int], setup: Setup, cs_nm: float) -> Tableau:
    """About the setting of the last of these frames."""
    bad = {frame.index for frame in recording.frames if frame.flagged}
    moved = {k: settings.apart(k, indices[-1]) for k in indices if recording.keeps(k) and k not in bad}
    if not moved:
        raise NoEstimate("no unflagged frame was kept")
    tilts = {k: settings.optics[k].probe_tilt + moves[Knob.BEAM_TILT] for k, moves in moved.items()}
    tableau = Tableau(cs_nm, recording.config.prior)
    for tried, index in enumerate(spread_out(tilts, MAX_FRAMES), 1):
        if (pixels := recording.pixels(index)) is not None:
            spectrum, moves = (
                diffractogram([pixels], setup.pixel_size_nm, wavelength_nm(setup.voltage_kv)),
                moved[index],
            )
            offset = {"c20": moves[Knob.DEFOCUS], "c22": moves[Knob.STIGMATOR], "c31": moves[Knob.COMA]}
            tableau.add(spectrum, tilts[index], offset=offset)
        if tried == GIVE_UP_AFTER and not tableau.with_rings:
            break
    return tableau
