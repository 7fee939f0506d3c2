"""Checks of the instrument behind a server: its readbacks, its smallest steps and its speed."""

from __future__ import annotations

import statistics
import time

from protocols import wire
from protocols.conformance.probe import Probe
from protocols.conformance.verdicts import READBACK, Inconclusive, Tolerable, nudge, reach, require, small_tilt
from protocols.microscope import RESOLUTION, Knob

NEGLIGIBLE = 1e-5  # of a knob's largest step: what a readback in single precision may be off by
STEP_TRIALS = [2.0**-power for power in range(14, 1, -1)]  # of a knob's largest step
SLOW_TILT_S = 0.5  # a quarter of the time in which a lost agent's tilt must come off
SLOW_FRAME_S = 5.0  # for which the tilt of a lost agent stays on


def readback(probe: Probe) -> None:
    """each knob reads what it was set to, with no offset or noise"""
    found = []
    for knob in probe.description.knobs:
        start = probe.read()[knob]
        for value in (start + nudge(probe, knob), start):
            probe.set(**{knob.value: value}).ok()
        first = probe.read()[knob]
        probe.set(**{knob.value: first}).ok()
        creep = abs(probe.read()[knob] - first)
        # tiltloop's server takes these errors out of the readings, and reports them instead.
        errors = wire.parse(probe.ask("status").ok().get("readback_errors", {}), dict[str, wire.ReadbackError])
        error = errors.get(wire.wire_name(knob.value), wire.ReadbackError())
        least = NEGLIGIBLE * reach(probe, knob)
        require(
            error.offset or error.noise or creep <= least,
            f"{knob} moves by {_size(creep, knob)} when it is set to its own reading: its readback has an offset",
        )
        if error.offset > max(least, error.noise):
            found.append(f"{knob} reads with an offset of {_size(error.offset, knob)}")
        elif error.noise > least:
            found.append(f"{knob} reads with noise of up to {_size(error.noise, knob)}")
    if found:
        raise Tolerable(f"{'; '.join(found)}. The server keeps this out of its commands")


def steps(probe: Probe) -> None:
    """no knob moves in steps that are coarser than it declares"""
    found = {knob: _smallest_move(probe, knob) for knob in probe.description.knobs}
    limits = probe.description.knobs
    coarse = {knob: step for knob, step in found.items() if step and step > (1 + READBACK) * limits[knob].smallest}
    if coarse:
        words = "; ".join(f"{knob} moves in steps of {_size(step, knob)}" for knob, step in coarse.items())
        words += ". Declare that as KnobLimit's `smallest`, in nm or rad"
        require(all(step <= RESOLUTION * limits[knob].step for knob, step in coarse.items()), f"{words}, or runs fail")
        raise Tolerable(words)
    if stuck := [knob for knob, step in found.items() if step is None]:
        raise Inconclusive(f"{', '.join(stuck)} did not move at all")


def speed(probe: Probe) -> str:
    """calls return promptly"""
    tilt_s = []
    for turn in (1, -1, 0):
        start = time.monotonic()
        probe.set(probe_tilt=small_tilt(probe) * turn).ok()
        tilt_s.append(time.monotonic() - start)
    start, tilt = time.monotonic(), statistics.median(tilt_s)
    probe.wait(probe.expose(0j)).frame()
    frame = time.monotonic() - start
    times = f"setting and reading a tilt takes {tilt:.2f} s, and a frame {frame:.2f} s"
    if tilt > SLOW_TILT_S or frame > SLOW_FRAME_S:
        raise Tolerable(f"slow calls: {times}. The stage drifts meanwhile, and a lost agent's tilt stays on for longer")
    return times


def _smallest_move(probe: Probe, knob: Knob) -> float | None:
    """Doubles a move until the reading follows. Returns 0 if the finest one was exact, and None if none showed."""
    start = probe.read()[knob]
    for share in STEP_TRIALS:
        size = share * reach(probe, knob)
        probe.set(**{knob.value: start + size}).ok()
        if (moved := abs(probe.read()[knob] - start)) > READBACK * size:
            return 0.0 if share == STEP_TRIALS[0] and moved < 2 * size else moved
    return None


def _size(value: float, knob: Knob) -> str:
    return f"{value:.3g} {wire.UNITS[knob]}"
