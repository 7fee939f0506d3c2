"""Runs of the loop with one to four random faults, scored by the simulator's truth. Exits 1 if one is unsafe.

Unsafe is: the beam left tilted, a hang, a crash, success reported while outside twice the tolerance, or a wrong account
of what was left changed.
"""

from __future__ import annotations

import argparse
import faulthandler
import sys
import time
from collections import Counter
from typing import Any, get_args

import numpy as np
from threadpoolctl import threadpool_limits
from virtual_run import align, residuals, served_with_faults

from agent.config import Config
from agent.control.run_session import UNCONFIRMED_MOVE
from agent.control.session import Job
from agent.results import KnobChange, Result
from protocols import Knob, MicroscopeError
from sim import Camera, Fault, Scenario, VirtualMicroscope
from sim.faults import Kind

HANG_S = 180  # a run takes a few seconds
UNTILT_S = 5.0
LAST_FRAME = 42  # about the end of a run with no fault
ONE_OFF = ("stage_jump", "optics_change", "busy", "restart")
# These end a run, so they are drawn less often: most runs should get as far as a verdict, which may be a false one.
FATAL, FATAL_WEIGHT = ("busy", "restart", "magnification_change", "specimen_lost"), 0.3
LASTING = ("specimen_lost", "stuck_knob", "reversed_knob", "magnification_change")
OPERATIONS = ("set", "expose", "claim", "release", "heartbeat", "status", "describe")
# The smallest and largest turn of a knob by someone else, in nm or mrad: from within tolerance to far outside.
TURNS = {"defocus": (1, 1000), "stigmator": (1, 300), "beam_tilt": (0.01, 1), "coma": (100, 5000)}


def random_fault(rng: np.random.Generator, knobs: list[str]) -> Fault:
    def point(smallest: float, largest: float) -> tuple[float, float]:
        z = smallest * (largest / smallest) ** rng.random() * np.exp(2j * np.pi * rng.random())
        return round(float(z.real), 3), round(float(z.imag), 3)

    weights = np.array([FATAL_WEIGHT if kind in FATAL else 1 for kind in get_args(Kind)])
    kind = str(rng.choice(get_args(Kind), p=weights / weights.sum()))
    keys: dict[str, Any] = {"frame": int(rng.integers(LAST_FRAME)) if rng.random() < 0.85 else 0}
    if kind not in ONE_OFF + LASTING:
        keys["frames"] = int(rng.choice([1, 1, 2, 3, 8]))
    if kind in ("late_frame", "busy"):
        keys["duration_s"] = round(float(rng.uniform(0.1, 2.5)), 1)
    elif kind == "lost_reply":
        keys["operation"] = str(rng.choice(OPERATIONS))
    elif kind == "stage_jump":
        keys["by_nm"] = point(0.05, 30)
    elif kind in ("stuck_knob", "reversed_knob"):
        keys["knob"] = str(rng.choice([*knobs, "probe_tilt"]))
    elif kind == "optics_change":
        keys["knob"] = knob = str(rng.choice(knobs))
        keys["by_mrad" if knob == "beam_tilt" else "by_nm"] = point(*TURNS[knob])
    elif kind == "magnification_change":
        keys["factor"] = float(rng.choice([0.5, 0.8, 1.25, 2]))
    return Fault(kind, **keys)


def random_scenario(seed: int, size: int) -> Scenario:
    rng = np.random.default_rng([seed, 5])
    specimen, preset = str(rng.choice(["gold", "carbon", "crystal"])), "corrected" if seed % 4 == 3 else "uncorrected"
    knobs = ["defocus", "stigmator", "coma" if preset == "corrected" else "beam_tilt"]
    faults = tuple(random_fault(rng, knobs) for _ in range(rng.integers(1, 5)))
    return Scenario(seed, specimen, preset, paced=False, camera=Camera(shape=(size, size)), fault=faults)


def trial(scenario: Scenario, config: Config) -> tuple[Result, dict[str, float], list[str]]:
    """The result, the true errors in tolerances, and what was unsafe."""
    microscope, unsafe = VirtualMicroscope(scenario), []
    with served_with_faults(microscope) as address:
        try:
            result = align(address, Job(config))
        except MicroscopeError as error:
            result = Result("microscope_error", str(error), left_changed=KnobChange())
        deadline = time.monotonic() + UNTILT_S
        while microscope.read().probe_tilt and time.monotonic() < deadline:
            time.sleep(0.01)
        if microscope.read().probe_tilt:  # asked before the server stops, which would remove it
            unsafe.append("tilted")
    tolerance = config.tolerance.by_name()
    off = {name: error / tolerance[name] for name, error in residuals(microscope.truth(), config).items()}
    if not result.exit_code and max(off.values()) > 2:
        unsafe.append("false success")
    turned = {fault.knob for fault in scenario.fault if fault.kind == "optics_change"}
    moved = KnobChange.of({knob: microscope.read()[knob] for knob in Knob})
    if not turned and str(moved) != str(result.left_changed) and UNCONFIRMED_MOVE not in result.warnings:
        unsafe.append("wrong account")
    return result, off, unsafe


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--size", type=int, default=512)
    options = parser.parse_args()
    outcomes, unsafe, worst, longest = Counter[str](), Counter[str](), [], 0.0
    for seed in range(options.first_seed, options.first_seed + options.runs):
        scenario, began = random_scenario(seed, options.size), time.monotonic()
        faults = ", ".join(f"{fault.kind}@{fault.frame}" for fault in scenario.fault)
        print(f"seed {seed} ({scenario.specimen}, {scenario.preset}; {faults}): ", end="", flush=True)
        faulthandler.dump_traceback_later(HANG_S, exit=True)  # a hang, like a crash, ends the script with exit 1
        result, off, found = trial(scenario, Config())
        faulthandler.cancel_dump_traceback_later()
        longest = max(longest, time.monotonic() - began)
        outcomes[result.status] += 1
        unsafe.update(found)
        worst += [] if result.exit_code else [max(off.values())]
        verdict = f"  UNSAFE: {', '.join(found)}" if found else ""
        print(f"{result.status} after {len(result.frames)} frames, {max(off.values()):.2f} tolerances off{verdict}")
        if result.exit_code:
            print(f"    {result.message}")
    print(f"{options.runs} runs: {', '.join(f'{count} {status}' for status, count in outcomes.most_common())}")
    print(f"successes: {sum(each > 1 for each in worst)} outside tolerance, the worst at {max(worst, default=0):.2f}")
    print(f"longest run: {longest:.0f} s; unsafe: {dict(unsafe) or 'none'}")
    sys.exit(bool(unsafe))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
