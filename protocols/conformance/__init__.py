"""Tests any server against the protocol, and leaves its microscope as it was found."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from protocols.conformance.checks import CHECKS, image_shift
from protocols.conformance.probe import Probe
from protocols.conformance.verdicts import READBACK, Inconclusive, Tolerable, nudge, require
from protocols.errors import MicroscopeError
from protocols.microscope import Knob, Optics

__all__ = ["CheckResult", "Probe", "run_checks"]
MAX_STEPS_BACK = 3  # no check moves a knob by much more than one step


@dataclass(frozen=True)
class CheckResult:
    name: str
    verdict: Literal["pass", "warn", "fail", "skip"]
    detail: str


def run_checks(probe: Probe, checks: Iterable[Callable[[Probe], str | None]] = CHECKS) -> Iterator[CheckResult]:
    """Each check has a lease of its own. They end early if the optics cannot be put back."""
    for check in checks:
        if check is image_shift and not probe.description.image_shift_limit:
            continue
        probe.claim()
        start, trouble = probe.status().optics, None
        try:
            result = _judge(probe, check)
        finally:
            try:
                _restore(probe, start)
            except MicroscopeError as error:
                trouble = CheckResult("restore", "fail", f"{error}; check the microscope, which stood at {start}")
        yield result
        if trouble:
            yield trouble
            return


def _judge(probe: Probe, check: Callable[[Probe], str | None]) -> CheckResult:
    name = check.__name__.replace("_", " ")
    try:
        detail = check(probe)
    except Tolerable as finding:
        return CheckResult(name, "warn", str(finding))
    except Inconclusive as reason:
        return CheckResult(name, "skip", str(reason))
    except MicroscopeError as fault:
        return CheckResult(name, "fail", str(fault))
    return CheckResult(name, "pass", detail or check.__doc__ or "")


def _restore(probe: Probe, start: Optics) -> None:
    probe.beating = True
    if probe.set(probe_tilt=0j).error == "no_lease":
        probe.claim()
        probe.set(probe_tilt=0j)
    try:
        now = probe.read()
        for knob in Knob:
            if away := now[knob] - start[knob]:
                limit = probe.description.knobs.get(knob)
                steps = min(math.ceil(abs(away) / limit.step), MAX_STEPS_BACK) if limit and limit.step else 1
                for left in reversed(range(steps)):
                    probe.set(**{knob.value: start[knob] + away * left / steps})
        if probe.description.image_shift_limit and now.image_shift != start.image_shift:
            probe.set(image_shift=start.image_shift).ok()
        if now.blanked != start.blanked:
            probe.set(blanked=start.blanked).ok()
        now = probe.read()
        for knob in probe.description.knobs:
            require(abs(now[knob] - start[knob]) <= READBACK * nudge(probe, knob), f"{knob} could not be put back")
    finally:
        probe.release()
