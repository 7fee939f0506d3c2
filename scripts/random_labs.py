"""Align random labs with `agent.align`, and score its verdicts and its sigmas against the truth."""

from __future__ import annotations

import argparse
import io
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from pathlib import Path

import numpy as np
import tomli_w
from lab_ranges import KINDS, draw_lab
from msgspec.structs import replace
from scoring import NAMES, in_sigmas, off_target, own_home, rms, slashed
from threadpoolctl import threadpool_limits

import agent
from agent.cli import app
from agent.results import Result
from protocols import TiltloopError
from protocols.server import serving_in_thread
from sim import Sample, Scenario, VirtualMicroscope
from sim.scenario import to_toml

FOILS = [name for name, kind in KINDS.items() if kind.specimen == "foil"]


@dataclass(frozen=True)
class Trial:
    seed: int
    kind: str
    converged: bool
    false_success: bool
    made_worse: bool
    crashed: bool
    frames: int
    in_sigmas: dict[str, float]
    cpu_s: float
    line: str


def calibrate(scenario: Scenario, config: Path, out: Path) -> None:
    """`tiltloop calibrate` on an amorphous area in the same column, which the seed gives again."""
    with (
        serving_in_thread(VirtualMicroscope(replace(scenario, specimen="film", sample=Sample()))) as address,
        redirect_stdout(io.StringIO()),
        redirect_stderr(io.StringIO()),
    ):
        app(["calibrate", "--connect", address, "--config", str(config), "--out", str(out)], standalone_mode=False)


def run_lab(
    seed: int, size: int | None = None, *, calibrate_foils: bool = False, alone: bool = False, **options: object
) -> Trial:
    """Align the lab of this seed, and compare the result with the truth. `options` are those of `agent.align`."""
    lab, crashed, start_s = draw_lab(seed, size), False, time.process_time()
    scenario, target_nm = lab.scenario, lab.scenario.misalignment.about_defocus_nm
    with threadpool_limits(1), own_home() as home:
        microscope = VirtualMicroscope(scenario)
        before = off_target(microscope.truth(), target_nm)
        (config := home / "config.toml").write_text(tomli_w.dumps(lab.config()))
        calibration = home / "calibration.toml" if calibrate_foils and lab.kind in FOILS else None
        try:
            if calibration:
                calibrate(scenario, config, calibration)
            result = agent.align(microscope, config, calibration=calibration, **options)
        except TiltloopError as error:
            result = Result(status="no_estimate", message=f"no run: {error}")
        except Exception as error:  # one lab's crash should not cost the table of all the others
            if alone:
                raise
            result, crashed = Result(status="no_estimate", message=repr(error)), True
    after, converged = off_target(microscope.truth(), target_nm), result.status == "converged"
    false_success = converged and bool((after > lab.tolerances_nm).any())
    made_worse = bool((after > before + lab.tolerances_nm).any())
    ratios, cpu_s = in_sigmas(result, microscope.truth()), time.process_time() - start_s
    verdict = "FALSE SUCCESS" if false_success else "MADE WORSE" if made_worse else "ok" if converged else "gave up"
    line = (
        f"{seed:5} {'CRASHED' if crashed else verdict:13} {lab.kind:9} {scenario.preset:11} "
        f"{scenario.beam.voltage_kv:3.0f} kV {scenario.knobs.max_probe_tilt_mrad:4.1f} mrad "
        f"{scenario.frame_period_s:3.1f} s {microscope.exposures:3} frames, "
        f"off {slashed(after)} of {slashed(lab.tolerances_nm, 'g')} nm, {slashed(list(ratios.values())) or 'no'} sigmas"
        f"{'' if converged else f': {result.message[:150]}'}"
    )
    return Trial(
        seed, lab.kind, converged, false_success, made_worse, crashed, microscope.exposures, ratios, cpu_s, line
    )


def print_table(trials: list[Trial]) -> None:
    """One row for each kind of specimen and one for all. The sigmas are of every run that reported an estimate."""
    print(f"\n{'':69}true error / sigma, rms")
    print("specimen   labs  false successes  made worse  confirmed  median frames  defocus  astigmatism   coma")
    for kind in (*KINDS, "all"):
        if some := [trial for trial in trials if kind in (trial.kind, "all")]:
            ratios = [rms([each.in_sigmas[name] for each in some if name in each.in_sigmas]) for name in NAMES]
            print(
                f"{kind:9} {len(some):5} {sum(each.false_success for each in some):16} "
                f"{sum(each.made_worse for each in some):11} {np.mean([each.converged for each in some]):10.0%} "
                f"{np.median([each.frames for each in some]):14.0f} {ratios[0]:8.2f} {ratios[1]:12.2f} {ratios[2]:6.2f}"
            )
    print()
    if foils := [trial.converged for trial in trials if trial.kind in FOILS]:
        print(f"Foils confirmed: {sum(foils)} of {len(foils)}, {np.mean(foils):.0%}")
    if frames := [trial.frames for trial in trials if not trial.converged]:
        print(f"{len(frames)} runs gave up, after a median of {np.median(frames):.0f} frames and at most {max(frames)}")
    print(f"CPU time: {sum(trial.cpu_s for trial in trials) / 60:.1f} minutes")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labs", type=int, nargs="?", default=300, metavar="N", help="how many labs; 300 by default")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--lab", type=int, metavar="SEED", help="run this lab alone, and print its settings and events")
    parser.add_argument("--record", type=Path, metavar="DIR", help="with --lab: keep the run's recording here")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--method", default="combined", help="of `tiltloop run`")
    parser.add_argument("--only", choices=KINDS, nargs="+", help="the first N labs with these kinds of specimen")
    parser.add_argument("--size", type=int, help="the side of every frame, in place of each lab's own")
    parser.add_argument("--calibrate-foils", action="store_true", help="first, on a film in the same column")
    options = parser.parse_args()
    if options.labs < 1 or options.jobs < 1 or min(options.first_seed, options.lab or 0) < 0:
        parser.error("N and --jobs must be at least 1, and a seed at least 0")
    run = partial(run_lab, size=options.size, calibrate_foils=options.calibrate_foils, method=options.method)
    if options.lab is not None:
        lab = draw_lab(options.lab, options.size)
        print(f"# The scenario\n{to_toml(lab.scenario)}\n# The config\n{tomli_w.dumps(lab.config())}", flush=True)
        print(run(options.lab, alone=True, record=options.record, on_event=lambda event: print(str(event)[:300])).line)
        return
    if options.record:
        parser.error("--record needs --lab")
    seeds = (seed for seed in count(options.first_seed) if draw_lab(seed).kind in (options.only or KINDS))
    trials = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for trial in pool.map(run, islice(seeds, options.labs)):
            print(trial.line, flush=True)
            trials.append(trial)
    print_table(trials)
    if crashed := [trial.seed for trial in trials if trial.crashed]:
        sys.exit(f"These labs crashed, and --lab SEED shows where: {crashed}")


if __name__ == "__main__":
    main()
