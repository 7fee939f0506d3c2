"""The rules of docs/protocol.md, one function each. A docstring is what `tiltloop check` prints when it holds."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from protocols import wire
from protocols.client.link import TICK_S
from protocols.conformance.images import fresh_frames, orientation
from protocols.conformance.instrument import readback, speed, steps
from protocols.conformance.probe import Probe, RawReply, Sent
from protocols.conformance.verdicts import NUDGE, READBACK, Tolerable, nudge, require, small_tilt
from protocols.microscope import Knob

BEYOND = 1.01  # just over a limit, so that a server that obeys does little harm
UNTILT_S = 2.0  # after the lease has lapsed


def _refuses(response: RawReply, what: str, error: str = "refused") -> None:
    require(response.error == error, f"{what} got {response.error or 'ok'!r} instead of the error {error!r}")


def messages(probe: Probe) -> None:
    """unknown fields are ignored and bad requests are refused"""
    wire.decode_status(probe.ask("status", field_of_a_later_release=[1, 2]).ok())
    _refuses(probe.ask("status", version=wire.VERSION + 1), "a newer protocol version")
    _refuses(probe.ask("no-such-operation"), "an unknown operation")
    _refuses(probe.wait(probe.resend(Sent(None, "a header that is not msgpack", b"\xc1", 0))), "a malformed header")
    _refuses(probe.ask("expose", probe_tilt_rad="none"), "a tilt of the wrong type")
    _refuses(probe.ask("expose", probe_tilt_rad=[0, 0], settle_s=math.nan), "a settling time of NaN")


def control(probe: Probe) -> None:
    """one agent has control at a time"""
    require(probe.status().controlled, "the status does not say that the microscope is controlled")
    _refuses(probe.ask("set", lease="not-the-lease", sequence=1, optics={}), "a command without control", "no_lease")
    second = probe.ask("claim", lease=f"second-{probe.lease}")
    if not second.error:
        probe.ask("release", lease=f"second-{probe.lease}")
    _refuses(second, "a second agent's claim", "busy")


def frames(probe: Probe) -> None:
    """queued frames come in order, whole, each with its tilt"""
    tilts = [small_tilt(probe) * turn for turn in (1, 1j, -1)]
    taken = [probe.wait(sent).frame() for sent in [probe.expose(tilt) for tilt in tilts]]
    for tilt, frame in zip(tilts, taken, strict=True):
        require(
            abs(frame.optics.probe_tilt - tilt) <= READBACK * abs(tilt),
            f"a frame asked for at {tilt * 1e3:.2f} mrad is stamped {frame.optics.probe_tilt * 1e3:.2f} mrad",
        )
        require(frame.mode == probe.description.mode, "a frame's mode differs from the description's")
    require(all(a.number < b.number for a, b in pairwise(taken)), "frame numbers do not rise in the order asked")
    require(all(a.time_s < b.time_s for a, b in pairwise(taken)), "frame times do not rise in the order asked")


def repeats(probe: Probe) -> None:
    """a repeated command gets its stored reply"""
    sent = probe.expose(small_tilt(probe))
    first, again = probe.wait(sent).frame(), probe.wait(probe.resend(sent)).frame()
    same = first.number == again.number and np.array_equal(first.pixels, again.pixels, equal_nan=True)
    require(same, "a repeated expose took a second frame")


def knobs(probe: Probe) -> None:
    """each knob takes an absolute value and leaves the others alone"""
    for knob in probe.description.knobs:
        before, change = probe.read(), nudge(probe, knob)
        for _ in range(2):
            probe.set(**{knob.value: before[knob] + change}).ok()
        after = probe.read()
        for other in probe.description.knobs:
            moved, asked = after[other] - before[other], change if other is knob else 0
            require(
                abs(moved - asked) <= READBACK * nudge(probe, other),
                f"setting {knob} {change:.3g} {wire.UNITS[knob]} higher, twice, "
                f"moved {other} by {abs(moved):.3g} {wire.UNITS[other]}",
            )


def limits(probe: Probe) -> None:
    """tilts and steps beyond the declared limits are refused"""
    description, start = probe.description, probe.read()
    diagonal = (1 + 1j) / math.sqrt(2)  # a limit is on the length, not on each axis
    _refuses(probe.set(probe_tilt=BEYOND * description.max_probe_tilt * diagonal), "a probe tilt beyond the limit")
    for knob in Knob:
        if limit := description.knobs.get(knob):
            beyond, what = BEYOND * min(limit.step, limit.total), f"a {knob} step beyond the limit"
        else:
            beyond, what = 1e-6 if wire.UNITS[knob] == "rad" else 1.0, f"the undeclared knob {knob}"
        _refuses(probe.set(**{knob.value: start[knob] + beyond}), what)
    require(abs(probe.read().probe_tilt) <= READBACK * abs(small_tilt(probe)), "a refused tilt was applied")


def image_shift(probe: Probe) -> None:
    """the image shift takes an absolute value within its limits, and a release puts it back"""
    if (limit := probe.description.image_shift_limit) is None:
        return
    reach, before = min(limit.step, limit.total), probe.read()
    start, change = before.image_shift, min(max(NUDGE * reach, limit.smallest), reach / 2) * (1 + 1j)
    _refuses(probe.set(image_shift=start + BEYOND * reach), "an image shift beyond the limit")
    for _ in range(2):
        probe.set(image_shift=start + change).ok()
    after = probe.read()
    require(
        abs((moved := after.image_shift - start) - change) <= max(READBACK * abs(change), limit.smallest),
        f"shifting the image by {change:.0f} nm, twice, moved it by {moved:.0f} nm",
    )
    for knob in probe.description.knobs:
        require(abs(after[knob] - before[knob]) <= READBACK * nudge(probe, knob), f"shifting the image moved {knob}")
    probe.release().ok()
    if abs(probe.status().optics.image_shift - start) > READBACK * abs(change):
        raise Tolerable("the image is still shifted after a release, so an agent that is killed leaves it shifted")


def heartbeats(probe: Probe) -> None:
    """heartbeats keep the lease and report progress"""
    probe.set().ok()
    probe.idle(wire.LEASE_S + 2 * TICK_S)
    response = probe.ask("heartbeat", lease=probe.lease)
    require(not response.error, "the lease lapsed although heartbeats were sent")
    progress = wire.parse(response.fields, wire.Progress)
    require(progress == wire.Progress(probe.sequence, probe.sequence), "a heartbeat miscounts the commands")


def release(probe: Probe) -> None:
    """a release removes the probe tilt"""
    probe.set(probe_tilt=small_tilt(probe)).ok()
    probe.release().ok()
    require(not (left := _left_over(probe)), f"{left} after a release")


def lease(probe: Probe) -> None:
    """a silent agent loses control, and its probe tilt is removed"""
    probe.set(probe_tilt=small_tilt(probe)).ok()
    probe.beating, start = False, time.monotonic()
    while left := _left_over(probe):
        waited = time.monotonic() - start
        require(waited < wire.LEASE_S + UNTILT_S, f"{left} {waited:.1f} s after the last heartbeat")
        probe.idle(TICK_S)
    _refuses(probe.set(), "a command on a lapsed lease", "no_lease")


def _left_over(probe: Probe) -> str | None:
    status = probe.status()
    if abs(status.optics.probe_tilt) > READBACK * abs(small_tilt(probe)):
        return "the beam is still tilted"
    return "the microscope is still controlled" if status.controlled else None


CHECKS: tuple[Callable[[Probe], str | None], ...] = (
    messages,
    control,
    frames,
    fresh_frames,
    repeats,
    knobs,
    readback,
    steps,
    orientation,
    speed,
    limits,
    image_shift,
    heartbeats,
    release,
    lease,
)
