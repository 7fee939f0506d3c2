"""One calibration, from taking control to putting everything back."""

from __future__ import annotations

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from agent.calibration.column import Misfit, OnFrame, UncalibratedColumn, Unmeasured
from agent.calibration.lag import LONGEST_S, Unsettled
from agent.calibration.magnification import remeasure
from agent.calibration.stages import measure
from agent.config import Config
from agent.control.signals import stop_on_signals
from agent.control.stopping import until_stopped
from agent.control.threads import in_this_loop, in_thread
from agent.events import EventStream, Notice
from agent.microscope.calibration_file import Calibration, Calibrations
from agent.microscope.controls import Controls, with_knobs
from agent.microscope.readback import knobs_astray
from agent.microscope.response import PROBE_TILT, Behaviour, Response
from agent.recording.journal import journal_entry
from agent.results import KnobChange
from protocols import BadInput, Knob, MicroscopeError, NoEstimate
from protocols.address import parse_address
from protocols.client import Client

AMPLE = 0.25  # of the largest tilt that a run wants: with less, coma takes many more frames
USE_A_SPECIMEN = "Bring a thin, steady specimen into view, with features that are not periodic"


async def calibrate_at(
    address: str,
    keys: Path | None,
    config: Config,
    events: EventStream,
    *,
    journal: bool = False,
    progress: OnFrame | None = None,
    known: Calibrations | None = None,
) -> Calibration:
    with stop_on_signals() as stop:
        async with Client.connect(address, keys) as client:
            endpoint = parse_address(address, binding=False).endpoint
            return await calibrate(
                client, config, events, stop, journal=journal, progress=progress, address=endpoint, known=known
            )


async def calibrate(
    client: Client,
    config: Config,
    events: EventStream,
    stop: asyncio.Event,
    *,
    journal: bool = False,
    progress: OnFrame | None = None,
    address: str | None = None,
    known: Calibrations | None = None,
) -> Calibration:
    """Raises `NoEstimate` if there is no reliable one, or if `stop` is set. With `journal`, it can be undone.

    If one of the `known` ones is for another magnification, only the camera is measured again.
    """

    def say(message: str) -> None:
        events.emit(Notice(message=message))

    async with in_thread(partial(ThreadPoolExecutor, 1, "numerics")) as worker, AsyncExitStack() as stack:
        async with client.control():
            controls = Controls(client, (await client.status()).optics)
            column, found = UncalibratedColumn(controls, config, worker, say, progress), dict[str, Response]()
            if not column.room(Knob.DEFOCUS):
                raise BadInput("calibration needs the focus knob, which the microscope or the [limits] do not allow")
            say(f"Calibrating {client.description.name} against its focus scale, which is the trusted reference")
            say(f"The knobs will be put back to: {_settings(controls)}")
            if journal:
                before, warn = controls.before, in_this_loop(say)
                entry = partial(
                    journal_entry, "calibration", client.description, before, warn, after=before, address=address
                )
                controls.journal = await stack.enter_async_context(in_thread(entry))
            earlier = known.at_another_magnification(client.description) if known else None
            work = asyncio.ensure_future(_measure(column, found, earlier))
            try:
                await until_stopped(work, stop)
            finally:
                await _put_back(client, controls, found, None if work.cancelled() else work.exception())
        if work.cancelled():
            raise NoEstimate("no calibration: stopped on request. The knobs are as they were")
        try:
            behaviour = work.result()
        except NoEstimate as error:
            remedy = f". {USE_A_SPECIMEN}" * isinstance(error, Unmeasured)
            raise NoEstimate(f"no calibration: {error}{remedy}. The knobs are as they were") from error
    return Calibration.of(client.description, behaviour, column.frames)


async def _measure(column: UncalibratedColumn, found: dict[str, Response], earlier: Calibration | None) -> Behaviour:
    await column.controls.blank(False)
    patient_s = column.patient_s
    if earlier:
        column.say(
            f"Taking the knobs from the calibration of {earlier.measured:%Y-%m-%d} at magnification "
            f"{earlier.magnification:.0f}, and measuring only the camera's rotation and scale; --fresh measures all"
        )
        try:
            behaviour = await remeasure(column, earlier.behaviour())
        except NoEstimate as error:
            column.say(f"That did not work: {error}. Measuring all")
            column.patient_s = patient_s
        else:
            found[PROBE_TILT] = behaviour.responses[PROBE_TILT]  # no other coil has moved
            return behaviour
    while True:
        try:
            behaviour = await measure(column)
            break
        except (Unsettled, Misfit) as error:
            if 4 * column.patient_s > LONGEST_S or (isinstance(error, Misfit) and column.patient_s > patient_s):
                raise
            column.patient_s *= 4
            column.say(f"The tilt seems to settle slowly. Starting again, with a wait of {column.patient_s:g} s")
    found |= behaviour.responses
    column.controls.approaches |= behaviour.approaches
    _advise_on_reach(column, found[PROBE_TILT])
    return behaviour


def _advise_on_reach(column: UncalibratedColumn, probe: Response) -> None:
    """Coma shows in the tilt squared, so a limit in too small a unit costs far more frames than it seems to."""
    run_up, wanted = abs(column.controls.run_up(PROBE_TILT)), column.config.pattern.max_tilt_mrad
    if (reach := 1e3 * (column.description.max_probe_tilt - run_up) * probe.gain.least) < AMPLE * wanted:
        column.say(
            f"Warning: the microscope's limit allows probe tilts of only {reach:.1f} true mrad, and a run may need "
            f"{wanted:g} to confirm the coma. That is {wanted / probe.gain.least + 1e3 * run_up:.1f} nominal mrad: "
            "if the column can take it, raise the bridge's limit"
        )


async def _put_back(client: Client, controls: Controls, found: dict[str, Response], why: BaseException | None) -> None:
    """Where in its backlash a coil stood is not known, so each is left in the middle of it."""
    controls.abandon()
    before = controls.before
    moved = [knob for knob, by in controls.changed().items() if by]
    try:
        now = await client.set(probe_tilt=0j)  # it also waits for the commands that are under way
        turned = [knob for knob in knobs_astray(controls.description, now, controls.settings) if knob in moved]
        controls.settings = with_knobs(controls.settings, {knob: now[knob] for knob in turned})
        await controls.go_to({knob: before[knob] for knob in moved})
        if why is None and PROBE_TILT in found:
            run_up = controls.run_up(PROBE_TILT)
            controls.approaches = {name: -response.backlash / 2 for name, response in found.items()}
            await controls.go_to({knob: before[knob] for knob in Knob if knob in found})
            await controls.tilt_through([-run_up, -controls.run_up(PROBE_TILT), 0j])
        await controls.blank(before.blanked)
    except MicroscopeError as error:
        raise MicroscopeError(
            f"{why or error}. The calibration could not put the knobs back; set them to: {_settings(controls)}"
        ) from error


def _settings(controls: Controls) -> str:
    """To all the digits that matter, as `tiltloop status` shows them."""
    before = KnobChange.of({knob: controls.before[knob] for knob in Knob})
    words = {
        Knob.DEFOCUS: f"defocus {before.defocus_nm:.7g} nm",
        Knob.STIGMATOR: "stigmator ({:.7g}, {:.7g}) nm".format(*before.stigmator_nm),
        Knob.BEAM_TILT: "beam tilt ({:.7g}, {:.7g}) mrad".format(*before.beam_tilt_mrad),
        Knob.COMA: "coma ({:.7g}, {:.7g}) nm".format(*before.coma_nm),
    }
    return ", ".join(words[knob] for knob in controls.description.knobs)
