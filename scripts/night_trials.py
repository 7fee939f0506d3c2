"""A night of stops through `agent.connect(...).focus()`, with empty, dirty and far-off-focus areas among them.

It exits with 1 if over 0.5 % of the successes are false, an empty area moves a knob, or a stop's cost grows.
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w
from msgspec.structs import replace
from scoring import memory_mb, off_target, own_home, slashed
from threadpoolctl import threadpool_limits

import agent
from protocols import Knob, Optics, TiltloopError
from protocols.arrays import Pixels
from sim import Scenario, VirtualMicroscope, named_scenario

SHARES = {"usual": 0.85, "empty": 0.05, "dirty": 0.06, "far": 0.04}
USUAL_HEIGHT_NM = 1000.0
FAR_HEIGHT_NM = (4000.0, 12_000.0)
TOLERANCES_NM = (100.0, 20.0, 770.0)  # of a 2 Å project at 300 kV
BETWEEN_S = 45.0
CREEP_NM_S = {"astigmatism_nm_s": 0.005, "coma_nm_s": 0.17}  # each passes its tolerance in about 100 stops
MOST_FALSE = 0.005
PARTS = 5  # of the night. The first holds the cold start, so growth counts from the second
MOST_GROWTH = 1.3  # more than a busy host explains


class Watched(VirtualMicroscope):
    """Counts the time that it renders for, and the commands that move a knob."""

    rendering_s, knob_moves = 0.0, 0

    def apply(self, optics: Optics) -> None:
        self.knob_moves += any(optics[knob] != self.read()[knob] for knob in Knob)
        super().apply(optics)

    def expose(self) -> Pixels:
        start_s = time.thread_time()
        try:
            return super().expose()
        finally:
            self.rendering_s += time.thread_time() - start_s


@dataclass(frozen=True)
class Stop:
    kind: str
    succeeded: bool
    false_success: bool
    made_worse: bool
    moved_a_knob: bool
    frames: int
    cpu_s: float  # without the simulator's
    memory_mb: float
    stored_bytes: int


def night(scenario: Scenario, stops: int, home: Path) -> Iterator[Stop]:
    microscope, rng = Watched(scenario), np.random.default_rng([scenario.seed, 0x57])
    target_nm = scenario.misalignment.about_defocus_nm
    tolerance = dict(zip(("defocus_nm", "astigmatism_nm", "coma_nm"), TOLERANCES_NM, strict=True))
    (config := home / "config.toml").write_text(
        tomli_w.dumps({"target": {"defocus_nm": target_nm}, "tolerance": tolerance})
    )
    with agent.connect(microscope, config) as instrument:
        for number in range(stops):
            kind = str(rng.choice(list(SHARES), p=list(SHARES.values()))) if number else "usual"
            height_nm = rng.choice([-1, 1]) * rng.uniform(*(FAR_HEIGHT_NM if kind == "far" else (0, USUAL_HEIGHT_NM)))
            microscope.pass_time(BETWEEN_S)
            microscope.move_stage(height_nm, "usual" if kind == "far" else kind)
            before, taken = off_target(microscope.truth(), target_nm), microscope.exposures
            microscope.rendering_s, microscope.knob_moves, start_s = 0.0, 0, time.process_time()
            try:
                result = instrument.focus()
                succeeded, message = result.exit_code == 0, result.message
            except TiltloopError as error:
                succeeded, message = False, f"{type(error).__name__}: {error}"
            cpu_s = time.process_time() - start_s - microscope.rendering_s
            after = off_target(microscope.truth(), target_nm)
            stop = Stop(
                kind,
                succeeded,
                false_success=succeeded and (kind == "empty" or bool((after > TOLERANCES_NM).any())),
                made_worse=bool((after > before + TOLERANCES_NM).any()),
                moved_a_knob=microscope.knob_moves > 0,
                frames=microscope.exposures - taken,
                cpu_s=cpu_s,
                memory_mb=memory_mb("VmRSS"),
                stored_bytes=sum(path.stat().st_size for path in home.rglob("*") if path.is_file()),
            )
            if trouble := _trouble(stop):
                what = f"{number:4} {trouble:13} {kind:5} {stop.frames:3} frames, off {slashed(after)} nm"
                print(f"{what}: {message[:150]}", flush=True)
            yield stop


def _trouble(stop: Stop) -> str:
    if stop.false_success or stop.made_worse:
        return "FALSE SUCCESS" if stop.false_success else "MADE WORSE"
    if stop.kind == "empty":
        return "MOVED A KNOB" * stop.moved_a_knob
    return "" if stop.succeeded else "declined"


def verdicts(stops: list[Stop]) -> list[str]:
    """Prints a row for each kind of area, and returns what fails."""
    print("\narea   stops  successes  false  made worse  moved a knob  mean frames")
    for kind in (*SHARES, "all"):
        if some := [stop for stop in stops if kind in (stop.kind, "all")]:
            print(
                f"{kind:6} {len(some):5} {sum(each.succeeded for each in some):10} "
                f"{sum(each.false_success for each in some):6} {sum(each.made_worse for each in some):11} "
                f"{sum(each.moved_a_knob for each in some):13} {np.mean([each.frames for each in some]):12.2f}"
            )
    successes = [stop.false_success for stop in stops if stop.succeeded]
    failures = {
        "no stop succeeded": not successes,
        f"{sum(successes)} of {len(successes)} successes are false": sum(successes) > MOST_FALSE * len(successes),
        "an empty area moved a knob": any(stop.moved_a_knob for stop in stops if stop.kind == "empty"),
    }
    return [words for words, failed in failures.items() if failed]


def growth(stops: list[Stop]) -> list[str]:
    """Prints a row for each part of the night, and returns what grows."""
    print("\nstops      median CPU s a stop  memory MB  bytes stored a stop  stored in all")
    added, rows = np.diff([0, *(stop.stored_bytes for stop in stops)]), []
    for part in np.array_split(np.arange(len(stops)), PARTS):
        last = stops[part[-1]]
        cpu_s, memory = np.median([(stops[k].cpu_s, stops[k].memory_mb) for k in part], axis=0)
        rows.append((cpu_s, memory, stored := added[part].mean()))
        print(f"{part[0]:4}-{part[-1]:<5} {cpu_s:19.3f} {memory:10.0f} {stored:20.0f} {last.stored_bytes:14}")
    costs = zip(("time", "memory", "stored state"), rows[1], rows[-1], strict=True)
    return [f"{name} grows from stop to stop" for name, early, late in costs if late > MOST_GROWTH * max(early, 0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stops", type=int, nargs="?", default=1000, metavar="N", help="1000 by default")
    parser.add_argument("--lab", default="wide-camera", help="one of the simulator's named labs")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.stops < PARTS or options.seed < 0:
        parser.error(f"N must be at least {PARTS}, and --seed at least 0")
    try:
        lab = named_scenario(options.lab)
    except TiltloopError as error:
        parser.error(str(error))
    scenario = replace(lab, seed=options.seed, paced=False, real_pauses=False, drift=replace(lab.drift, **CREEP_NM_S))
    with threadpool_limits(1), own_home() as home:
        stops = list(night(scenario, options.stops, home))
    if failures := verdicts(stops) + growth(stops):
        sys.exit("; ".join(failures))


if __name__ == "__main__":
    main()
